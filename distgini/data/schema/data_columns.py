"""Which of a file's columns hold its data, when the user has not named them.

`columns` are those that have not been claimed as the id or the label. A column's `role` is what its title
suggests, or "" for an unknown title. It is *plain* if each entry is one number or text, and a *tensor* if
each entry is a whole array or image.
"""

from collections.abc import Sequence

from distgini.core.column_types import ColumnHint, comparable_title
from distgini.core.errors import InputError, did_you_mean, format_list
from distgini.data.schema import names
from distgini.data.schema.column import Column
from distgini.data.schema.unclaimed import UnclaimedColumns

_FEWEST_PIXELS = 64  # a table with this many columns of numbers holds its images itself


def _may_be_input(column: Column) -> bool:
    # Fractions are no classes, so a column named `y` that holds them is a coordinate or the like.
    if column.role == "labels":
        return column.is_plain and column.is_fractional
    return column.role not in names.NOT_DATA_ROLES


def _is_like_id(column: Column) -> bool:
    return names.ends_in_id(column.name) and column.distinct_share == 1


def number_columns(columns: UnclaimedColumns) -> list[Column]:
    """Choose the columns that a model of images or numbers takes: one tensor, or all numeric columns."""
    candidates = [column for column in columns.values() if _may_be_input(column)]
    tensors = [column for column in candidates if column.is_tensor]
    if tensors:
        likely = [column for column in tensors if column.role == "data"] or tensors
        if len(likely) > 1:
            raise columns.ambiguity_error(likely, "inputs")
        return likely
    numeric = [column for column in candidates if column.is_numeric and not _is_like_id(column)]
    if len(numeric) == 1:
        raise InputError(
            f"{columns.file}: holds one number per row, which looks like labels rather than a model's "
            "inputs. Pass labels with --truth, and keep them out of the inputs' folder."
        )
    are_equally_long = len({column.array.shape for column in numeric}) == 1
    return numeric if are_equally_long else []


def path_column(columns: UnclaimedColumns, takes_files: bool) -> list[Column]:
    """Choose a column of image paths, unless the table holds the model's inputs itself."""
    n_numeric = sum(
        column.is_numeric and column.role not in names.NOT_DATA_ROLES for column in columns.values()
    )
    fewest_inputs = _FEWEST_PIXELS if takes_files else 2
    if any(column.is_tensor for column in columns.values()) or n_numeric >= fewest_inputs:
        return []
    # The paths may be the ids as well, so claimed columns are searched too.
    paths = [column for column in columns.all if column.holds_image_paths]
    well_named = [column for column in paths if {"image", "img", "path"} & set(names.words(column.name))]
    likely = well_named or paths
    if len(likely) > 1:
        raise columns.ambiguity_error(likely, "images")
    return likely


def frame_columns(columns: UnclaimedColumns, is_id_named: bool, is_label_named: bool) -> list[Column]:
    """Choose the columns for a model that does not name its own: all but an id, a label and an index."""
    roles = ["index"]
    if not is_id_named:  # one that the user has named is claimed already
        roles.append("id")
    if not is_label_named:
        roles.append("labels")
    left_out = {column.name for column in map(columns.first_with_role, roles) if column}
    return [column for column in columns.values() if column.name not in left_out]


def named_frame_columns(
    columns: UnclaimedColumns, titles: Sequence[str], hints: Sequence[ColumnHint]
) -> list[Column]:
    """Find the columns that a model names. One of them may be the id too, and one that it drops may lack."""
    by_title = {comparable_title(column.name): column for column in columns.all}
    by_exact_title = {column.name: column for column in columns.all}
    unused = {hint.title for hint in hints if not hint.is_used}
    found = []
    for title in titles:
        column = by_exact_title.get(title) or by_title.get(comparable_title(title))
        if column:
            found.append(column)
        elif title not in unused:
            present = [name for name in by_exact_title if not name.startswith("distgini_")]
            raise InputError(
                f"{columns.file}: has no {title!r}, a column that the model was fitted to."
                f"{did_you_mean(title, set(present) - set(titles))} It has {format_list(present)}."
            )
    return found


def text_column(columns: UnclaimedColumns) -> Column:
    """Choose the column that a text model takes: one named `text`, or else the only one with sentences."""
    texts = [column for column in columns.values() if column.is_plain and not column.is_numeric]
    named = columns.first_with_role("text")
    if named:
        return named
    candidates = [
        column for column in texts if column.role in ("", "data") and not names.ends_in_id(column.name)
    ]
    with_sentences = [column for column in candidates if any(" " in cell for cell in column.words)]
    likely = with_sentences or candidates
    if len(likely) != 1:
        raise InputError(
            f"{columns.file}: has no column named `text`. Name one with --text-column, or two for pairs. "
            f"It holds {columns.inventory}."
        )
    return likely[0]
