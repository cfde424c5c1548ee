"""Finding where a table starts among a file's lines, and whether it has a header.

`names.role` tells whether a cell is a usual column name, such as `id` or `label`.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain

from distgini.core.column_types import comparable_title
from distgini.data.schema import names

Line = tuple[int, list[str]]  # its number from 1, and its cells

NUMBER = re.compile(
    r"""
    [-+−]?
    (
        (
            \d{1,3}(,\d{3})+(\.\d*)?    # 1,234.5
          | \d{1,3}(\.\d{3})+(,\d*)?    # 1.234,5
          | \d+([.,]\d*)?               # 1234.5 or 1234,5
          | [.,]\d+                     # .5 or ,5
        )
        (e[-+]?\d+)?\s*%?
      | nan | inf | infinity
    )
    """,
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
SAMPLE_LINES = 200
BLANKS = " \t\r\n\xa0\u200b\ufeff"  # these are stripped from both ends of a cell
ONE_WORD = re.compile(r"[^\W\d][\w-]*")
_LIST_START = re.compile(r"\w*\(?\[")  # as in [0.1, 0.9] or array([0.1, 0.9])
_FRACTION = re.compile(r"\d[.,]\d|e-")
_PROBABILITY_START = re.compile(r"0|1([.,]0*)?$|\d.*e-")
_HEADER_LINES = 20  # a header is looked for among so many


@dataclass(frozen=True)
class HeaderHints:
    """What is known about a table beforehand, and helps to tell its header from its rows."""

    titles: tuple[str, ...] = ()  # column names that the user or the model gave
    holds_text: bool = False
    holds_features: bool = False  # its columns go to a model, so the text of their numbers is not needed
    feature_titles: tuple[str, ...] = ()  # those columns, if they are not all that have no usual name
    text_titles: tuple[str, ...] = ()  # the columns whose text is needed all the same
    only_start: bool = False  # the first rows are enough

    def name_a_cell(self, cells: list[str]) -> bool:
        """Return whether one of the cells is one of the known titles, in any letter case."""
        return bool({title.lower() for title in self.titles} & {cell.strip().lower() for cell in cells})

    def features_among(self, titles: list[str]) -> set[str]:
        """Return the columns that may be parsed as numbers at once, without keeping their text."""
        if not self.holds_features:
            return set()
        features = set(map(comparable_title, self.feature_titles))
        texts = set(map(comparable_title, self.text_titles))
        return {
            title
            for title in titles
            if title and not names.role(title) and comparable_title(title) not in texts
            if not features or comparable_title(title) in features
        }


NO_HINTS = HeaderHints()


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a line."""
    while not cells[-1]:
        cells = cells[:-1]
    return cells


def _lacks_row_names(first: list[str], below: list[list[str]]) -> bool:
    """Return whether the header is one cell short, because R's write.table gave row names no title."""
    if not below or any(len(row) != len(first) + 1 for row in below):
        return False
    if not any(row[-1] for row in below):
        return False  # The lines only end in a delimiter.
    if len({row[0] for row in below}) < len(below):
        return False  # Row names never repeat.
    if any(re.search(r"\d\.\d", cell) for cell in first):
        return False  # The first line is data.
    if all(row[-2] in ("0", "1") and row[-1].isdigit() and not row[0].isdigit() for row in below):
        return False  # A decimal comma has split the last cell, as in 0,75.
    is_caption = len(first) == 1 and not names.role(first[0])
    has_header_below = any(map(names.role, below[0]))
    return not (is_caption or has_header_below)


