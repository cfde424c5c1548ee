"""The parsed columns of a text file (a table or JSON) as plain arrays for the cache, and back again.

`pack` gives the arrays, with a *layout* that says which column each belongs to. `unpack` gives columns that
behave as the file's own do, but never parse it.
"""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.core.types import Arrays
from distgini.data.arrays import Array, UnreadableArray
from distgini.data.formats import records
from distgini.data.formats.table import ListColumn, Table, TextColumn
from distgini.storage.held_file import HeldFile
from distgini.storage.location import File

Layout = dict[str, Any]


def _text_arrays(name: str, cells: pa.Array) -> Arrays:
    """Split an Arrow array of strings into their UTF-8 bytes, and the offset at which each starts."""
    _, offsets, characters = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return {f"{name} starts": starts, f"{name} bytes": np.frombuffer(characters or b"", np.uint8, starts[-1])}


def _text(name: str, arrays: Arrays) -> pa.Array:
    """Join what `_text_arrays` has split, without copying."""
    starts, characters = arrays[f"{name} starts"], arrays[f"{name} bytes"]
    return pa.StringArray.from_buffers(len(starts) - 1, pa.py_buffer(starts), pa.py_buffer(characters))


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """Return floats as bytes if that loses nothing, as for a table of pixels."""
    if (numbers[:16] != numbers[:16].round()).any():  # which spares a pass over most columns
        return numbers
    with np.errstate(invalid="ignore"):
        as_bytes = numbers.astype(np.uint8)
    is_exact = np.array_equal(as_bytes, numbers) and not np.signbit(numbers).any()
    return as_bytes if is_exact else numbers


def _pack_table(columns: Mapping[str, TextColumn], as_numbers: Collection[str]) -> tuple[Arrays, Layout]:
    table = next(iter(columns.values())).table
    arrays: Arrays = {}
    for index, (title, column) in enumerate(columns.items()):
        if title in as_numbers:
            arrays[str(index)] = _narrowed(column.numbers().read(0, column.shape[0]))
        else:
            arrays |= _text_arrays(str(index), pa.concat_arrays(table.columns[title].chunks))
        if title in table.untrimmed:
            arrays |= _text_arrays(f"{index} untrimmed", pa.concat_arrays(table.untrimmed[title].chunks))
    # Line numbers mostly count up by one, and then only the first is stored.
    lines = np.asarray(table.lines)
    if lines[-1] - lines[0] != len(lines) - 1:
        arrays["lines"] = lines
    layout = {
        "shapes": {title: column.shape for title, column in columns.items()},
        "rows": len(lines),
        "first_line": int(lines[0]),
        "delimiter": table.delimiter,
        "skipped": table.skipped,
        # The other columns could no longer tell, once the text of the numbers is gone.
        "decimal_commas": table.has_decimal_commas if as_numbers else None,
    }
    return arrays, {"table": layout}


@dataclass(frozen=True)
class _StoredTable:
    """Gives a table from the cache. It is pickled for the workers without the cells."""

    file: File
    held: HeldFile

    def __call__(self) -> Table:
        return self._table

    def __reduce__(self) -> tuple[Callable[..., "_StoredTable"], tuple[File, HeldFile]]:
        return _StoredTable, (self.file, self.held)

    @cached_property
    def _table(self) -> Table:
        arrays, layout = self.held.arrays, self.held.metadata["table"]
        texts, numbers, untrimmed = {}, {}, {}
        for index, title in enumerate(layout["shapes"]):
            if str(index) in arrays:
                numbers[title] = arrays[str(index)]
            else:
                texts[title] = pa.chunked_array([_text(str(index), arrays)])
            if f"{index} untrimmed bytes" in arrays:
                untrimmed[title] = pa.chunked_array([_text(f"{index} untrimmed", arrays)])
        first_line = layout["first_line"]
        return Table(
            file=self.file,
            titles=list(layout["shapes"]),
            columns=texts,
            lines=arrays.get("lines", range(first_line, first_line + layout["rows"])),
            delimiter=layout["delimiter"],
            skipped=tuple(layout["skipped"]),
            numbers=numbers,
            known_decimal_commas=layout["decimal_commas"],
            untrimmed=untrimmed,
        )


def _unpack_table(file: File, held: HeldFile) -> dict[str, Array]:
    get_table = _StoredTable(file, held)
    columns: dict[str, Array] = {}
    for title, shape in held.metadata["table"]["shapes"].items():
        if len(shape) > 1:
            columns[title] = ListColumn(file, get_table, title, tuple(shape), np.dtype(np.float64))
        else:
            columns[title] = TextColumn(file, get_table, title, tuple(shape))
    return columns


def _pack_records(columns: Mapping[str, Array]) -> tuple[Arrays, Layout]:
    arrays: Arrays = {}
    layout = {}  # each column's kind and shape, by title
    for index, (title, column) in enumerate(columns.items()):
        if isinstance(column, UnreadableArray):
            layout[title] = "unreadable", column.shape
            continue
        values = column.read(0, column.shape[0])
        if values.dtype != object:
            kind = "numbers"
            arrays[str(index)] = values
        else:
            # A column of texts may also hold nulls and numbers. Then each cell is stored as JSON.
            kind = "text" if all(isinstance(value, str) for value in values) else "json"
            cells = values if kind == "text" else [json.dumps(value) for value in values]
            arrays |= _text_arrays(str(index), pa.array(cells, pa.string()))
        layout[title] = kind, column.shape
    return arrays, {"records": layout}


@dataclass(frozen=True)
class _StoredField:
    """A column of a JSON file, from the cache."""

    held: HeldFile
    name: str  # of its arrays
    kind: str  # "numbers", "text" or "json"
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.held.arrays[self.name].dtype if self.kind == "numbers" else np.dtype(object)

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.kind == "numbers":
            return self.held.arrays[self.name][start:stop]
        cells = _text(self.name, self.held.arrays)[start:stop].to_pylist()
        return np.array(cells if self.kind == "text" else [json.loads(cell) for cell in cells], object)

    def read_text(self, start: int, stop: int) -> pa.Array | None:
        return _text(self.name, self.held.arrays)[start:stop] if self.kind == "text" else None


def _unpack_records(file: File, held: HeldFile) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for index, (title, (kind, shape)) in enumerate(held.metadata["records"].items()):
        if kind == "unreadable":
            columns[title] = records.unreadable_column(file, title, shape[0])
        else:
            columns[title] = _StoredField(held, str(index), kind, tuple(shape))
    return columns


def pack(columns: Mapping[str, Array], as_numbers: Collection[str]) -> tuple[Arrays, Layout]:
    """Return the arrays and the layout of a file's columns, of which there must be a row at least.

    A table's columns `as_numbers` are converted now, and can afterwards be read only as numbers.
    """
    table_columns = {title: column for title, column in columns.items() if isinstance(column, TextColumn)}
    return _pack_table(table_columns, as_numbers) if table_columns else _pack_records(columns)


def unpack(file: File, held: HeldFile) -> dict[str, Array]:
    """Return the columns of `file` from a cached file whose metadata include the layout."""
    return _unpack_table(file, held) if "table" in held.metadata else _unpack_records(file, held)
