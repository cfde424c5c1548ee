"""The columns of JSON, Parquet, Arrow and CSV files, including those whose cells are lists of any length."""

import ast
import json
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import limits, ragged, text
from distgini.core.errors import InputError, parsing
from distgini.core.table_rows import HIDDEN, INDEX
from distgini.data.arrays import Array, is_plain
from distgini.data.entities import titles
from distgini.data.entities.probabilities import MemoryArray
from distgini.data.formats import arrow, open_arrays, records
from distgini.data.formats.table import TextColumn
from distgini.data.formats.table_layout import HeaderHints
from distgini.storage.location import File
from distgini.tasks.classes import MISSING
from distgini.tasks.tags import split_tag

_MAY_BE_LISTS = (*titles.WORDS, *titles.OFFSETS, *titles.LABELS, *titles.PROBABILITIES)
_IN_HEADERS = (*titles.WORD, *titles.SPANS, "tag", "tags", "ner_tags", "probabilities")
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_CELLS_LOOKED_AT = 100


@dataclass(frozen=True)
class Fields:
    file: File
    n_rows: int
    plain: dict[str, Array]  # with one number or text for each row
    lists: dict[str, Sequence[Any]]  # with a list or None for each row, unless the file has a fault
    lines: Sequence[int] | None = None
    class_names: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of Hugging Face, by title
    other_titles: tuple[str, ...] = ()  # of the columns that were not read
    has_frame_index: bool = False  # it holds a caller's data frame

    def where(self, row: int) -> str:
        return f"{self.file}: row {row}" if self.lines is None else f"{self.file}: line {self.lines[row]}"


def _is_wanted(title: str, named: Sequence[str]) -> bool:
    return titles.plain(title) in (*_MAY_BE_LISTS, *titles.TAG_NAMES) or bool(titles.named(named, title))


# JSON.


def _is_one_document(file: File) -> bool:
    """Return whether a file is anything but lines of UTF-8 that each hold a whole record."""
    with file.location.open() as stream:
        first_line = next((line for line in stream if line.strip()), b"")
        has_more = any(line.strip() for line in stream)
    try:
        json.loads(first_line.decode("utf-8-sig"))
    except ValueError:
        return True
    return not has_more and file.location.suffix == ".json"


def _numbered_records(file: File) -> Iterator[tuple[int | None, Any]]:
    """Yield each record with its line, if it has its own. Lines are not held, since they may be huge."""
    if _is_one_document(file):
        loaded = records.load(file)
        if len(loaded) == 1 and isinstance(loaded[0], dict) and "text" not in loaded[0]:
            loaded = loaded[0].get("annotations", loaded)  # as spaCy's annotation tools wrap their pairs
        yield from ((None, record) for record in loaded if record is not None)
        return
    with file.location.open() as stream:
        for number, line in enumerate(stream, 1):
            content = line.decode() if line.isascii() and b"\0" not in line else text.decode(line, file)
            try:
                if content.strip("\x1a \t\r\n"):
                    yield number, json.loads(content)
            except json.JSONDecodeError as error:
                raise InputError(f"{file}: line {number} is not JSON ({error.msg}).") from None


def as_object(record: Any) -> dict[str, Any] | None:
    """Return a record as an object with the usual keys, or None if it cannot be one."""
    if isinstance(record, str):
        return {"text": record}
    if isinstance(record, list):
        if len(record) == 2 and isinstance(record[0], str) and isinstance(record[1], dict):
            return {"text": record[0]} | record[1]  # spaCy's training data
        return {"tokens" if all(isinstance(item, str) for item in record) else "probabilities": record}
    if not isinstance(record, dict):
        return None
    if "answer" in record and "text" in record and record["answer"] in ("accept", "reject", "ignore"):
        # Prodigy leaves out the spans if there are none. Those that were not accepted are no label.
        is_accepted = record.pop("answer") == "accept"
        record["spans"] = (record.get("spans") or []) if is_accepted else None
        return {key: value for key, value in record.items() if not key.startswith("_")}
    return record


