"""Rows as people see them: a picture, a text, or a table row's values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distgini.core import text
from distgini.core.types import Runner
from distgini.data import images
from distgini.data.arrays import StackedColumns
from distgini.data.dataset import Dataset, Selection
from distgini.data.row_digests import NO_DIGEST, digest_rows

_MAX_VALUES = 60


@dataclass(frozen=True)
class Preview:
    picture: tuple[str, bytes] | None = None  # its format and content
    texts: tuple[str, ...] = ()  # one, or a pair
    values: tuple[tuple[str, str], ...] = ()  # each with its column's title
    digest: int = NO_DIGEST  # the hash of the content that it shows

    @property
    def text(self) -> str:
        return "\n".join(self.texts or (f"{title}: {value}" for title, value in self.values))


def _value(value: object) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(map(_value, value.reshape(-1)[:_MAX_VALUES]))
    return f"{value:.10g}" if isinstance(value, np.float64) else str(value)


def _preview(row: object, is_text: bool, titles: Sequence[str], max_side: int | None) -> Preview:
    """Show a row as text, as a record's fields, as a picture, or else as its first values."""
    if is_text:
        if isinstance(row, bytes):
            return Preview(texts=tuple(text.fields(row)))
        return Preview(texts=(f"({row})",))  # the reason why its file could not be read
    if isinstance(row, np.void):
        field_names = (row.dtype.names or ())[:_MAX_VALUES]
        return Preview(values=tuple((name, _value(row[name])) for name in field_names))
    try:
        picture = images.picture(row, max_side)  # type: ignore[arg-type]
    except images.Unreadable as reason:
        return Preview(texts=(f"({reason})",))
    if picture:
        return Preview(picture)
    values = np.ravel(row)[:_MAX_VALUES]  # type: ignore[call-overload]
    titles = titles or [str(index) for index in range(len(values))]
    return Preview(values=tuple(zip(titles, map(_value, values), strict=False)))


def _read_selection(is_text: bool, max_side: int | None, selection: Selection) -> list[tuple[int, Preview]]:
    """Read some rows, and return the pool index and the preview of each."""
    data = selection.chunk.data
    titles = data.names if isinstance(data, StackedColumns) and all(data.names) else ()
    rows = selection.chunk.read()[selection.chunk_indexes]
    digests = digest_rows(data, rows).tolist()
    return [
        (pool_index, replace(_preview(row, is_text, titles, max_side), digest=digest))
        for pool_index, row, digest in zip(selection.pool_indexes.tolist(), rows, digests, strict=True)
    ]


def read_previews(
    pool: Dataset, rows: np.ndarray, max_side: int | None, runner: Runner | None = None
) -> Iterator[tuple[int, Preview]]:
    """Yield the pool index and the preview of each of these rows, in no set order."""
    read = partial(_read_selection, pool.content == "text", max_side)
    selections = pool.selections(np.unique(rows))
    results = runner.map(read, selections, cost="light") if runner else map(read, selections)
    for previews in results:
        yield from previews
