"""Splitting a CSV file or a spreadsheet into lines of cells, however a person or a tool saved it."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from distgini.core import limits, text
from distgini.core.errors import InputError
from distgini.data.formats.table_layout import BLANKS, NUMBER, ONE_WORD, SAMPLE_LINES, HeaderHints, Line
from distgini.data.schema import names
from distgini.storage.location import File

START_BYTES = 1 << 18  # so much at least is read where only a file's start is wanted
_NO_DELIMITER = "\x1f"  # a control character that no table holds, so that each line is one cell
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
# A Markdown code block. The groups are the blank lines before it, and what lies between its fences.
_CODE_FENCE = re.compile(
    r"\A(\s*)(?:`{3,}|~{3,})[\w-]*[ \t]*(?=[\r\n])(.*?)(?:(?<=[\r\n])[ \t]*(?:`{3,}|~{3,})\s*)?\Z", re.DOTALL
)


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)


def _sheet_lines(file: File) -> Iterator[Line]:
    """Return the lines of a spreadsheet's first sheet that is not empty."""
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
    """Split text into lines of cells, lazily. Without `quotes`, a quotation mark is a plain character."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.ROW_BYTES))
    lines: Iterable[str] = (match[0] for match in _LINE.finditer(content))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(
        lines,
        delimiter=delimiter,
        skipinitialspace=True,
        strict=strict,
        quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
    )
    return ((reader.line_num, cells) for cells in reader)


def _sample(content: str, delimiter: str) -> list[list[str]]:
    """Return the first lines that are not blank, split at a delimiter."""
    lines = islice(_split(content, delimiter), SAMPLE_LINES)
    return [cells for _, cells in lines if "".join(cells).strip()]


def _spaces_separate(content: str, sample: list[list[str]]) -> bool:
    """Return whether spaces are the delimiter, and not part of sentences."""
    # NumPy writes only numbers, and R puts its words in quotation marks, which count as numbers here.
    unquoted = re.sub(r'"[^"\r\n]*"', "0", content[: 1 << 16])
    lines = unquoted.splitlines()[1:SAMPLE_LINES]  # the first may be a header
    whole_lines = lines[:-1] or lines  # the last may be cut off
    if all(NUMBER.fullmatch(cell) for line in whole_lines for cell in line.split()):
        return True
    # Or else each line is a name followed by decimal numbers.
    return all("." in cells[-1] and all(map(NUMBER.fullmatch, cells[1:])) for cells in sample[1:])


def _is_one_column(by_commas: list[list[str]], hints: HeaderHints) -> bool:
    """Return whether a lone title shows that the commas below it are part of sentences or numbers."""
    [title], *rows = by_commas
    # The role is what a usual column name stands for: "text" for `sentence`, "outputs" for `probs`.
    role = names.role(title)
    if role == "text":
        return True
    if hints.holds_text and (ONE_WORD.fullmatch(title) or hints.name_a_cell([title])):
        return True
    lines = (",".join(cells) for cells in rows)
    return role == "outputs" and all(NUMBER.fullmatch(line) or line.startswith("[") for line in lines)


def _delimiter(content: str, hints: HeaderHints) -> str:
    """Guess the delimiter from the header if that has known names, and else from the first lines."""
    by_commas = _sample(content, ",")
    first_line = by_commas[0] if by_commas else []
    if len(first_line) == 1:
        if _is_one_column(by_commas, hints):
            return _NO_DELIMITER
    elif any(map(names.role, first_line)) and not re.search(r"[\t;|]", "".join(first_line)):
        return ","
    # A comma may be a decimal mark, so a tab, semicolon or bar wins if it is on most lines.
    for delimiter in ("\t", ";", "|", ",", " "):
        rows = _sample(content, delimiter)
        n_split = sum(len(cells) > 1 for cells in rows)
        is_on_most_lines = n_split * 2 >= max(len(rows), 1)
        if is_on_most_lines and (delimiter != " " or _spaces_separate(content, rows)):
            return delimiter
    return _NO_DELIMITER


def _has_stray_quotes(content: str, delimiter: str) -> bool:
    if '"' not in content:
        return False
    try:
        for _ in _split(content, delimiter, strict=True):
            pass
    except csv.Error:
        return True
    return False


def _split_checking_quotes(file: File, content: str, delimiter: str) -> Iterator[Line]:
    """Split into cells, but refuse a stray quotation mark that would swallow the lines after it."""
    if not _has_stray_quotes(content, delimiter):
        return _split(content, delimiter)
    if delimiter in ("\t", _NO_DELIMITER):  # such files are often written without any quoting
        return _split(content, delimiter, quotes=False)
    for number, cells in _split(content, delimiter):
        n_breaks = sum(len(cell.splitlines()) - 1 for cell in cells if cell)
        if n_breaks:
            raise InputError(
                f"{file}: a quotation mark near line {number - n_breaks} is never closed. Close or remove it."
            )
    return _split(content, delimiter)


def _read_start(file: File) -> bytes:
    """Return some whole lines from a file's start, which are more than a sample unless the file ends."""
    size = START_BYTES
    while size < file.size:
        start = file.location.read(size)
        start = start[: start.rfind(b"\n") + 1]
        is_cut_cleanly = b"\0" not in start and start.count(b'"') % 2 == 0  # UTF-16 has zeros
        if is_cut_cleanly and start.count(b"\n") > 2 * SAMPLE_LINES:
            return start
        size *= 3
    return file.location.read()


def _text_lines(file: File, hints: HeaderHints) -> tuple[Iterator[Line], str]:
    limits.check(file, file.size, limits.UNPACKED_BYTES, "bytes of text", "Save it as Parquet.")
    content = text.decode(_read_start(file) if hints.only_start else file.location.read(), file)
    if fenced := _CODE_FENCE.match(content):  # the table was pasted from Markdown
        content = fenced[1] + fenced[2]
    if declared := re.match(r'"?sep=(.)"?[\r\n]', content):  # Excel's first line, such as sep=;
        delimiter = declared[1]
        return islice(_split_checking_quotes(file, content, delimiter), 1, None), delimiter
    delimiter = _delimiter(content, hints)
    return _split_checking_quotes(file, content, delimiter), delimiter


def is_spreadsheet(file: File) -> bool:
    return file.location.read(4) == b"PK\x03\x04"


def read_lines(file: File, hints: HeaderHints) -> tuple[Iterator[Line], str]:
    """Return the lines that are not empty, split into cells, and their delimiter. A spreadsheet has none."""
    if is_spreadsheet(file):
        lines, delimiter = _sheet_lines(file), ""
    else:
        lines, delimiter = _text_lines(file, hints)
    stripped = ((number, [cell.strip(BLANKS) for cell in cells]) for number, cells in lines)
    return ((number, cells) for number, cells in stripped if any(cells)), delimiter