def _compact(title: str, cell: Any) -> Any:
    """Save memory, by making a matrix of numbers an array, and holding each distinct word or tag once."""
    if isinstance(cell, list) and cell and isinstance(cell[0], str):
        with suppress(TypeError):
            return list(map(sys.intern, cell))
    if isinstance(cell, list) and cell and isinstance(cell[0], list) and title not in titles.LABELS:
        with suppress(ValueError, TypeError):
            return np.array(cell, np.float32)
    return cell


def from_json(file: File, named: Sequence[str]) -> Fields:
    objects: list[dict[str, Any]] = []
    lines = []
    with parsing(file, "JSON"):
        for number, record in _numbered_records(file):
            row = as_object(record)
            if row is None:
                place = f"line {number}" if number else f"row {len(objects)}"
                raise InputError(f"{file}: {place} is {record!r:.80}, but each row must be an object.")
            objects.append({title: _compact(title, cell) for title, cell in row.items()})
            lines.append(number or 0)

    def is_list(title: str, cell: Any) -> bool:
        is_label_object = isinstance(cell, dict) and ("verdict" in cell or title in titles.SPANS)
        return isinstance(cell, list | np.ndarray) or is_label_object

    list_titles = dict.fromkeys(
        title for row in objects for title, cell in row.items() if is_list(title, cell)
    )
    lists: dict[str, Sequence[Any]] = {
        title: [row.pop(title, None) for row in objects] for title in list_titles
    }
    columns = records.columns_of(file, objects)
    plain: dict[str, Array] = {
        title: MemoryArray(values) for title, values in columns.items() if values is not None
    }
    plain = {title: column for title, column in plain.items() if is_plain(column, len(objects))}
    return _with_lists_in_text(Fields(file, len(objects), plain, lists, lines if any(lines) else None), named)


# Lists that are written out in the cells of a table.


def _parse_list(cell: str) -> Any:
    """Parse a list as JSON, Python or NumPy writes it. Return any other text as it is."""
    with suppress(ValueError, RecursionError):
        return json.loads(cell)
    with suppress(ValueError, SyntaxError, RecursionError, MemoryError):
        if not _QUOTED.sub("", cell).strip("[], \n"):  # NumPy puts no commas, and Python would join those
            return [ast.literal_eval(item) for item in _QUOTED.findall(cell)]
        return ast.literal_eval(re.sub(r"(?<=[\d.\]])\s+(?=[-\d\[])", ",", cell) if "," not in cell else cell)
    return cell


def _lists_in(column: Array, title: str) -> list[Any] | None:
    """Return the lists that a column of text holds, or None if it holds something else."""
    if isinstance(column, TextColumn):  # whose lists of numbers would otherwise have to be equally long
        column = TextColumn(column.file, column.get_table, column.name, column.shape[:1])
    if column.dtype != object:
        return None
    cells = column.read(0, column.shape[0]).tolist()
    cells = [
        cell if isinstance(cell, str) and cell.strip().lower() not in MISSING else None for cell in cells
    ]
    first_cells = [cell for cell in cells if cell][:_CELLS_LOOKED_AT]
    n_lists = sum(cell[0] in "[{" and isinstance(_parse_list(cell), list | dict) for cell in first_cells)
    may_be_labels = titles.plain(title) not in titles.WORDS
    if 2 * n_lists > len(first_cells) or (may_be_labels and any(cell[:2] == "[{" for cell in first_cells)):
        return [None if cell is None else _compact(title, _parse_list(cell)) for cell in cells]
    first_tags = [cell.replace(",", " ").split() for cell in first_cells]
    n_tags = sum(split_tag(tag) is not None for tags in first_tags for tag in tags)
    if may_be_labels and any(len(tags) > 1 for tags in first_tags) and 2 * n_tags > sum(map(len, first_tags)):
        return [None if cell is None else cell.replace(",", " ").split() for cell in cells]
    return None


