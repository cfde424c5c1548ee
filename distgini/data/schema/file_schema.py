"""Deciding which column of a file is the id, which the data and which the label.

Names suggest, the content decides, and the user overrules both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Literal

import numpy as np

from distgini.core.errors import InputError, did_you_mean, format_list, format_shape
from distgini.data.arrays import Array
from distgini.data.formats.table import TextColumn
from distgini.data.schema import names, output_columns
from distgini.data.schema.column import Column

Content = Literal["outputs", "features", "inputs", "text", "records", "frame", "labels"]
_FEWEST_PIXELS = 64  # a table with this many columns of numbers holds its images itself
NONE = "none"  # as a column's name: there is no such column
_NOT_DATA_ROLES = ("id", "labels", "attack", "source", "index", "prediction", "other")


@dataclass(frozen=True)
class ColumnChoices:
    """The columns that the user or the model has named. The id and label apply to each file that has them."""

    id: str | None = None
    label: str | None = None
    data: tuple[str, ...] = ()  # the outputs, the texts, or the fields of a record
    allows_missing: bool = False  # the model takes missing values
    lists_files: bool = False  # the model takes files, so a column of paths wins over columns of numbers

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

    def __str__(self) -> str:
        def quoted(titles: Sequence[str]) -> str:
            return format_list(map(repr, titles), 6)

        parts = [f"ids from {self.id!r}"] if self.id is not None else []
        parts += [f"{self.content} from {quoted(self.data)}"] if any(self.data) else []
        parts += [f"labels from {self.label!r}"] if self.label else []
        parts += [f"left out {format_list(self.left_out, 6)}"] if self.left_out else []
        return "; ".join(parts)

    def summary(self) -> dict[str, Any]:
        return {
            "id": self.id,
            self.content: list(self.data),
            "label": self.label,
            "left_out": list(self.left_out),
        }


class _Columns(dict[str, Column]):
    """A file's columns that have no role yet. Each decision removes those that it claims."""

    def __init__(self, file: object, arrays: dict[str, Array]) -> None:
        super().__init__({name: Column(name, array) for name, array in arrays.items()})
        self.file, self.all = file, list(self.values())

    @property
    def inventory(self) -> str:
        return (
            format_list(
                f"{candidate.name or 'one array'} ({format_shape(candidate.array.shape)})"
                for candidate in self.all
            )
            or "nothing"
        )

    def actual_name(self, name: str) -> str | None:
        """Return the file's spelling of a name, ignoring letter case, or None if it has no such column."""
        return (
            name
            if name in self
            else next((candidate for candidate in self if candidate.lower() == name.lower()), None)
        )

    def matching(self, patterns: Sequence[str]) -> list[Column]:
        """Return the columns that the names or glob patterns select, in the order of the patterns."""
        matched = []
        for pattern in patterns:
            exact = self.actual_name(pattern)
            if not (
                names_matched := [exact]
                if exact is not None
                else [name for name in self if fnmatchcase(name, pattern)]
            ):
                raise InputError(
                    f"{self.file}: has no {pattern!r}.{did_you_mean(pattern, self)} It holds "
                    f"{self.inventory}."
                )
            matched += names_matched
        return [self[name] for name in dict.fromkeys(matched)]

    def with_role(self, role: str, split: str | None = None) -> list[Column]:
        columns = (
            candidate
            for candidate in self.values()
            if candidate.role == role and split in (None, names.split(candidate.name))
        )
        return sorted(columns, key=lambda candidate: names.precedence(candidate.name))

    def claim(self, column: Column | None) -> str | None:
        return None if column is None else self.pop(column.name).name

    def ambiguity_error(self, candidates: Sequence[Column], what: str) -> InputError:
        held = format_list(
            f"{candidate.name} ({format_shape(candidate.array.shape)})" for candidate in candidates
        )
        return InputError(
            f"{self.file}: several arrays could be the {what}: {held}. Name one, as in "
            f"{self.file}::{candidates[0].name}"
        )


def _guess_id(columns: _Columns, split: str, classes: Sequence[str]) -> Column | None:
    """Guess the id column: by its name, as a first column of distinct values, or as a shuffled index."""
    if named := columns.with_role("id", split):
        return named[0]
    plain = [
        candidate for candidate in columns.values() if candidate.is_plain and not candidate.is_fractional
    ]
    for column in plain:
        if column.role not in ("", "data") or (classes and set(column.words) <= set(classes)):
            continue
        is_first = all(candidate.role == "index" for candidate in columns.all[: columns.all.index(column)])
        looks_named = names.ends_in_id(column.name) or (column.role == "data" and not column.is_numeric)
        # A few repeats are a fault in the ids, and are refused later. Many show another kind of column.
        if (is_first and not column.is_numeric and column.distinct_share > 0.9) or (
            (is_first or looks_named)
            and column.distinct_share == 1
            and (looks_named or len(column.words) > 2)
        ):
            return column
    indexes = (
        candidate
        for candidate in plain
        if candidate.role == "index" and candidate.distinct_share == 1 and all(candidate.words)
    )
    return next((candidate for candidate in indexes if not candidate.is_count), None)


