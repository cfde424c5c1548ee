"""Deciding the type in which each column of a CSV file or a spreadsheet reaches a model of data frames.

The model's hint decides where it has one. Otherwise a column is read as pandas would read it, except that
codes such as 01234 stay text, as does NA in a column that marks its missing values by empty cells.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.column_types import (
    BOOLEAN,
    INTEGER,
    MISSING_CELLS,
    NUMBER,
    TEXT,
    ColumnHint,
    ColumnType,
    comparable_title,
)
from distgini.core.errors import InputError, format_list
from distgini.data.formats import arrow
from distgini.data.formats.table import TextColumn
from distgini.data.schema.column import Column

TRUE_CELLS = ("True", "TRUE", "true")
_BOOLEAN_CELLS = (*TRUE_CELLS, "False", "FALSE", "false")
_TO_OVERRULE = "To choose the types yourself, save the pool as Parquet."


def _is_among(cells: pa.Array, words: Sequence[str] | frozenset[str]) -> pa.Array:
    return pc.is_in(cells, pa.array(sorted(words), pa.string()))


def _first_non_number(column: TextColumn) -> InputError | None:
    """Return the error for the first cell that is neither a number nor missing, if there is one."""
    try:
        column.numbers().read(0, column.shape[0])
    except InputError as error:
        return error
    return None


def _are_integers(values: pa.Array) -> bool:
    if not pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(values, "-")), min_count=0).as_py():
        return False
    try:
        values.cast(pa.int64())
    except pa.ArrowInvalid:  # they are too long
        return False
    return True


def _doubt_about_zeros(title: str, integers: pa.Array) -> str:
    """Return a sentence about the first code such as 01234, or "" if there is none."""
    codes = integers.filter(pc.and_(pc.starts_with(integers, "0"), pc.not_equal(integers, "0")))
    if not len(codes):
        return ""
    return f"{title!r} is read as text, so {codes[0].as_py()} keeps its zero. {_TO_OVERRULE}"


def _type_of_numbers(title: str, values: pa.Array, has_missing: bool, hint: ColumnHint) -> ColumnType:
    """Return the type of a column of numbers. `values` are its cells that are not missing."""
    are_integers = _are_integers(values)
    if are_integers and hint.kind != NUMBER and (doubt := _doubt_about_zeros(title, values)):
        return ColumnType(TEXT, is_hashed_as_numbers=True, doubt=doubt)
    kind = INTEGER if are_integers and not has_missing else NUMBER
    return ColumnType(kind, is_hashed_as_numbers=True, is_from_model=hint.kind == NUMBER)


def _type_of_words(title: str, distinct: pa.Array, hint: ColumnHint) -> ColumnType:
    """Return the type of a column of text for which the model has no kind, from its distinct cells."""
    like_missing = set(distinct.filter(_is_among(distinct, MISSING_CELLS)).to_pylist())
    known = like_missing.intersection(hint.values_like_missing)
    words = sorted(like_missing - {""})
    if known or not words or hint.lists_values:
        return ColumnType(TEXT, tuple(sorted(known)), is_from_model=bool(known))
    if "" in like_missing:
        doubt = f"{format_list(words)} in {title!r} is read as text, since empty cells mark what is missing."
        return ColumnType(TEXT, tuple(words), doubt=f"{doubt} {_TO_OVERRULE}")
    doubt = f"{format_list(words)} in {title!r} is read as a missing value, as pandas reads it."
    return ColumnType(TEXT, doubt=f"{doubt} {_TO_OVERRULE}")


def _type_of_trimmed_cells(column: TextColumn, hint: ColumnHint) -> ColumnType:
    if column.name in column.table.numbers:  # it has fractions, and was parsed as numbers at once
        return ColumnType(NUMBER, is_hashed_as_numbers=True, is_from_model=hint.kind == NUMBER)
    distinct = column.table.columns[column.name].unique()
    values = distinct.filter(pc.invert(_is_among(distinct, MISSING_CELLS)))
    looks_numeric = column.is_numeric()
    stray_word = _first_non_number(column) if looks_numeric and not _are_integers(values) else None
    are_numbers = looks_numeric and stray_word is None

    if hint.kind == TEXT:
        kept = distinct.filter(_is_among(distinct, hint.values_like_missing)).to_pylist()
        may_know_numbers = not hint.lists_values and _are_integers(values)
        doubt = _doubt_about_zeros(column.name, values) if may_know_numbers else ""
        return ColumnType(TEXT, tuple(sorted(kept)), are_numbers, hint.is_from_model, doubt)
    if are_numbers:
        return _type_of_numbers(column.name, values, len(values) < len(distinct), hint)
    if stray_word and hint.kind == NUMBER:
        raise stray_word
    if stray_word:
        place = str(stray_word).removeprefix(f"{column.file}: ")
        return ColumnType(TEXT, doubt=f"{place} So the whole column is read as text.")
    if pc.all(_is_among(values, _BOOLEAN_CELLS)).as_py():
        return ColumnType(BOOLEAN)
    return _type_of_words(column.name, distinct, hint)


def _type_in_text(column: TextColumn, hint: ColumnHint) -> ColumnType:
    column_type = _type_of_trimmed_cells(column, hint)
    # Blanks around the titles too are the file's layout, unless the model was fitted to such titles.
    is_layout = column.table.has_padded_titles and hint.title == hint.title.strip()
    keeps_blanks = column_type.kind == TEXT and column.name in column.table.untrimmed and not is_layout
    return column_type._replace(keeps_blanks=keeps_blanks)


def _stored_type(column: Column) -> ColumnType:
    if isinstance(column.array, arrow.Column):
        return ColumnType(column.array.type_name)
    return ColumnType(TEXT if column.array.dtype.kind in "OUS" else np.dtype(column.array.dtype).name)


def _hints_for(columns: Sequence[Column], hints: Sequence[ColumnHint]) -> list[ColumnHint]:
    """Return the hint for each column: by title, or by position if the model was fitted to an array."""
    if len(hints) == len(columns) and not any(hint.title for hint in hints):
        return list(hints)
    by_title = {comparable_title(hint.title): hint for hint in hints} | {hint.title: hint for hint in hints}
    return [
        by_title.get(column.name) or by_title.get(comparable_title(column.name), ColumnHint(column.name))
        for column in columns
    ]


def hints_from_other_files(types_by_file: Sequence[Mapping[str, ColumnType]]) -> list[ColumnHint]:
    """Return a hint for each column that one file has as text, and that another file reads differently."""
    hints = []
    for title in dict.fromkeys(title for types in types_by_file for title in types):
        readings = {
            (types[title].kind, types[title].values_like_missing) for types in types_by_file if title in types
        }
        is_from_model = any(types[title].is_from_model for types in types_by_file if title in types)
        if len(readings) > 1 and not is_from_model and any(kind == TEXT for kind, _ in readings):
            values = sorted({value for _, values in readings for value in values})
            hints.append(ColumnHint(title, TEXT, tuple(values), is_from_model=False))
    return hints


def choose_types(columns: Sequence[Column], hints: Sequence[ColumnHint]) -> tuple[ColumnType, ...]:
    """Return the type of each of the columns that a model of data frames gets."""
    return tuple(
        _type_in_text(column.array, hint)
        if isinstance(column.array, TextColumn) and column.is_plain
        else _stored_type(column)
        for column, hint in zip(columns, _hints_for(columns, hints), strict=True)
    )
