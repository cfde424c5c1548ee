"""The one reading of a file: which column is the id, which the data, which the label, and what is left out.

Names suggest, the content decides, and the user overrules both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Literal

import numpy as np

from distgini.core.errors import InputError, dimensions, listing, suggestion
from distgini.data import names, output_columns
from distgini.data.arrays import Array
from distgini.data.evidence import Column
from distgini.data.formats.table import TextColumn

Content = Literal["outputs", "features", "inputs", "text", "records", "labels"]
NONE = "none"  # as a column's name: there is no such column
_SIDE_ROLES = ("id", "labels", "attack", "source", "index", "prediction", "other")


@dataclass(frozen=True)
class Choices:
    """What the user, or the model, has said. The id and the label apply to each file that has that column."""

    id: str | None = None
    label: str | None = None
    data: tuple[str, ...] = ()  # the outputs, the texts, or the fields of a record


@dataclass(frozen=True)
class Reading:
    content: Content
    data: tuple[str, ...]
    id: str | None = None
    label: str | None = None
    index: str | None = None  # a count of the rows, which is no id
    left_out: tuple[str, ...] = ()
    class_names: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()

    def __str__(self) -> str:
        def quoted(titles: Sequence[str]) -> str:
            return listing(map(repr, titles), 6)

        parts = [f"ids from {self.id!r}"] if self.id is not None else []
        parts += [f"{self.content} from {quoted(self.data)}"] if any(self.data) else []
        parts += [f"labels from {self.label!r}"] if self.label else []
        parts += [f"left out {listing(self.left_out, 6)}"] if self.left_out else []
        return "; ".join(parts)

    def summary(self) -> dict[str, Any]:
        return {
            "id": self.id,
            self.content: list(self.data),
            "label": self.label,
            "left_out": list(self.left_out),
        }


class _Columns(dict[str, Column]):
    """A file's columns, of which each decision takes some."""

    def __init__(self, file: object, arrays: dict[str, Array]) -> None:
        super().__init__({name: Column(name, array) for name, array in arrays.items()})
        self.file, self.all = file, list(self.values())

    @property
    def inventory(self) -> str:
        return (
            listing(f"{one.name or 'one array'} ({dimensions(one.array.shape)})" for one in self.all)
            or "nothing"
        )

    def spelled(self, name: str) -> str | None:
        return name if name in self else next((one for one in self if one.lower() == name.lower()), None)

    def matching(self, patterns: Sequence[str]) -> list[Column]:
        found = []
        for pattern in patterns:
            exact = self.spelled(pattern)
            if not (
                own := [exact] if exact is not None else [name for name in self if fnmatchcase(name, pattern)]
            ):
                raise InputError(
                    f"{self.file}: has no {pattern!r}.{suggestion(pattern, self)} It holds {self.inventory}."
                )
            found += own
        return [self[name] for name in dict.fromkeys(found)]

    def with_role(self, role: str, split: str | None = None) -> list[Column]:
        found = (one for one in self.values() if one.role == role and split in (None, names.split(one.name)))
        return sorted(found, key=lambda one: names.precedence(one.name))

    def take(self, column: Column | None) -> str | None:
        return None if column is None else self.pop(column.name).name

    def ask_for_key(self, candidates: Sequence[Column], what: str) -> InputError:
        held = listing(f"{one.name} ({dimensions(one.array.shape)})" for one in candidates)
        return InputError(
            f"{self.file}: several arrays could be the {what}: {held}. Name one, as in "
            f"{self.file}::{candidates[0].name}"
        )


def _ends_in_id(name: str) -> bool:
    return names.words(name)[-1:] in (["id"], ["ids"], ["uid"], ["key"]) or name.lower() == "imageid"


def _guess_id(columns: _Columns, split: str, classes: Sequence[str]) -> Column | None:
    if named := columns.with_role("id", split):
        return named[0]
    plain = [one for one in columns.values() if one.is_plain and not one.is_fractional]
    for column in plain:
        if column.role not in ("", "data") or (classes and set(column.words) <= set(classes)):
            continue
        is_first = all(one.role == "index" for one in columns.all[: columns.all.index(column)])
        looks_named = _ends_in_id(column.name) or (column.role == "data" and not column.is_numeric)
        # A few repeats are a fault in the ids, and are refused later. Many show another kind of column.
        if (is_first and not column.is_numeric and column.distinct_share > 0.9) or (
            (is_first or looks_named)
            and column.distinct_share == 1
            and (looks_named or len(column.words) > 2)
        ):
            return column
    indexes = (one for one in plain if one.role == "index" and one.distinct_share == 1 and all(one.words))
    return next((one for one in indexes if not one.is_count), None)


def _guess_label(columns: _Columns, split: str | None) -> Column | None:
    named = [one for one in columns.with_role("labels", split) if not (one.is_plain and one.is_fractional)]
    if len({names.split(one.name) for one in named}) > 1:
        raise columns.ask_for_key(named, "labels")
    return next(iter(named), None)


