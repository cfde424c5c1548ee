"""What a model knows about the columns of a table, and how each column of a CSV file is read."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

TEXT, NUMBER, INTEGER, BOOLEAN = "text", "number", "integer", "boolean"
# What pandas takes for a missing value.
MISSING_CELLS = frozenset(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"])


class ColumnHint(NamedTuple):
    """What a model knows about one of the columns that it was fitted to."""

    title: str  # empty if it was fitted to an array, whose columns go by position
    kind: str = ""  # TEXT or NUMBER, or empty if the model does not tell
    values_like_missing: tuple[str, ...] = ()  # those of MISSING_CELLS that are values to it, such as NA
    is_used: bool = True  # if not, the model drops the column, and a table may lack it
    lists_values: bool = False  # so a cell that is spelt a little differently can be corrected
    is_from_model: bool = True  # if not, it is what the pool's other files show

    @classmethod
    def from_json(cls, stored: Sequence[Any]) -> Self:
        title, kind, values, *rest = stored
        return cls(title, kind, tuple(values), *rest)


class ColumnType(NamedTuple):
    """How one column of a table is read."""

    kind: str  # TEXT, NUMBER, INTEGER or BOOLEAN in a CSV file, and the stored type in any other
    values_like_missing: tuple[str, ...] = ()  # those of MISSING_CELLS that stay text
    is_hashed_as_numbers: bool = False  # which goes by the cells alone, so that no model changes a digest
    is_from_model: bool = False
    doubt: str = ""  # a sentence for the user, if the cells could be read otherwise and nothing decides
    keeps_blanks: bool = False  # at the ends of its cells, as pandas does

    @classmethod
    def from_json(cls, stored: Sequence[Any]) -> Self:
        kind, values, *rest = stored
        return cls(kind, tuple(values), *rest)


def comparable_title(title: str) -> str:
    """Return a title without the differences that do not count. LightGBM turns spaces into underscores."""
    return title.strip().lower().replace(" ", "_")