def _is_named_header(rows: list[list[str]], index: int, width: int) -> bool:
    """Return whether a line has known column names, and the lines around it do not show it to be data."""
    cells = rows[index]
    known_names = [cell for cell in cells if names.role(cell)]
    is_comment = cells[0].startswith("#")
    is_caption = len(cells) == 1 and width > 1
    if not known_names or is_comment or is_caption:
        return False
    if any(re.fullmatch(r"-?\d*\.\d+", cell) for cell in cells):
        return False  # A title is no decimal number.
    if width == 1 and len(known_names) == 1 and cells[0].lower() in ("label", "labels"):
        return True

    below = [row for row in rows[index + 1 :] if row != cells]
    if len(known_names) == 1 and any(known_names[0] in row for row in below):
        return False  # The word comes again, so it is a class.
    is_repeated = cells in rows[index + 1 :]
    if width == 1 and is_repeated and not all(NUMBER.fullmatch(row[0]) for row in below):
        return False  # It is one of a column of words.
    # Below lines that could be rows, one known name is too little evidence.
    has_rows_above = any(len(row) >= width and not row[0].startswith("#") for row in rows[:index])
    return len(known_names) > 1 or not has_rows_above or _words_over_numbers(cells, below)


def _is_number_or_list(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _LIST_START.match(cell))


def _words_over_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether a line has a word above a column of numbers, as a header would."""
    for column, cell in enumerate(cells):
        if _is_number_or_list(cell) or cell.upper() in ("NA", "N/A", "?"):
            continue
        values = [row[column] for row in below if column < len(row) and row[column] and row != cells]
        if values and all(map(_is_number_or_list, values)):
            return True
    return False


def _numbers_over_fractions(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether a line is a header of class numbers, as pandas writes above probabilities."""
    if len(cells) < 2 or not all(cell.isdecimal() for cell in cells) or len(set(cells)) < len(cells):
        return False
    if cells == ["0", "1"]:  # this may as well be a row of probabilities
        return bool(below) and all(_FRACTION.search(row[0]) for row in below if row != cells)
    if cells == [str(number) for number in range(len(cells))]:
        return True
    values = list(chain(*below))
    n_fractions = sum(bool(_FRACTION.search(value)) for value in values)
    return n_fractions * 2 > len(values) and all(map(_PROBABILITY_START.match, values))


def _titles_over_sentences(cells: list[str], below: list[list[str]]) -> bool:
    """Return whether a line has only single words, above a column that mostly holds several."""
    if not all(map(ONE_WORD.fullmatch, cells)):
        return False
    for column in range(len(cells)):
        n_sentences = sum(column < len(row) and " " in row[column] for row in below)
        if n_sentences * 2 > len(below):
            return True
    return False


def _usual_width(rows: list[list[str]]) -> int:
    """Return the commonest number of cells in a line. A tie goes to the wider."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def header(sample: list[Line], hints: HeaderHints) -> tuple[int, list[str] | None]:
    """Return how many of a file's first lines precede the data, and the column titles if there are any."""
    lines = [cells for _, cells in sample]
    if _lacks_row_names(lines[0], lines[1:]):
        return 1, ["", *lines[0]]

    # Look for a line with known names, until a whole line of numbers shows that the data have begun.
    rows = [trimmed(cells) for cells in lines]
    width = _usual_width(rows)
    for index, cells in enumerate(rows[:_HEADER_LINES]):
        is_full = len(cells) >= width
        if _is_named_header(rows, index, width) or (is_full and hints.name_a_cell(cells)):
            return index + 1, cells
        if is_full and all(map(NUMBER.fullmatch, cells)):
            break

    # Otherwise the table starts at the first full line, which is a header if it is unlike those below.
    first = next(index for index, cells in enumerate(rows) if len(cells) >= width)
    cells, below = rows[first], rows[first + 1 :]
    has_untitled_index = not cells[0]  # as pandas writes it
    if has_untitled_index or _words_over_numbers(cells, below) or _numbers_over_fractions(cells, below):
        return first + 1, [cells[0].lstrip("# "), *cells[1:]]  # NumPy writes a header as a comment
    # Asking for a column by its number, as "column 1", says that the table has no header.
    is_untitled = any(map(names.is_untitled, hints.titles))
    if hints.holds_text and not is_untitled and _titles_over_sentences(cells, below):
        return first + 1, cells
    return first, None
