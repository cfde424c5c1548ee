"""Deciding which column of a file is the id, which the data and which the label.

Names suggest, the content decides, and the user overrules both.

A column's `role` is what its name suggests, or "" for an unknown name. It is *plain* if each entry is one
number or text. Once its use is decided it is *claimed*, and later guesses pass it over. A *split* is the part
of a name such as x_test that says which rows it holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from distgini.core.column_types import ColumnHint, ColumnType
from distgini.core.errors import InputError, format_list
from distgini.data.arrays import Array
from distgini.data.formats.table import TextColumn
from distgini.data.schema import data_columns, multi_label_columns, names, output_columns
from distgini.data.schema.column import Column
from distgini.data.schema.column_types import choose_types
from distgini.data.schema.unclaimed import UnclaimedColumns
from distgini.tasks.classes import SEVERAL_LABELS

# What a file is read as. "inputs" are images or numbers, "records" are the named inputs of a model that has
# several, and "frame" is the columns of a data frame.
Content = Literal["outputs", "features", "inputs", "text", "records", "frame", "labels"]
NONE = "none"  # as a column's name: there is no such column


@dataclass(frozen=True)
class ColumnChoices:
    """The columns that the user or the model has named. The id and label apply to each file that has them."""

    id: str | None = None
    label: str | None = None
    data: tuple[str, ...] = ()  # the outputs, the texts, or the fields of a record
    allows_missing: bool = False  # the model takes missing values
    lists_files: bool = False  # the model takes files, so a column of paths wins over columns of numbers
    only_start: bool = False  # the first rows of a text table are enough, since it is only being tried
    is_multi_label: bool = False  # a row may have any number of classes
    label_classes: tuple[str, ...] = ()  # those, if they are known, so that a column for each can be found
    takes_sparse: bool = False  # the model gets a sparse matrix as one
    hints: tuple[ColumnHint, ...] = ()  # what a model of data frames knows about its columns
    classes: tuple[str, ...] = ()  # to look for, if saved outputs are a language model's answers
    task: str = ""  # "detection" or "entities", whose files have readers of their own

    def __post_init__(self) -> None:
        object.__setattr__(self, "label_classes", tuple(self.label_classes))
        object.__setattr__(self, "hints", tuple(map(ColumnHint.from_json, self.hints)))  # JSON has lists
        object.__setattr__(self, "classes", tuple(self.classes))

    @property
    def titles(self) -> tuple[str, ...]:
        """Every column name that was given."""
        return tuple(name for name in (self.id, self.label, *self.data) if name and name != NONE)


NO_CHOICES = ColumnChoices()


@dataclass(frozen=True)
class FileSchema:
    """How a file is read: the names of the columns in each role."""

    content: Content
    data: tuple[str, ...]
    id: str | None = None
    label: str | None = None
    index: str | None = None  # a count of the rows, which is no id
    left_out: tuple[str, ...] = ()
    class_names: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    lists_files: bool = False  # the data column holds paths, and the rows are those files
    label_flags: tuple[str, ...] = ()  # in place of `label`: a column of 0 and 1 for each class
    types: tuple[ColumnType, ...] = ()  # of each of `data`, for a model of data frames

    def __post_init__(self) -> None:
        object.__setattr__(self, "types", tuple(map(ColumnType.from_json, self.types)))  # JSON has lists

    def __str__(self) -> str:
        def quoted(titles: Sequence[str]) -> str:
            return format_list(map(repr, titles), 6)

        parts = []
        if self.id is not None:
            parts.append(f"ids from {self.id!r}")
        if any(self.data):
            parts.append(f"{self.content} from {quoted(self.data)}")
        if self.label:
            parts.append(f"labels from {self.label!r}")
        if self.label_flags:
            parts.append(f"labels from {quoted(self.label_flags)}")
        if self.left_out:
            parts.append(f"other columns: {format_list(self.left_out, 6)}")
        return "; ".join(parts)

    def summary(self) -> dict[str, Any]:
        return {
            "id": self.id,
            self.content: list(self.data),
            "label": self.label,
            "left_out": list(self.left_out),
        }


def _guess_data(columns: UnclaimedColumns, content: Content, choices: ColumnChoices) -> Sequence[Column]:
    """Return the columns that hold this kind of content. The result is empty if there are none."""
    if content == "outputs":
        find = multi_label_columns.find_outputs if choices.is_multi_label else output_columns.find
        return find(columns.file, list(columns.values()))
    if content == "text":
        return [data_columns.text_column(columns)]
    if content == "frame":
        return data_columns.frame_columns(
            columns, is_id_named=choices.id is not None, is_label_named=choices.label is not None
        )
    if content == "inputs":
        return data_columns.path_column(columns, choices.lists_files) or data_columns.number_columns(columns)
    return data_columns.number_columns(columns)


def _looks_like_ids(column: Column, columns: UnclaimedColumns) -> bool:
    """Return whether a column without a usual name for ids holds them, by its place, name and values."""
    before = columns.all[: columns.all.index(column)]
    is_first = all(other.role == "index" for other in before)
    # A few repeats are a fault in the ids, and are refused later. Many show another kind of column.
    if is_first and not column.is_numeric and column.distinct_share > 0.9:
        return True
    has_telling_name = names.ends_in_id(column.name) or (column.role == "data" and not column.is_numeric)
    if has_telling_name:
        return column.distinct_share == 1
    return is_first and column.distinct_share == 1 and len(column.words) > 2


def _guess_id(columns: UnclaimedColumns, split: str = "", classes: Sequence[str] = ()) -> Column | None:
    """Guess the id column: by its name, as a first column of distinct values, or as a shuffled index."""
    named = columns.first_with_role("id", split)
    if named:
        return named
    candidates = [column for column in columns.values() if column.is_plain and not column.is_fractional]
    for column in candidates:
        if column.role not in ("", "data"):
            continue
        holds_classes = classes and set(column.words) <= set(classes)
        if not holds_classes and _looks_like_ids(column, columns):
            return column
    for column in candidates:
        is_distinct_index = column.role == "index" and column.distinct_share == 1 and all(column.words)
        if is_distinct_index and not column.is_count:
            return column
    return None


def _guess_label(columns: UnclaimedColumns, split: str | None) -> Column | None:
    """Return the column that is named like labels, unless it holds fractions, which are no classes."""
    named = columns.with_role("labels", split)
    named = [column for column in named if not (column.is_plain and column.is_fractional)]
    if len({names.split(column.name) for column in named}) > 1:  # such as y_train and y_test
        raise columns.ambiguity_error(named, "labels")
    return named[0] if named else None


def _second_of_unnamed_pair(columns: UnclaimedColumns) -> Column | None:
    """Return the labels of a file that np.savez(path, x, y) wrote."""
    if [column.name for column in columns.all] != ["arr_0", "arr_1"]:
        return None
    second = columns.get("arr_1")
    return second if second and second.is_plain else None


def _build_schema(
    columns: UnclaimedColumns,
    content: Content,
    data: Sequence[Column],
    id_name: str | None,
    class_names: tuple[str, ...],
    label_name: str | None = None,
    lists_files: bool = False,
) -> FileSchema:
    """Build the schema, and list the columns that nothing has claimed as left out."""
    counts = (column for column in columns.with_role("index") if column.is_plain and column.is_count)
    index_name = columns.claim(next(counts, None))
    left_out = [repr(name) for name in columns if names.role(name) not in ("attack", "source")]
    first_array = columns.all[0].array
    if isinstance(first_array, TextColumn):
        left_out += first_array.table.skipped
    return FileSchema(
        content=content,
        data=tuple(column.name for column in data),
        id=id_name,
        label=label_name,
        index=index_name,
        left_out=tuple(left_out),
        class_names=class_names,
        columns=tuple(column.name for column in columns.all),
        lists_files=lists_files,
    )


def _no_data_error(columns: UnclaimedColumns) -> InputError:
    is_one_line = all(names.is_untitled(column.name) and column.array.shape == (1,) for column in columns.all)
    if is_one_line:
        return InputError(f"{columns.file}: has a header but no rows.")
    return InputError(
        f"{columns.file}: has no array of numbers or images to read. It holds {columns.inventory}."
    )


def _width(outputs: Sequence[Column]) -> int:
    return len(outputs) if outputs[0].is_plain else outputs[0].array.shape[-1]


def _claim_flags(columns: UnclaimedColumns, classes: Sequence[str]) -> tuple[str, ...]:
    """Claim a column of 0 and 1 for each class, if the file has them all."""
    flags = multi_label_columns.find_flags_of_classes(list(columns.values()), classes)
    for column in flags:
        columns.claim(column)
    return tuple(column.name for column in flags)


def infer_schema(
    file: object, arrays: dict[str, Array], content: Content, key: str, choices: ColumnChoices
) -> FileSchema:
    """Decide how a file of a pool is read. `key` is the array that the user named as PATH::KEY."""
    # The id and the label that the user has named come first, so that they cannot be taken for data.
    columns = UnclaimedColumns(file, arrays)
    id_name = columns.claim(columns.named(choices.id))
    label_name = columns.claim(columns.named(choices.label))
    has_rows = any(array.shape[0] for array in arrays.values())
    if not has_rows:
        return FileSchema(content, tuple(arrays)[:1])

    # A column of 0 and 1 for each class would be taken for a model's inputs.
    may_have_flags = choices.is_multi_label and label_name is None and choices.label != NONE
    flags = _claim_flags(columns, choices.label_classes) if may_have_flags and content != "outputs" else ()

    # Next comes the data.
    patterns = (key,) if key else choices.data
    if content == "frame" and patterns and not key:
        data: Sequence[Column] = data_columns.named_frame_columns(columns, patterns, choices.hints)
    else:
        data = columns.matching(patterns) if patterns else _guess_data(columns, content, choices)
    if not data:
        raise _no_data_error(columns)
    lists_files = False
    if content == "inputs" and len(data) == 1:
        is_named_as_paths = choices.lists_files and bool(choices.data)
        lists_files = data[0].holds_image_paths or is_named_as_paths
    class_names: tuple[str, ...] = ()
    if content == "outputs":
        data, class_names = output_columns.with_classes(data)
    for column in data:
        columns.pop(column.name, None)  # a column of paths may have been claimed as the id

    if may_have_flags and content == "outputs":
        numbered = tuple(map(str, range(_width(data))))
        flags = _claim_flags(columns, class_names or choices.label_classes) or _claim_flags(columns, numbered)

    # The label and the id are guessed among the rest. Those of x_test must be of the test split too.
    split = names.split(data[0].name) if len(data) == 1 else ""
    if label_name is None and choices.label != NONE and not flags:
        label_name = columns.claim(_guess_label(columns, split) or _second_of_unnamed_pair(columns))
    if id_name is None and choices.id != NONE:
        guess = _guess_id(columns, split, class_names)
        if guess and (guess.role == "id" or guess.array.shape[0] == data[0].array.shape[0]):
            id_name = columns.claim(guess)
        elif lists_files:
            id_name = data[0].name
    schema = _build_schema(columns, content, data, id_name, class_names, label_name, lists_files)
    schema = replace(schema, label_flags=flags)
    return replace(schema, types=choose_types(data, choices.hints)) if content == "frame" else schema


def _claim_callers_index(columns: UnclaimedColumns) -> str | None:
    return columns.claim(columns.get(names.FRAME_INDEX) or columns.get(names.SERIES_INDEX))


def infer_key_schema(file: object, arrays: dict[str, Array], choices: ColumnChoices) -> FileSchema:
    """Decide which columns of a table beside the pool, such as metadata, are its ids and its index."""
    columns = UnclaimedColumns(file, arrays)
    index_name = _claim_callers_index(columns)
    id_column = columns.named(choices.id)
    if index_name is not None:  # a caller's table, which has its ids before its index if it has any
        is_first = columns.all[0].name == index_name
        return FileSchema("frame", (), id=None if is_first else columns.all[0].name, index=index_name)
    column = id_column or _guess_id(columns) or columns.first_with_role("index")
    if column and column.role == "index" and not id_column:
        return FileSchema("frame", (), index=column.name)
    return FileSchema("frame", (), id=column.name if column else None)


def _are_one_hot(columns: Sequence[Column]) -> bool:
    """Return whether plain columns are one for each class. Two numbers may also be an id and a label."""
    if not all(column.is_numeric for column in columns):
        return False
    return len(columns) > 2 or bool(np.all(sum(column.values for column in columns) == 1))


def _unnamed_labels(columns: UnclaimedColumns, has_id: bool) -> list[Column]:
    """Choose labels that no title marks: the one column left, one-hot columns, or the second of two."""
    rest = [column for column in columns.values() if column.role not in ("index", "prediction", "other")]
    if len(rest) == 1:
        return rest
    if rest and all(column.is_plain for column in rest):
        if _are_one_hot(rest):
            return rest
        if len(rest) == 2 and not has_id:
            return rest[1:]
    if len(rest) > 1 and all(column.is_numeric and np.isin(column.values, (0, 1)).all() for column in rest):
        raise InputError(f"{columns.file}: has 1 in several columns of a row. {SEVERAL_LABELS}")
    raise InputError(
        f"{columns.file}: has no column named `label`. "
        f"Name one with --label-column. It holds {columns.inventory}."
    )


def _first_of_pair(columns: UnclaimedColumns, labels: Column) -> Column | None:
    """Return the first of a file's two columns, if it can be taken for the ids of the labels beside it."""
    first = columns.all[0]
    if len(columns.all) != 2 or first.name not in columns:
        return None
    if not first.is_plain or first.role not in ("", "data"):
        return None
    # Numbers beside a column that is named as the labels may be anything, so they must look like ids.
    if first.is_numeric and labels.role == "labels":
        return None
    return first


