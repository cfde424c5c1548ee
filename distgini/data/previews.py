"""Rows as people see them: a picture, a text, or a table row's values."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distgini.core import text
from distgini.core.console import pluralize
from distgini.core.types import Runner
from distgini.data import images
from distgini.data.arrays import StackedColumns
from distgini.data.dataset import Dataset, Selection
from distgini.data.row_digests import NO_DIGEST, digest_rows

MISSING = "(missing)"
_FEW_VALUES = 60  # that a preview has, unless it is to be whole
_MOST_PAIRS = 300  # in a whole preview; further values are one text, which takes far less memory


class Mark(NamedTuple):
    """A range of a text's characters, and its type."""

    start: int
    end: int
    name: str


@dataclass(frozen=True)
class Preview:
    picture: tuple[str, bytes] | None = None  # its format and content
    texts: tuple[str, ...] = ()  # one, or a pair
    values: tuple[tuple[str, str], ...] = ()  # each with its column's title
    digest: int = NO_DIGEST  # the hash of the content that it shows
    more_values: str = ""  # a line for each further column, or else the number of those left out
    size: tuple[int, int] | None = None  # the image's own width and height; the picture may be smaller
    has_boxes: bool = False  # a detector's boxes, if it found any, have been drawn into the picture
    marks: tuple[tuple[Mark, ...], ...] = ()  # if there are any, those of each text in its order

    @property
    def text(self) -> str:
        return "\n".join(self.texts or filter(None, [_as_lines(self.values), self.more_values]))


def _as_lines(values: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{title}: {value}" for title, value in values)


def _value(value: object, whole: bool) -> str:
    if isinstance(value, np.ndarray):
        shown = value.reshape(-1)[: None if whole else _FEW_VALUES]
        return " ".join(_value(number, whole) for number in shown) + (" …" if len(shown) < value.size else "")
    if value is None or value != value:  # NaN and NaT differ from themselves
        return MISSING
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto")).replace("T", " ")
    return f"{value:.10g}" if isinstance(value, np.float64) else str(value)


def _of_values(titles: Sequence[str], row: Sequence[object] | np.ndarray, whole: bool) -> Preview:
    """Show a record's fields, or a vector's numbers."""
    n_shown = len(row) if whole else min(len(row), _FEW_VALUES)
    pairs = [(titles[index] if titles else str(index), _value(row[index], whole)) for index in range(n_shown)]
    more_values = _as_lines(pairs[_MOST_PAIRS:])
    if n_shown < len(row):
        more_values = f"({pluralize(len(row) - n_shown, 'more column')}, which distgini label shows)"
    return Preview(values=tuple(pairs[:_MOST_PAIRS]), more_values=more_values)


def _preview(row: object, is_text: bool, titles: Sequence[str], max_side: int | None, whole: bool) -> Preview:
    """Show a row as text, as a record's fields, as a picture, or else as its values."""
    if is_text:
        if isinstance(row, bytes):
            return Preview(texts=tuple(text.fields(row)))
        return Preview(texts=(f"({row})",))  # the reason why its file could not be read
    if isinstance(row, np.void):
        field_names = row.dtype.names or ()
        return _of_values(field_names, [row[name] for name in field_names], whole)
    try:
        picture_and_size = images.picture(row, max_side)  # type: ignore[arg-type]
    except images.Unreadable as reason:
        return Preview(texts=(f"({reason})",))
    if picture_and_size:
        picture, size = picture_and_size
        return Preview(picture, size=size)
    values = np.ravel(row)  # type: ignore[call-overload]
    return _of_values(titles if len(titles) == len(values) else (), values, whole)


def _read_selection(
    is_text: bool, max_side: int | None, whole: bool, selection: Selection
) -> list[tuple[int, Preview]]:
    """Read some rows, and return the pool index and the preview of each."""
    data = selection.chunk.data
    titles = data.names if isinstance(data, StackedColumns) and all(data.names) else ()
    rows = selection.chunk.read()[selection.chunk_indexes]
    digests = digest_rows(data, rows).tolist()
    return [
        (pool_index, replace(_preview(row, is_text, titles, max_side, whole), digest=digest))
        for pool_index, row, digest in zip(selection.pool_indexes.tolist(), rows, digests, strict=True)
    ]


def read_previews(
    pool: Dataset, rows: np.ndarray, max_side: int | None, runner: Runner | None = None, whole: bool = False
) -> Iterator[tuple[int, Preview]]:
    """Yield the pool index and the preview of each of these rows, in no set order.

    Of a wide table it has only the first columns, unless it is to be `whole`.
    """
    read = partial(_read_selection, pool.content == "text", max_side, whole)
    selections = pool.selections(np.unique(rows))
    results = runner.map(read, selections, cost="light") if runner else map(read, selections)
    for previews in results:
        yield from previews