def _guess_label(columns: _Columns, split: str | None) -> Column | None:
    named = [
        candidate
        for candidate in columns.with_role("labels", split)
        if not (candidate.is_plain and candidate.is_fractional)
    ]
    if len({names.split(candidate.name) for candidate in named}) > 1:
        raise columns.ambiguity_error(named, "labels")
    return next(iter(named), None)


def _inputs(columns: _Columns) -> list[Column]:
    """Choose the columns that a model of images or numbers takes: one tensor, or all numeric columns."""
    unclaimed = [
        candidate
        for candidate in columns.values()
        if candidate.role not in _NOT_DATA_ROLES
        or (candidate.role == "labels" and candidate.is_plain and candidate.is_fractional)
    ]
    if tensors := [candidate for candidate in unclaimed if candidate.is_tensor]:
        likely = [candidate for candidate in tensors if candidate.role == "data"] or tensors
        if len(likely) > 1:
            raise columns.ambiguity_error(likely, "inputs")
        return likely
    numeric = [
        candidate
        for candidate in unclaimed
        if candidate.is_numeric and not (names.ends_in_id(candidate.name) and candidate.distinct_share == 1)
    ]
    if len(numeric) == 1:
        raise InputError(
            f"{columns.file}: holds one number per row, which looks like labels rather than a model's "
            "inputs. Pass labels with --truth, and keep them out of the inputs' folder."
        )
    return numeric if len({candidate.array.shape for candidate in numeric}) == 1 else []


def _path_column(columns: _Columns, takes_files: bool) -> list[Column]:
    """Choose a column of image paths, unless the table holds the model's inputs itself."""
    n_numeric = sum(column.is_numeric and column.role not in _NOT_DATA_ROLES for column in columns.values())
    if any(column.is_tensor for column in columns.values()) or n_numeric >= (
        _FEWEST_PIXELS if takes_files else 2
    ):
        return []
    paths = [column for column in columns.all if column.holds_image_paths]
    if len(paths) > 1:
        paths = [
            column for column in paths if {"image", "img", "path"} & set(names.words(column.name))
        ] or paths
    if len(paths) > 1:
        raise columns.ambiguity_error(paths, "images")
    return paths


def _frame_columns(columns: _Columns, choices: ColumnChoices) -> list[Column]:
    """Choose the columns for a model that does not name its own: all but an id, a label and an index."""
    roles = {"id": choices.id is None, "labels": choices.label is None, "index": True}
    left_out = [
        column for role, is_guessed in roles.items() if is_guessed for column in columns.with_role(role)[:1]
    ]
    return [column for column in columns.values() if all(column is not other for other in left_out)]


def _texts(columns: _Columns) -> list[Column]:
    """Choose the column that a text model takes: one named `text`, or else the only one with sentences."""
    words = [candidate for candidate in columns.values() if candidate.is_plain and not candidate.is_numeric]
    unclaimed = [
        candidate
        for candidate in words
        if candidate.role in ("", "data") and not names.ends_in_id(candidate.name)
    ]
    likely = (
        columns.with_role("text")[:1]
        or [candidate for candidate in unclaimed if any(" " in word for word in candidate.words)]
        or unclaimed
    )
    if len(likely) != 1:
        raise InputError(
            f"{columns.file}: has no column named `text`. Name one with --text-column, or two for pairs. "
            f"It holds {columns.inventory}."
        )
    return likely


def _finish(columns: _Columns, content: Content, data: Sequence[Column], **roles: Any) -> FileSchema:
    """Build the schema, and list the columns that nothing has claimed as left out."""
    index = next(
        (candidate for candidate in columns.with_role("index") if candidate.is_plain and candidate.is_count),
        None,
    )
    roles["index"] = columns.claim(index)
    left_out = [repr(name) for name in columns if names.role(name) not in ("attack", "source")]
    if isinstance(first := columns.all[0].array, TextColumn):
        left_out += first.table.skipped
    titles = tuple(candidate.name for candidate in columns.all)
    return FileSchema(
        content,
        tuple(candidate.name for candidate in data),
        left_out=tuple(left_out),
        columns=titles,
        **roles,
    )


def _claim_named(columns: _Columns, name: str | None) -> str | None:
    return (
        None
        if name is None or (actual := columns.actual_name(name)) is None
        else columns.claim(columns[actual])
    )


