"""Rows as people see them: a picture, a text, or a table row's values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distgini.core import text
from distgini.core.types import Runner
from distgini.data import images
from distgini.data.arrays import Stacked
from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset

_MOST_VALUES = 60


@dataclass(frozen=True)
class Preview:
    picture: tuple[str, bytes] | None = None  # its format and content
    texts: tuple[str, ...] = ()  # one, or a pair
    values: tuple[tuple[str, str], ...] = ()  # each with its column's title

    @property
    def text(self) -> str:
        return "\n".join(self.texts or (f"{title}: {value}" for title, value in self.values))


def _value(value: object) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(map(_value, value.reshape(-1)[:_MOST_VALUES]))
    return f"{value:.10g}" if isinstance(value, np.float64) else str(value)


def _preview(row: object, is_text: bool, titles: Sequence[str], most_side: int | None) -> Preview:
    if is_text:
        return Preview(texts=tuple(text.fields(row)) if isinstance(row, bytes) else (f"({row})",))
    if isinstance(row, np.void):
        return Preview(
            values=tuple((name, _value(row[name])) for name in (row.dtype.names or ())[:_MOST_VALUES])
        )
    try:
        if picture := images.picture(row, most_side):  # type: ignore[arg-type]
            return Preview(picture)
    except images.Unreadable as reason:
        return Preview(texts=(f"({reason})",))
    values = np.ravel(row)[:_MOST_VALUES]  # type: ignore[call-overload]
    return Preview(
        values=tuple(
            (titles[place] if titles else str(place), _value(value)) for place, value in enumerate(values)
        )
    )


def _read(
    is_text: bool, most_side: int | None, selection: tuple[np.ndarray, Chunk, np.ndarray]
) -> list[tuple[int, Preview]]:
    numbers, chunk, places = selection
    titles = (
        [getattr(one, "name", "") for one in chunk.data.columns] if isinstance(chunk.data, Stacked) else []
    )
    rows = zip(numbers.tolist(), chunk.read()[places], strict=True)
    return [
        (number, _preview(row, is_text, titles if all(titles) else [], most_side)) for number, row in rows
    ]


def of(
    pool: Dataset, rows: np.ndarray, most_side: int | None, runner: Runner | None = None
) -> Iterator[tuple[int, Preview]]:
    """Each of these rows' number and preview, in no set order."""
    read = partial(_read, pool.content == "text", most_side)
    selections = pool.selections(np.unique(rows))
    for found in runner.map(read, selections, cost="light") if runner else map(read, selections):
        yield from found
