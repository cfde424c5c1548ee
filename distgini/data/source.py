"""One file of rows: its data, and the ids and labels beside them."""

import math
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from distgini.core import limits
from distgini.core.errors import InputError, dimensions, listing, reading
from distgini.data import names
from distgini.data.arrays import ENCODED, Array, Fields, Joined, Stacked, UnreadableArray, as_text, whole
from distgini.data.discover import InputFile
from distgini.data.evidence import Column
from distgini.data.formats import open_arrays, table
from distgini.data.formats.table import TextColumn
from distgini.data.reading import Choices, Content, Reading, of_rows
from distgini.storage.location import File


@dataclass(frozen=True)
class Source:
    file: File
    name: str  # what its rows' ids start with
    key: str
    data: Array
    reading: Reading
    sides: dict[str, Array] = field(default_factory=dict)  # by role: id, labels, attack, source, index
    class_names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.data.shape[0]

    def side(self, role: str) -> np.ndarray | None:
        if role not in self.sides:
            return None
        with reading(self.file, f"a file with {role}"):
            return whole(self.sides[role], self.file)

    def text(self, role: str, start: int, stop: int) -> pa.Array | None:
        """Some rows of a side array, as text."""
        if (array := self.sides.get(role)) is None:
            return None
        with reading(self.file, f"a file with an {role} column"):
            return as_text(array.read(start, stop))

    def ids(self, start: int, stop: int) -> pa.Array:
        import pyarrow.compute as pc

        if (own := self.text("id", start, stop)) is None:
            return pc.binary_join_element_wise(
                self.name, pa.array(np.arange(start, stop)).cast(pa.string()), "#"
            )
        if (blank := pc.index(own, "").as_py()) >= 0:
            raise InputError(
                f"{self.where(start + blank)} has no id. Give every row one, or pass --id-column none."
            )
        return own

    def where(self, row: int) -> str:
        return where(self.file, self.data, row)


def where(file: File, array: Array, row: int) -> str:
    """A row's place in words that lead a person to it."""
    array = array.columns[0] if isinstance(array, Stacked | Joined | Fields) else array
    return f"{file}: line {array.line(row)}" if isinstance(array, TextColumn) else f"{file}: row {row}"


def _data(file: File, arrays: dict[str, Array], found: Reading) -> Array:
    columns = [Column(name, arrays[name]) for name in found.data]
    if found.content == "text":
        return Joined(tuple(column.array for column in columns))
    if found.content == "records":
        return Fields(found.data, tuple(one.numbers if one.is_numeric else one.array for one in columns))
    if len(columns) > 1 and not all(column.is_plain for column in columns):
        raise InputError(
            f"{file}: {listing(found.data)} are not all columns of single numbers. Name one array."
        )
    data = Stacked(tuple(column.numbers for column in columns)) if columns[0].is_plain else columns[0].numbers
    if isinstance(columns[0].array, TextColumn):
        # What is ambiguous in the file's numbers is refused now, not in a worker.
        data.read(0, min(data.shape[0], 1))
    if isinstance(data, UnreadableArray):
        raise InputError(data.reason)
    if (kind := columns[0].numbers.dtype) != ENCODED and kind.kind not in "biuf":
        raise InputError(f"{file}: holds values of type {kind}, but numbers or images are needed.")
    limits.check(file, math.prod(data.shape[1:]) * data.dtype.itemsize, limits.ROW_BYTES, "bytes in a row")
    if 0 in data.shape[1:]:
        raise InputError(f"{file}: its rows are empty ({dimensions(data.shape)}).")
    return data


def open_source(found: InputFile, content: Content, trust: bool, choices: Choices) -> Source:
    file = found.file
    as_lines = content == "text" and file.location.suffix == ".txt" and not choices.data
    arrays = table.open_lines(file) if as_lines else open_arrays(file, trust)
    with reading(file, "data"):
        own = of_rows(file, arrays, content, found.key, choices)
    data = _data(file, arrays, own)
    key = own.data[0] if len(own.data) == 1 else ""
    limits.check(file, data.shape[0], limits.ROWS, "rows")
    titles = {"id": own.id, "labels": own.label, "index": own.index}
    for name in arrays:
        if names.role(name) in ("attack", "source") and name not in (*own.data, own.id, own.label):
            titles.setdefault(names.role(name), name)
    sides = {role: arrays[name] for role, name in titles.items() if name is not None}
    for role, side in sides.items():
        if role != "labels" and math.prod(side.shape[1:]) != 1:
            raise InputError(
                f"{file}: {titles[role]!r} has several values a row, so it cannot be the {role}. See "
                "--id-column."
            )
        if side.shape[0] != data.shape[0]:
            raise InputError(
                f"{file}: has {data.shape[0]:,} rows, but {titles[role]!r} has {side.shape[0]:,}."
            )
    classes = own.class_names if content == "outputs" else getattr(sides.get("labels"), "class_names", ())
    return Source(file, found.name, key, data, own, sides, classes)
