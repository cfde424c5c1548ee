"""CSV files and spreadsheets, as people and their tools save them. Cells stay text until they are used."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import limits, text
from distgini.core.errors import InputError
from distgini.data import names
from distgini.data.arrays import Array, kept_open
from distgini.storage.location import File

Line = tuple[int, list[str]]  # its number from 1, and its cells

_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?\s*%?|nan|inf|infinity)", re.IGNORECASE)
_SAMPLE_LINES = 200
_CHUNK_CELLS = 1 << 19


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)


def _sheet_lines(file: File) -> Iterator[Line]:
    import openpyxl

    content = io.BytesIO(file.location.read())
    unpacked = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
    limits.check(file, unpacked, limits.UNPACKED_BYTES // 4, "unpacked bytes")
    sheets = openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # the declared size is often wrong
        rows = enumerate(sheet.iter_rows(values_only=True), 1)
        lines = (
            (number, list(map(_cell, row))) for number, row in rows if any(cell is not None for cell in row)
        )
        if first := next(lines, None):
            return chain([first], lines)
    return iter(())


def _split(content: str, delimiter: str) -> Iterator[Line]:
    lines: Iterable[str] = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", content))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _text_lines(file: File) -> Iterator[Line]:
    limits.check(file, file.size, limits.UNPACKED_BYTES, "bytes of text", "Save it as Parquet.")
    content = text.decode(file.location.read(), file)
    if declared := re.match(r'"?sep=(.)"?[\r\n]', content):
        return islice(_split(content, declared[1]), 1, None)

    def evenness(delimiter: str) -> float:
        sample = [
            cells for _, cells in islice(_split(content, delimiter), _SAMPLE_LINES) if "".join(cells).strip()
        ]
        if delimiter == " " and not all(map(_NUMBER.fullmatch, chain(*sample[1:]))):
            return 0  # spaces separate numbers, as in NumPy's files, but not words
        if delimiter == "," and sample and len(sample[0]) == 1 and names.role(sample[0][0]) == "outputs":
            return (
                0 if all(_NUMBER.fullmatch(",".join(cells)) for cells in sample[1:]) else 1
            )  # decimal commas
        return sum(len(cells) > 1 for cells in sample) / max(len(sample), 1)

    # A comma may be a decimal mark, so it loses to any other delimiter that is on most lines.
    return _split(content, next((mark for mark in "\t;|, " if evenness(mark) >= 0.5), "\x1f"))


def _tidy(lines: Iterable[Line]) -> Iterator[Line]:
    for number, cells in lines:
        cells = [cell.strip(" \t\r\n\xa0\u200b\ufeff") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _header(sample: list[Line]) -> tuple[int, list[str] | None]:
    """How many lines precede the data, and the header if there is one."""
    rows = [cells for _, cells in sample]
    width = max(Counter(map(len, rows)).most_common(), key=lambda pair: (pair[1], pair[0]))[0]
    for place, cells in enumerate(rows[:20]):
        if any(map(names.role, cells)) and (len(cells) > 1 or width == 1) and not cells[0].startswith("#"):
            return place + 1, cells
        if len(cells) >= width and all(map(_NUMBER.fullmatch, cells)):
            break
    first = next(place for place, cells in enumerate(rows) if len(cells) >= width)
    cells, below = rows[first], rows[first + 1 :]

    def numeric(column: int) -> bool:
        return bool(below) and all(
            _NUMBER.fullmatch(row[column]) for row in below if row[column:] and row[column]
        )

    words_over_numbers = any(
        not _NUMBER.fullmatch(cell) and numeric(place) for place, cell in enumerate(cells)
    )
    # pandas names the columns of a plain array 0, 1, 2 …, which for two columns could also be a row.
    counted = len(cells) > 1 and cells == [str(number) for number in range(len(cells))]
    counted &= len(cells) > 2 or (bool(below) and all(re.search(r"\d[.,]\d|e-", row[0]) for row in below))
    if words_over_numbers or counted:
        return first + 1, [cells[0].lstrip("# "), *cells[1:]]
    return first, None


@dataclass(frozen=True)
class _Table:
    columns: dict[str, pa.ChunkedArray]
    lines: np.ndarray


def _parse(file: File) -> _Table:
    spreadsheet = file.location.read(4) == b"PK\x03\x04"
    lines = _tidy(_sheet_lines(file) if spreadsheet else _text_lines(file))
    if not (sample := list(islice(lines, _SAMPLE_LINES))):
        raise InputError(f"{file}: has no rows.")
    skip, header = _header(sample)
    width = len(header or sample[skip][1])
    limits.check(file, width, limits.CLASSES + 16, "columns")
    body = (line for line in chain(sample[skip:], lines) if line[1] != header)
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    numbers = [np.empty(0, np.int64)]
    while block := list(islice(body, max(_CHUNK_CELLS // width, 1))):
        for number, cells in block:
            if len(cells) > width:
                raise InputError(
                    f"{file}: line {number} has {len(cells)} cells, but the table has {width} columns."
                )
            cells.extend([""] * (width - len(cells)))
        numbers.append(np.array([number for number, _ in block]))
        for chunk, column in zip(chunks, zip(*(cells for _, cells in block), strict=True), strict=True):
            chunk.append(pa.array(column, pa.string()))
    titles = [title or f"Unnamed: {place}" for place, title in enumerate(header)] if header else []
    if repeated := [title for title, count in Counter(titles).items() if count > 1]:
        raise InputError(f"{file}: has two columns named {repeated[0]!r}. Rename or remove one.")
    titles = titles or [names.untitled(place) for place in range(width)]
    columns = {
        title: pa.chunked_array(chunk, pa.string()) for title, chunk in zip(titles, chunks, strict=True)
    }
    return _Table(columns, np.concatenate(numbers))


@dataclass(frozen=True)
class TextColumn:
    file: File
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009

    def _table(self) -> _Table:
        return kept_open(self.file, lambda: _parse(self.file))

    def line(self, row: int) -> int:
        return int(self._table().lines[row])

    def read(self, start: int, stop: int) -> np.ndarray:
        cells = self._table().columns[self.name][start:stop].to_pylist()
        return np.array([text.unguard(cell) for cell in cells], object)

    def is_numeric(self) -> bool:
        """Whether most of the first cells are numbers. A stray word is an error when it is read."""
        cells = [cell for cell in self.read(0, _SAMPLE_LINES) if cell]
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) * 2 >= max(len(cells), 1)

    def numbers(self) -> "NumberColumn":
        return NumberColumn(self.file, self.name, self.shape, np.dtype(np.float64))


@dataclass(frozen=True)
class NumberColumn(TextColumn):
    def read(self, start: int, stop: int) -> np.ndarray:
        cells = self._table().columns[self.name][start:stop]
        try:
            return pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return np.array([self._number(cell, start + row) for row, cell in enumerate(cells.to_pylist())])

    def _number(self, cell: str, row: int) -> float:
        if not _NUMBER.fullmatch(cell):
            found = repr(cell[:40]) if cell else "nothing"
            raise InputError(
                f"{self.file}: line {self.line(row)} has {found} under {self.name!r}, where a number belongs."
            )
        return float(cell.rstrip("%").replace(",", ".").replace("−", "-")) / (
            100 if cell.endswith("%") else 1
        )


def open_table(file: File, _trust: bool) -> dict[str, Array]:
    table = kept_open(file, lambda: _parse(file))
    return {name: TextColumn(file, name, (len(table.lines),)) for name in table.columns}
