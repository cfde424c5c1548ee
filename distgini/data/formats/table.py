"""CSV files and spreadsheets as columns. Cells stay text until they are used."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import limits, text
from distgini.core.column_types import MISSING_CELLS as MISSING_CELLS
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray
from distgini.data.formats import regular_csv, table_layout, table_lines
from distgini.data.formats.table_layout import NUMBER, SAMPLE_LINES, HeaderHints, Line, trimmed
from distgini.data.schema import names
from distgini.data.streams import cached_reader
from distgini.storage.location import File

_CHUNK_CELLS = 1 << 19
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", re.ASCII)
_LIST = re.compile(r"(?:\w+\()?\[+([^\[\]]*)\]+(?:,[^\[\]]*)?\)?")  # also as NumPy and PyTorch print one
_THOUSANDS_BY_COMMA = r"^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$"  # 1,234.5
_THOUSANDS_BY_POINT = r"^[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$"  # 1.234,5
# Numbers such as 1.5, 1.2345, 0.123 and 1,234,567 are written only where the decimal mark is a point.
_SHOWS_DECIMAL_POINT = r"\.\d{1,2}$|\.\d{4}|^-?0\.|,.*[.,]"


def _mostly(pattern: re.Pattern[str], column: pa.ChunkedArray) -> bool:
    """Return whether at least half of the first cells match. A stray word is refused when it is read."""
    # `unguard` removes the apostrophe that keeps a spreadsheet from taking a cell such as -1 for a formula.
    cells = [text.unguard(cell) for cell in column[:SAMPLE_LINES].to_pylist() if cell]
    return sum(bool(pattern.fullmatch(cell)) for cell in cells) * 2 >= max(len(cells), 1)


def _is_missing(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.is_in(cells, pa.array(sorted(MISSING_CELLS), cells.type))


@dataclass(frozen=True)
class Table:
    """A parsed file. One that is large or from the cache has some columns in `numbers`, and not as text."""

    file: File
    titles: list[str]
    columns: dict[str, pa.ChunkedArray]
    lines: np.ndarray | range  # each row's line number in the file
    delimiter: str  # empty for a spreadsheet
    skipped: tuple[str, ...]  # the lines that are neither the header nor rows, in words
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    known_decimal_commas: bool | None = None
    # For a model of data frames: the columns that have blanks at the ends of some cells, with those blanks.
    untrimmed: dict[str, pa.ChunkedArray] = field(default_factory=dict)
    has_padded_titles: bool = False

    @cached_property
    def guarded_titles(self) -> set[str]:
        """The columns in which a cell starts with an apostrophe, which `text.unguard` may remove."""
        return {title for title, cells in self.columns.items() if pc.any(pc.starts_with(cells, "'")).as_py()}

    @cached_property
    def has_decimal_commas(self) -> bool:
        """Whether commas mark decimals. It is decided for the whole file, since 52,000 could be either."""
        if self.known_decimal_commas is not None:
            return self.known_decimal_commas
        numeric = [column for column in self.columns.values() if _mostly(NUMBER, column)]
        cells = pa.chunked_array([chunk for column in numeric for chunk in column.chunks], pa.string())
        commas = cells.filter(pc.match_substring(cells, ","))
        if not len(commas):
            return False
        may_mark_thousands = pc.all(pc.match_substring_regex(commas, _THOUSANDS_BY_COMMA)).as_py()
        if not may_mark_thousands:
            return True
        has_decimal_points = pc.any(pc.match_substring_regex(cells, _SHOWS_DECIMAL_POINT)).as_py()
        if has_decimal_points or self.delimiter in (",", ""):
            return False
        raise InputError(
            f"{self.file}: the comma in {commas[0].as_py()} could mark thousands or decimals, and no other "
            "number tells. Save the file with a decimal point and without marks for thousands."
        )


def _read_body(
    file: File, body: Iterator[Line], header: list[str] | None, width: int
) -> tuple[list[pa.ChunkedArray], np.ndarray, list[str]]:
    """Return the columns, each row's line number, and a description of each line that was skipped."""
    # Joined files repeat their header. But a line that equals a header of numbers may be a real row.
    may_repeat = header and not all(NUMBER.fullmatch(title) for title in header if title)
    line_numbers: list[int] = []
    skipped: list[str] = []
    # Python's strings are large, so the cells move into Arrow arrays a block of lines at a time.
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while block := list(islice(body, max(_CHUNK_CELLS // width, 1))):
        rows = []
        for line_number, cells in block:
            cells = trimmed(cells)
            if len(cells) > width:
                raise InputError(
                    f"{file}: line {line_number} has {len(cells)} cells, but the table has {width} columns."
                )
            if may_repeat and cells == header:
                skipped.append(f"line {line_number}, which repeats the header")
            else:
                rows.append(cells + [""] * (width - len(cells)))
                line_numbers.append(line_number)
        for chunk, column in zip(chunks, zip(*rows, strict=True), strict=False):
            chunk.append(pa.array(column, pa.string()))
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    return columns, np.array(line_numbers, np.int64), skipped


def _titles(file: File, header: list[str] | None, width: int) -> list[str]:
    """Return a distinct title for each column. An empty one gets the name that pandas would give it."""
    if not header:
        return [names.untitled(index) for index in range(width)]
    titles = [title or f"Unnamed: {index}" for index, title in enumerate(header)]
    for title, count in Counter(titles).items():
        if count > 1:
            raise InputError(f"{file}: has two columns named {title!r}. Rename or remove one.")
    return titles


class _Start(NamedTuple):
    """A table as far as its first lines show it."""

    header: list[str] | None
    width: int
    above_table: list[Line]
    first_rows: list[Line]
    later_rows: Iterator[Line]
    delimiter: str


def _read_start(file: File, hints: HeaderHints) -> _Start:
    lines, delimiter = table_lines.read_lines(file, hints)
    sample = list(islice(lines, SAMPLE_LINES))
    if not sample:
        raise InputError(f"{file}: has no rows.")
    first_row, header = table_layout.header(sample, hints)
    if header:
        width = len(header)
        above_table = sample[: first_row - 1]
    else:
        _, first_cells = sample[first_row]
        width = len(trimmed(first_cells))
        above_table = sample[:first_row]
    limits.check(file, width, limits.CLASSES + 16, "columns")
    return _Start(header, width, above_table, sample[first_row:], lines, delimiter)


def _has_plain_fractions(cells: list[str]) -> bool:
    """Return whether cells are numbers without any mark but a decimal point, and some have fractions."""
    present = [cell for cell in cells if cell not in MISSING_CELLS]
    are_plain = all(_PLAIN_NUMBER.fullmatch(cell) for cell in present)
    return are_plain and any(re.search(_SHOWS_DECIMAL_POINT, cell) for cell in present)


def _parse_regular(file: File, start: _Start, hints: HeaderHints) -> Table | None:
    """Read a table whose first line is its header with Arrow, or return None if it is not regular enough."""
    if not start.header or not start.first_rows or start.first_rows[0][0] != 2:
        return None
    features = hints.features_among(start.header)
    first_columns = zip(*(cells for _, cells in start.first_rows), strict=False)
    as_numbers = {
        title
        for title, cells in zip(start.header, first_columns, strict=False)
        if title in features and _has_plain_fractions(list(cells))
    }
    columns = regular_csv.read_columns(file, start.delimiter, start.header, as_numbers, hints.holds_features)
    if columns is None:
        return None
    titles = _titles(file, start.header, start.width)
    by_title = dict(zip(titles, columns, strict=True))
    as_written = {title: column for title, column in by_title.items() if not isinstance(column, np.ndarray)}
    texts = {title: regular_csv.trim(column) for title, column in as_written.items()}
    numbers = {title: column for title, column in by_title.items() if title not in texts}
    untrimmed = {}
    if hints.holds_features:
        untrimmed = {title: column for title, column in as_written.items() if not column.equals(texts[title])}
    first_line = file.location.read(1 << 12).partition(b"\n")[0]
    return Table(
        file=file,
        titles=titles,
        columns=texts,
        lines=range(2, len(columns[0]) + 2),
        delimiter=start.delimiter,
        skipped=(),
        numbers=numbers,
        known_decimal_commas=False if numbers else None,
        untrimmed=untrimmed,
        has_padded_titles=any(
            pair.encode() in first_line for pair in (f"{start.delimiter} ", f" {start.delimiter}")
        ),
    )


def _parse(file: File, hints: HeaderHints) -> Table:
    """Read a whole table: find its header among the first lines, and then collect the cells by column."""
    # A large file is decoded by Python only if Arrow cannot read it.
    is_large = file.size > table_lines.START_BYTES and not table_lines.is_spreadsheet(file)
    start = _read_start(file, replace(hints, only_start=is_large))
    if not hints.only_start:
        if regular := _parse_regular(file, start, hints):
            return regular
        start = _read_start(file, hints) if is_large else start
    body = chain(start.first_rows, start.later_rows)
    if hints.only_start:
        body = chain(islice(body, SAMPLE_LINES))
    columns, line_numbers, repeats = _read_body(file, body, start.header, start.width)
    skipped = [f"line {line_number}, above the table" for line_number, _ in start.above_table] + repeats
    titles = _titles(file, start.header, start.width)
    by_title = dict(zip(titles, columns, strict=True))
    return Table(file, titles, by_title, line_numbers, start.delimiter, tuple(skipped))


def _cached_table(file: File, hints: HeaderHints) -> Table:
    return cached_reader((file, hints), lambda: _parse(file, hints))


@dataclass(frozen=True)
class TextColumn:
    """A table's column as text. It holds no cells itself, since it is pickled for the workers."""

    file: File
    get_table: Callable[[], Table]
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009
    allows_missing: bool = False  # an empty cell, or one such as NA, is a missing value

    @property
    def table(self) -> Table:
        return self.get_table()

    def line(self, row: int) -> int:
        return int(self.table.lines[row])

    def read(self, start: int, stop: int) -> np.ndarray:
        cells = self.table.columns[self.name][start:stop].to_pylist()
        if self.allows_missing:
            return np.array([None if cell in MISSING_CELLS else text.unguard(cell) for cell in cells], object)
        return np.array([text.unguard(cell) for cell in cells], object)

    def read_text(self, start: int, stop: int) -> pa.Array | None:
        """Return the cells as they are, or None if `read` would change any."""
        if self.allows_missing or self.dtype != object or self.name in self.table.guarded_titles:
            return None
        cells = self.table.columns[self.name][start:stop]
        return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()

    def is_numeric(self) -> bool:
        """Return whether most of the first cells are numbers. A column of only missing values counts too."""
        if self.name in self.table.numbers:
            return True
        cells = self.table.columns[self.name]
        if not self.allows_missing:
            return _mostly(NUMBER, cells)
        first_cells = cells[: 10 * SAMPLE_LINES]
        present = first_cells.filter(pc.invert(_is_missing(first_cells)))
        if len(present) < SAMPLE_LINES:
            present = cells.filter(pc.invert(_is_missing(cells)))
        return not len(present) or _mostly(NUMBER, present)

    def numbers(self) -> "NumberColumn":
        return NumberColumn(
            self.file, self.get_table, self.name, self.shape, np.dtype(np.float64), self.allows_missing
        )

    def _cell_error(self, row: int, cell: str, wanted: str) -> InputError:
        content = repr(cell[:40]) if cell else "nothing"
        return InputError(
            f"{self.file}: line {self.line(row)} has {content} under {self.name!r}, where {wanted} belongs."
        )


@dataclass(frozen=True)
class NumberColumn(TextColumn):
    def read(self, start: int, stop: int, strict: bool = True) -> np.ndarray:
        """Parse the cells as numbers. A cell that is not a number is an error if `strict`, and else NaN."""
        if self.name in self.table.numbers:
            return self.table.numbers[self.name][start:stop].astype(np.float64, copy=False)
        cells = self.table.columns[self.name][start:stop]
        if self.table.has_decimal_commas:
            has_thousands = pc.match_substring_regex(cells, _THOUSANDS_BY_POINT)
            without_thousands = pc.if_else(has_thousands, pc.replace_substring(cells, ".", ""), cells)
            plain = pc.replace_substring(without_thousands, ",", ".")
        else:
            with suppress(pa.ArrowInvalid):  # nearly always there is nothing to remove
                return cells.cast(pa.float64()).to_numpy()
            plain = pc.replace_substring(cells, ",", "")
        with suppress(pa.ArrowInvalid):
            present = pc.if_else(_is_missing(plain), None, plain) if self.allows_missing else plain
            return present.cast(pa.float64()).to_numpy()

        # Some cell is a percentage or is no number, so go through them one by one.
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(map(text.unguard, plain.to_pylist())):
            if NUMBER.fullmatch(cell) and cell.count(".") < 2:
                number = float(cell.rstrip("%").replace("−", "-"))
                values[row] = number / 100 if cell.endswith("%") else number
            elif strict and not (self.allows_missing and cell in MISSING_CELLS):
                raise self._cell_error(start + row, cells[row].as_py(), "a number")
        return values


def _items(cell: str) -> list[float] | None:
    """Parse a cell such as "[0.1, 0.9]". Return None if it is not a list of numbers."""
    match = _LIST.fullmatch(cell)
    if not match:
        return None
    items = re.sub(r"np\.\w+\(|[),;]", " ", match[1]).split()  # an item may be np.float32(0.1)
    try:
        return [float(item) for item in items]
    except ValueError:
        return None


@dataclass(frozen=True)
class ListColumn(TextColumn):
    """A list of numbers in each cell."""

    def is_numeric(self) -> bool:
        return True

    def numbers(self) -> "ListColumn":  # type: ignore[override]
        return self

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.name in self.table.numbers:
            return self.table.numbers[self.name][start:stop].astype(np.float64, copy=False)
        cells = self.table.columns[self.name][start:stop].to_pylist()
        rows = np.empty((len(cells), self.shape[1]))
        for row, cell in enumerate(cells):
            items = _items(cell) or []
            if len(items) != self.shape[1]:
                raise self._cell_error(start + row, cell, f"a list of {self.shape[1]} numbers")
            rows[row] = items
        return rows


def open_table(file: File, hints: HeaderHints) -> dict[str, Array]:
    get_table = partial(_cached_table, file, hints)
    arrays: dict[str, Array] = {}
    table = get_table()
    n_rows = len(table.lines)
    for name in table.titles:
        cells = table.columns.get(name)
        first_list = _items(cells[0].as_py()) if cells is not None and _mostly(_LIST, cells) else None
        if first_list:
            shape = n_rows, len(first_list)
            arrays[name] = ListColumn(file, get_table, name, shape, np.dtype(np.float64))
        else:
            arrays[name] = TextColumn(file, get_table, name, (n_rows,))
    return arrays


def _lines(file: File) -> np.ndarray:
    limits.check(file, file.size, limits.UNPACKED_BYTES, "bytes of text")
    content = text.decode(file.location.read(), file).rstrip("\r\n")
    return np.array(re.split(r"\r\n?|\n", content), object)


def open_lines(file: File) -> dict[str, Array]:
    """Open a text file as one column that has a text for each line."""
    return {"text": LoadedArray(_lines(file).shape, np.dtype(object), _lines, (file,))}
