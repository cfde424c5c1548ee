"""Finding a table's delimiter, cells and header, however a person or a tool saved it."""

import csv
import io
import re
import zipfile
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from distgini.core import limits, text
from distgini.core.errors import InputError
from distgini.data.schema import names
from distgini.storage.location import File

Line = tuple[int, list[str]]  # its number from 1, and its cells

NUMBER = re.compile(
    r"[-+−]?((\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+(,\d*)?|\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?\s*%?|nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
SAMPLE_LINES = 200
BLANKS = " \t\r\n\xa0\u200b\ufeff"  # which are stripped from both ends of a cell
_NO_DELIMITER = "\x1f"
_TITLE = re.compile(r"[^\W\d][\w-]*")
_CODE_FENCE = re.compile(
    r"\A(\s*)(?:`{3,}|~{3,})[\w-]*[ \t]*(?=[\r\n])(.*?)(?:(?<=[\r\n])[ \t]*(?:`{3,}|~{3,})\s*)?\Z", re.DOTALL
)


@dataclass(frozen=True)
class HeaderHints:
    """What is known about a table beforehand, and helps to tell its header from its rows."""

    titles: tuple[str, ...] = ()  # column names that the user or the model gave
    holds_text: bool = False

    def name_a_cell(self, cells: list[str]) -> bool:
        return bool({title.lower() for title in self.titles} & {cell.strip().lower() for cell in cells})


NO_HINTS = HeaderHints()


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


def _split(content: str, delimiter: str, strict: bool = False, quotes: bool = True) -> Iterator[Line]:
    csv.field_size_limit(max(csv.field_size_limit(), limits.ROW_BYTES))
    lines: Iterable[str] = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", content))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    quoting = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict, quoting=quoting)  # type: ignore[arg-type]
    return ((reader.line_num, cells) for cells in reader)


def _spaces_separate(content: str, sample: list[list[str]]) -> bool:
    """Return whether spaces are the delimiter: between numbers as NumPy writes them, or R's quoted words."""
    unquoted = re.sub(r'"[^"\r\n]*"', "0", content[: 1 << 16]).splitlines()[1:SAMPLE_LINES]
    if all(NUMBER.fullmatch(cell) for line in unquoted[: max(len(unquoted) - 1, 1)] for cell in line.split()):
        return True
    return all("." in cells[-1] and all(map(NUMBER.fullmatch, cells[1:])) for cells in sample[1:])


def _delimiter(content: str, hints: HeaderHints) -> str:
    def sample(delimiter: str) -> list[list[str]]:
        lines = islice(_split(content, delimiter), SAMPLE_LINES)
        return [cells for _, cells in lines if "".join(cells).strip()]

    commas = sample(",")
    if commas and len(commas[0]) == 1:
        role = names.role(commas[0][0])
        rest = (",".join(cells) for cells in commas[1:])
        is_text_title = hints.holds_text and (_TITLE.fullmatch(commas[0][0]) or hints.name_a_cell(commas[0]))
        if (
            role == "text"
            or is_text_title
            or (role == "outputs" and all(NUMBER.fullmatch(line) or line[0] == "[" for line in rest))
        ):
            return _NO_DELIMITER  # one column, whose commas are part of its sentences or numbers
    elif commas and any(map(names.role, commas[0])) and not re.search(r"[\t;|]", "".join(commas[0])):
        return ","
    # A comma may be a decimal mark, so it loses to any other delimiter that is on most lines.
    for mark in "\t;|, ":
        rows = sample(mark)
        if sum(len(cells) > 1 for cells in rows) * 2 >= max(len(rows), 1) and (
            mark != " " or _spaces_separate(content, rows)
        ):
            return mark
    return _NO_DELIMITER


def _split_checking_quotes(file: File, content: str, delimiter: str) -> Iterator[Line]:
    """Split into cells, but refuse a stray quotation mark that would swallow the lines after it."""
    try:
        deque(_split(content, delimiter, strict=True) if '"' in content else (), maxlen=0)
    except csv.Error:
        if delimiter in ("\t", _NO_DELIMITER):
            return _split(content, delimiter, quotes=False)
        for number, cells in _split(content, delimiter):
            if breaks := sum(len(cell.splitlines()) - 1 for cell in cells if cell):
                raise InputError(
                    f"{file}: a quotation mark near line {number - breaks} is never closed. Close or "
                    "remove it."
                ) from None
    return _split(content, delimiter)


def read_lines(file: File, hints: HeaderHints) -> tuple[Iterator[Line], str]:
    """Return the lines that are not empty, split into cells, and their delimiter."""
    if file.location.read(4) == b"PK\x03\x04":
        lines, delimiter = _sheet_lines(file), ""
    else:
        limits.check(file, file.size, limits.UNPACKED_BYTES, "bytes of text", "Save it as Parquet.")
        content = text.decode(file.location.read(), file)
        if fenced := _CODE_FENCE.match(content):  # the table was pasted from Markdown
            content = fenced[1] + fenced[2]
        declared = re.match(r'"?sep=(.)"?[\r\n]', content)
        delimiter = declared[1] if declared else _delimiter(content, hints)
        lines = islice(_split_checking_quotes(file, content, delimiter), int(bool(declared)), None)
    stripped = ((number, [cell.strip(BLANKS) for cell in cells]) for number, cells in lines)
    return (line for line in stripped if any(line[1])), delimiter


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a line."""
    while not cells[-1]:
        cells = cells[:-1]
    return cells


def _lacks_row_names(first: list[str], below: list[list[str]]) -> bool:
    """Return whether the header is one cell short, because R's write.table gave row names no title."""
    if not below or any(len(row) != len(first) + 1 for row in below) or not any(row[-1] for row in below):
        return False
    if len({row[0] for row in below}) < len(below) or any(re.search(r"\d\.\d", cell) for cell in first):
        return False
    split_decimals = all(
        row[-2] in ("0", "1") and row[-1].isdigit() and not row[0].isdigit() for row in below
    )
    is_title = (len(first) == 1 and not names.role(first[0])) or any(map(names.role, below[0]))
    return not (split_decimals or is_title)


def _is_named_header(rows: list[list[str]], index: int, width: int) -> bool:
    """Return whether a line has known column names, and the lines around it do not show it to be data."""
    cells = rows[index]
    known = [role for role in map(names.role, cells) if role]
    if not known or cells[0].startswith("#") or (len(cells) == 1 and width > 1):
        return False
    if any(re.fullmatch(r"-?\d*\.\d+", cell) for cell in cells):
        return False
    if known == ["labels"] and width == 1 and cells[0].lower() in ("label", "labels"):
        return True
    others = [row for row in rows[index + 1 :] if row != cells]
    if len(known) == 1 and any(cell in row for cell in cells if names.role(cell) for row in others):
        return False  # the word is a class
    if width == 1 and cells in rows[index + 1 :] and not all(NUMBER.fullmatch(row[0]) for row in others):
        return False
    rows_above = any(len(row) >= width and not row[0].startswith("#") for row in rows[:index])
    return len(known) > 1 or not rows_above or _words_over_numbers(cells, others)


def _words_over_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether a line has a word above a column of numbers, as a header would."""

    def numeric(column: int) -> bool:
        values = [row[column] for row in below if row[column:] and row[column] and row != cells]
        return bool(values) and all(
            NUMBER.fullmatch(value) or re.match(r"\w*\(?\[", value) for value in values
        )

    def is_word(cell: str) -> bool:
        return (
            not NUMBER.fullmatch(cell)
            and not re.match(r"\w*\(?\[", cell)
            and cell.upper() not in ("NA", "N/A", "?")
        )

    return any(is_word(cell) and numeric(index) for index, cell in enumerate(cells))


def _numbers_over_fractions(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether a line is a header of class numbers, as pandas writes above probabilities."""
    if len(cells) < 2 or not all(cell.isdecimal() for cell in cells) or len(set(cells)) < len(cells):
        return False
    if len(cells) > 2 and cells == [str(number) for number in range(len(cells))]:
        return True
    values = list(chain(*below))
    fractions = sum(bool(re.search(r"\d[.,]\d|e-", value)) for value in values)
    if cells == ["0", "1"]:
        return bool(below) and all(re.search(r"\d[.,]\d|e-", row[0]) for row in below if row != cells)
    return fractions * 2 > len(values) and all(re.match(r"0|1([.,]0*)?$|\d.*e-", value) for value in values)


def _titles_over_sentences(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether a line has only single words, above a column that mostly holds several."""
    if not below or not all(map(_TITLE.fullmatch, cells)):
        return False
    return any(
        sum(" " in "".join(row[column : column + 1]) for row in below) * 2 > len(below)
        for column in range(len(cells))
    )


def header(sample: list[Line], hints: HeaderHints) -> tuple[int, list[str] | None]:
    """Return how many lines precede the data, and the column titles if there are any."""
    if _lacks_row_names(sample[0][1], [cells for _, cells in sample[1:]]):
        return 1, ["", *sample[0][1]]
    rows = [trimmed(cells) for _, cells in sample]
    width = max(Counter(map(len, rows)).most_common(), key=lambda pair: (pair[1], pair[0]))[0]
    for index, cells in enumerate(rows[:20]):
        if _is_named_header(rows, index, width) or (len(cells) >= width and hints.name_a_cell(cells)):
            return index + 1, cells
        if len(cells) >= width and all(map(NUMBER.fullmatch, cells)):
            break
    first = next(index for index, cells in enumerate(rows) if len(cells) >= width)
    cells, below = rows[first], rows[first + 1 :]
    if not cells[0] or _words_over_numbers(cells, below) or _numbers_over_fractions(cells, below):
        return first + 1, [cells[0].lstrip("# "), *cells[1:]]
    # Asking for a column by its number, as "column 1", says that the table has no header.
    is_untitled = any(map(names.is_untitled, hints.titles))
    if hints.holds_text and not is_untitled and _titles_over_sentences(cells, below):
        return first + 1, cells
    return first, None