def infer_label_schema(
    file: object, arrays: dict[str, Array], key: str, choices: ColumnChoices
) -> FileSchema:
    """Decide how a file of labels is read. The labels are the schema's `data`."""
    columns = UnclaimedColumns(file, arrays)
    index_name = _claim_callers_index(columns)
    may_guess_id = choices.id != NONE
    id_name = columns.claim(columns.named(choices.id))
    named_like_ids = [
        column
        for column in columns.with_role("id")
        if not (choices.is_multi_label and column.name != "id" and multi_label_columns.is_flag(column))
    ]
    if id_name is None and may_guess_id and named_like_ids:
        id_name = columns.claim(named_like_ids[0])

    flags = []
    if choices.is_multi_label and not columns.named(choices.label):
        flags = multi_label_columns.find_labels(list(columns.values()), choices.label_classes)
    if key:
        data = columns.matching([key])
    elif flags:
        data = flags
    else:
        chosen = columns.named(choices.label) if choices.label else None
        named = chosen or _guess_label(columns, split=None)
        data = [named] if named else _unnamed_labels(columns, has_id=id_name is not None)
    for column in data:
        columns.claim(column)

    if id_name is None and may_guess_id:
        id_name = columns.claim(_first_of_pair(columns, data[0]) or _guess_id(columns))
    ordered, class_names = output_columns.with_classes(data)
    if flags and flags == multi_label_columns.find_flags_of_classes(flags, choices.label_classes):
        ordered, class_names = flags, ()  # they are in the order of the classes already
    schema = _build_schema(columns, "labels", ordered, id_name, class_names)
    return replace(schema, index=index_name or schema.index)