def _with_lists_in_text(fields: Fields, named: Sequence[str]) -> Fields:
    for title, column in list(fields.plain.items()):
        cells = _lists_in(column, title) if _is_wanted(title, named) else None
        if cells is not None:
            fields.lists[title] = cells
        if cells is not None or not is_plain(column, fields.n_rows):
            del fields.plain[title]
    return fields


def from_table(file: File, named: Sequence[str]) -> Fields:
    arrays = open_arrays(file, False, HeaderHints((*named, *_IN_HEADERS), holds_text=True))
    first = next(iter(arrays.values()))
    assert isinstance(first, TextColumn)
    lines = np.asarray(first.table.lines).tolist()
    return _with_lists_in_text(Fields(file, len(lines), dict(arrays), {}, lines), named)


# Parquet and Arrow.


def holds_matrices(kind: pa.DataType) -> bool:
    return (
        arrow.is_list(kind)
        and arrow.is_list(kind.value_type)
        and pa.types.is_floating(kind.value_type.value_type)
    )


def _cells(values: pa.Array) -> list[Any]:
    """Convert lists to Python's. Matrices become arrays, unless some fault has to be found among them."""
    if holds_matrices(values.type) and not values.null_count and len(words := values.flatten()):
        widths = pc.list_value_length(words).fill_null(0).to_numpy()
        if widths[0] and (widths == widths[0]).all():
            numbers = words.flatten().to_numpy(zero_copy_only=False).astype(np.float32, copy=False)
            counts = pc.list_value_length(values).to_numpy()
            return list(ragged.from_flat(numbers.reshape(len(words), -1), counts))
    return list(values.to_pylist())


def arrow_schema(file: File) -> pa.Schema | None:
    """Return the schema of a Parquet or Arrow file, or None for any other format."""
    with parsing(file, "Parquet or Arrow"):
        start = file.location.read(6)
        if start.startswith(b"PAR1"):
            return arrow.parquet_reader(file).schema_arrow
        return arrow.ipc_batches(file)[0] if start.startswith((b"ARROW1", b"\xff" * 4)) else None


def from_arrow(file: File, schema: pa.Schema, named: Sequence[str]) -> Fields:
    visible = [column for column in schema if not column.name.startswith(HIDDEN)]
    nested = [column.name for column in visible if pa.types.is_nested(column.type)]
    wanted = [title for title in nested if _is_wanted(title, named)]
    with parsing(file, "Parquet or Arrow"):
        is_parquet = file.location.read(4) == b"PAR1"
        if is_parquet:
            reader = arrow.parquet_reader(file)
            groups = map(reader.metadata.row_group, range(reader.num_row_groups))
            size = sum(group.total_byte_size for group in groups)
            limits.check(file, size, limits.UNPACKED_BYTES, "unpacked bytes", "Split it into several files.")
            n_rows, batches = reader.metadata.num_rows, reader.iter_batches(1 << 12, columns=wanted)
        else:
            size, n_rows = file.size, sum(map(len, arrow.ipc_batches(file)[1]))
            _, batches = arrow.ipc_batches(file)
        lists: dict[str, Any] = {title: [] for title in wanted}
        for batch in batches:
            for title in wanted:
                lists[title] += _cells(batch[title])
        flat_schema = pa.schema([column for column in visible if column.name not in nested], schema.metadata)
        arrays = arrow.describe_columns(file, is_parquet, flat_schema, n_rows, size) if n_rows else {}
        class_names = arrow.hugging_face_class_names(schema)
    others = tuple(title for title in nested if title not in wanted)
    return _with_lists_in_text(
        Fields(file, n_rows, arrays, lists, None, class_names, others, f"{INDEX}0" in schema.names), named
    )