def _open(file: object, arrays: dict[str, Array]) -> _Columns:
    if not arrays:
        raise InputError(f"{file}: has no array of numbers or images to read.")
    return _Columns(file, arrays)


def infer_schema(
    file: object, arrays: dict[str, Array], content: Content, key: str, choices: ColumnChoices
) -> FileSchema:
    """Decide how a file of a pool is read. `key` is the array that the user named as PATH::KEY."""
    columns = _open(file, arrays)
    id_column = _claim_named(columns, choices.id)
    label = _claim_named(columns, choices.label)
    if not any(array.shape[0] for array in arrays.values()):
        return FileSchema(content, tuple(arrays)[:1])
    data: Sequence[Column]
    if key or choices.data:
        data = columns.matching([key] if key else choices.data)
    elif content == "outputs":
        data = output_columns.find(file, list(columns.values()))
    elif content == "text":
        data = _texts(columns)
    elif content == "frame":
        data = _frame_columns(columns, choices)
    else:
        data = (content == "inputs" and _path_column(columns, choices.lists_files)) or _inputs(columns)
    is_one_input = content == "inputs" and len(data) == 1
    lists_files = is_one_input and (data[0].holds_image_paths or (choices.lists_files and bool(choices.data)))
    if not data and all(
        names.is_untitled(candidate.name) and candidate.array.shape == (1,) for candidate in columns.all
    ):
        raise InputError(f"{file}: has a header but no rows.")
    if not data:
        raise InputError(f"{file}: has no array of numbers or images to read. It holds {columns.inventory}.")
    data, classes = output_columns.with_classes(data) if content == "outputs" else (data, ())
    for column in data:
        columns.pop(column.name, None)
    split = names.split(data[0].name) if len(data) == 1 else ""
    if label is None and choices.label != NONE:
        # np.savez(path, x, y)
        unnamed_pair = columns.get("arr_1") if list(arrays) == ["arr_0", "arr_1"] else None
        label = columns.claim(
            _guess_label(columns, split) or (unnamed_pair if unnamed_pair and unnamed_pair.is_plain else None)
        )
    if id_column is None and choices.id != NONE:
        guess = _guess_id(columns, split, classes)
        id_column = columns.claim(
            guess
            if guess and (guess.role == "id" or guess.array.shape[0] == data[0].array.shape[0])
            else None
        )
    if lists_files and id_column is None and choices.id != NONE:
        id_column = data[0].name
    return _finish(
        columns, content, data, id=id_column, label=label, class_names=classes, lists_files=lists_files
    )


def find_id_column(file: object, arrays: dict[str, Array], choices: ColumnChoices) -> str | None:
    """Return the column of ids in a table of metadata."""
    columns = _open(file, arrays)
    return _claim_named(columns, choices.id) or columns.claim(
        _guess_id(columns, "", ()) or next(iter(columns.with_role("index")), None)
    )


def _unnamed_labels(columns: _Columns, has_id: bool) -> list[Column]:
    """Choose labels that no title marks: the one column left, the second of two, or one-hot columns."""
    rest = [
        candidate for candidate in columns.values() if candidate.role not in ("index", "prediction", "other")
    ]
    if len(rest) > 1 and all(candidate.is_plain for candidate in rest):
        if all(candidate.is_numeric for candidate in rest) and (
            len(rest) > 2 or np.all(sum(candidate.values for candidate in rest) == 1)
        ):
            return rest
        if len(rest) == 2 and not has_id:
            return rest[1:]
    if len(rest) != 1:
        raise InputError(
            f"{columns.file}: has no column named `label`. Name one with --label-column. It holds "
            f"{columns.inventory}."
        )
    return rest


def infer_label_schema(
    file: object, arrays: dict[str, Array], key: str, choices: ColumnChoices
) -> FileSchema:
    """Decide how a file of labels is read."""
    columns = _open(file, arrays)
    id_column = _claim_named(columns, choices.id)
    if id_column is None and choices.id != NONE:
        id_column = columns.claim(next(iter(columns.with_role("id")), None))
    if key or (choices.label and columns.actual_name(choices.label)):
        data = columns.matching([key or str(choices.label)])
    else:
        named = _guess_label(columns, None)
        data = [named] if named else _unnamed_labels(columns, id_column is not None)
    for column in data:
        columns.claim(column)
    if id_column is None and choices.id != NONE:
        first = next(iter(columns.values()), None)
        is_pair = (
            len(arrays) == 2 and first is columns.all[0] and first.is_plain and first.role in ("", "data")
        )
        pair = first if is_pair and first and (not first.is_numeric or data[0].role != "labels") else None
        id_column = columns.claim(pair or _guess_id(columns, "", ()))
    return _finish(columns, "labels", data, id=id_column, class_names=output_columns.with_classes(data)[1])