def _inputs(columns: _Columns) -> list[Column]:
    free = [
        one
        for one in columns.values()
        if one.role not in _SIDE_ROLES or (one.role == "labels" and one.is_plain and one.is_fractional)
    ]
    if tensors := [one for one in free if one.is_tensor]:
        likely = [one for one in tensors if one.role == "data"] or tensors
        if len(likely) > 1:
            raise columns.ask_for_key(likely, "inputs")
        return likely
    numeric = [
        one for one in free if one.is_numeric and not (_ends_in_id(one.name) and one.distinct_share == 1)
    ]
    if len(numeric) == 1:
        raise InputError(
            f"{columns.file}: holds one number per row, which looks like labels rather than a model's "
            "inputs. Pass labels with --truth, and keep them out of the inputs' folder."
        )
    return numeric if len({one.array.shape for one in numeric}) == 1 else []


def _texts(columns: _Columns) -> list[Column]:
    words = [one for one in columns.values() if one.is_plain and not one.is_numeric]
    free = [one for one in words if one.role in ("", "data") and not _ends_in_id(one.name)]
    likely = (
        columns.with_role("text")[:1]
        or [one for one in free if any(" " in word for word in one.words)]
        or free
    )
    if len(likely) != 1:
        raise InputError(
            f"{columns.file}: has no column named `text`. Name one with --text-column, or two for pairs. "
            f"It holds {columns.inventory}."
        )
    return likely


def _finish(columns: _Columns, content: Content, data: Sequence[Column], **found: Any) -> Reading:
    index = next((one for one in columns.with_role("index") if one.is_plain and one.is_count), None)
    found["index"] = columns.take(index)
    left_out = [repr(name) for name in columns if names.role(name) not in ("attack", "source")]
    if isinstance(first := columns.all[0].array, TextColumn):
        left_out += first.table.skipped
    titles = tuple(one.name for one in columns.all)
    return Reading(
        content, tuple(one.name for one in data), left_out=tuple(left_out), columns=titles, **found
    )


def _chosen(columns: _Columns, name: str | None) -> str | None:
    return None if name is None or (own := columns.spelled(name)) is None else columns.take(columns[own])


def _open(file: object, arrays: dict[str, Array]) -> _Columns:
    if not arrays:
        raise InputError(f"{file}: has no array of numbers or images to read.")
    return _Columns(file, arrays)


def of_rows(file: object, arrays: dict[str, Array], content: Content, key: str, choices: Choices) -> Reading:
    """For a file of a pool. `key` is from PATH::KEY."""
    columns = _open(file, arrays)
    own_id = _chosen(columns, choices.id)
    label = _chosen(columns, choices.label)
    if not any(array.shape[0] for array in arrays.values()):
        return Reading(content, tuple(arrays)[:1])
    data: Sequence[Column]
    if key or choices.data:
        data = columns.matching([key] if key else choices.data)
    elif content == "outputs":
        data = output_columns.find(file, list(columns.values()))
    else:
        data = _texts(columns) if content == "text" else _inputs(columns)
    if not data and all(names.is_untitled(one.name) and one.array.shape == (1,) for one in columns.all):
        raise InputError(f"{file}: has a header but no rows.")
    if not data:
        raise InputError(f"{file}: has no array of numbers or images to read. It holds {columns.inventory}.")
    data, classes = output_columns.with_classes(data) if content == "outputs" else (data, ())
    for column in data:
        columns.take(column)
    split = names.split(data[0].name) if len(data) == 1 else ""
    if label is None and choices.label != NONE:
        # np.savez(path, x, y)
        unnamed_pair = columns.get("arr_1") if list(arrays) == ["arr_0", "arr_1"] else None
        label = columns.take(
            _guess_label(columns, split) or (unnamed_pair if unnamed_pair and unnamed_pair.is_plain else None)
        )
    if own_id is None and choices.id != NONE:
        guess = _guess_id(columns, split, classes)
        own_id = columns.take(
            guess
            if guess and (guess.role == "id" or guess.array.shape[0] == data[0].array.shape[0])
            else None
        )
    return _finish(columns, content, data, id=own_id, label=label, class_names=classes)


def _unnamed_labels(columns: _Columns, has_id: bool) -> list[Column]:
    """The one column that is left, the second of two, or one-hot columns."""
    rest = [one for one in columns.values() if one.role not in ("index", "prediction", "other")]
    if len(rest) > 1 and all(one.is_plain for one in rest):
        if all(one.is_numeric for one in rest) and (
            len(rest) > 2 or np.all(sum(one.values for one in rest) == 1)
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


def of_labels(file: object, arrays: dict[str, Array], key: str, choices: Choices) -> Reading:
    columns = _open(file, arrays)
    own_id = _chosen(columns, choices.id)
    if own_id is None and choices.id != NONE:
        own_id = columns.take(next(iter(columns.with_role("id")), None))
    if key or (choices.label and columns.spelled(choices.label)):
        data = columns.matching([key or str(choices.label)])
    else:
        named = _guess_label(columns, None)
        data = [named] if named else _unnamed_labels(columns, own_id is not None)
    for column in data:
        columns.take(column)
    if own_id is None and choices.id != NONE:
        first = next(iter(columns.values()), None)
        is_pair = (
            len(arrays) == 2 and first is columns.all[0] and first.is_plain and first.role in ("", "data")
        )
        pair = first if is_pair and first and (not first.is_numeric or data[0].role != "labels") else None
        own_id = columns.take(pair or _guess_id(columns, "", ()))
    return _finish(columns, "labels", data, id=own_id, class_names=output_columns.with_classes(data)[1])
