"""One file of rows: which of its arrays are the data, the labels and the ids."""

import math
import os.path
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.core import console, limits
from distgini.core.errors import InputError, dimensions, listing, reading, suggestion
from distgini.data import names
from distgini.data.arrays import ENCODED, Array, Stacked, UnreadableArray, whole
from distgini.data.formats import open_arrays
from distgini.data.formats.table import TextColumn
from distgini.storage.location import File

_SIDE_ROLES = ("id", "labels", "attack", "source")


@dataclass(frozen=True)
class Source:
    file: File
    name: str  # what its rows' ids start with
    key: str
    data: Array
    sides: dict[str, Array] = field(default_factory=dict)  # by role: id, labels, attack, source
    class_names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.data.shape[0]

    def side(self, role: str) -> np.ndarray | None:
        if role not in self.sides:
            return None
        with reading(self.file, f"a file with {role}"):
            return whole(self.sides[role], self.file)

    def text(self, role: str, start: int, stop: int) -> pa.Array | None:
        """Some rows of a side array, as text."""
        if (array := self.sides.get(role)) is None:
            return None
        with reading(self.file, f"a file with an {role} column"):
            return as_text(array.read(start, stop))

    def ids(self, start: int, stop: int) -> pa.Array:
        import pyarrow.compute as pc

        if (own := self.text("id", start, stop)) is None:
            return pc.binary_join_element_wise(
                self.name, pa.array(np.arange(start, stop)).cast(pa.string()), "#"
            )
        if (blank := pc.index(own, "").as_py()) >= 0:
            raise InputError(
                f"{self.where(start + blank)} has no id. Give every row one, or drop the column."
            )
        return own

    def where(self, row: int) -> str:
        return where(self.file, self.data.columns[0] if isinstance(self.data, Stacked) else self.data, row)


def where(file: File, array: Array, row: int) -> str:
    """A row's place in words that lead a person to it."""
    return f"{file}: line {array.line(row)}" if isinstance(array, TextColumn) else f"{file}: row {row}"


def as_word(value: Any) -> str:
    """A label or an id as text. 3.0 is 3, and a missing value is empty."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def as_text(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "iu":
        return pa.array(values.reshape(-1)).cast(pa.string())
    return pa.array([as_word(value) for value in values.reshape(-1).tolist()], pa.string())


def is_numeric(array: Array) -> bool:
    return array.is_numeric() if isinstance(array, TextColumn) else array.dtype.kind in "biuf"


def numbers(array: Array) -> Array:
    return array.numbers() if isinstance(array, TextColumn) else array


def named(file: File, arrays: dict[str, Array], key: str) -> Array:
    if key not in arrays:
        raise InputError(f"{file}: has no {key!r}.{suggestion(key, arrays)} It holds {inventory(arrays)}.")
    return arrays[key]


def inventory(arrays: dict[str, Array]) -> str:
    return (
        listing(f"{name or 'one array'} ({dimensions(array.shape)})" for name, array in arrays.items())
        or "nothing"
    )


def ask_for_key(file: File, candidates: dict[str, Array], what: str) -> InputError:
    example = f"{file}::{next(iter(candidates))}"
    return InputError(
        f"{file}: several arrays could be the {what}: {inventory(candidates)}. Name one, as in {example}"
    )


def with_role(arrays: dict[str, Array], role: str) -> list[str]:
    return sorted((name for name in arrays if names.role(name) == role), key=names.precedence)


def _pick_data(file: File, arrays: dict[str, Array], role: str) -> tuple[str, Array, tuple[str, ...]]:
    """The key and array of the data and, where it is a table's columns side by side, their titles."""
    free = {name: array for name, array in arrays.items() if names.role(name) not in (*_SIDE_ROLES, "other")}
    tensors = {
        name: array
        for name, array in free.items()
        if array.dtype == ENCODED
        or isinstance(array, UnreadableArray)
        or (len(array.shape) > 1 and is_numeric(array))
    }
    if likely := {name: tensors[name] for name in with_role(tensors, role)} or tensors:
        if len(likely) > 1:
            raise ask_for_key(file, likely, "inputs" if role == "data" else "outputs")
        return *next(iter(likely.items())), ()
    columns = {name: numbers(array) for name, array in free.items() if is_numeric(array)}
    if not columns or len({array.shape for array in columns.values()}) > 1:
        raise InputError(f"{file}: has no array of numbers or images to read. It holds {inventory(arrays)}.")
    if role == "data" and len(columns) == 1:
        raise InputError(
            f"{file}: holds one number per row, which looks like labels rather than a model's inputs. "
            "Pass labels with --truth, and keep them out of the inputs' folder."
        )
    return "", Stacked(tuple(columns.values())), tuple(columns)


def _class_names(titles: tuple[str, ...]) -> tuple[str, ...]:
    """`p_cat, p_dog` name the classes cat and dog; `p0, p1` name none."""
    shared = os.path.commonprefix(titles)  # noqa: RUF071 (these are no paths)
    words = tuple(title[max(map(shared.rfind, "_ :")) + 1 :] for title in titles)
    numbered = all(title.removeprefix(shared).isdigit() for title in titles)
    if numbered and shared in ("", "column "):
        return () if shared else titles
    return () if len(titles) < 2 or numbered else words


def open_source(file: File, name: str, key: str, role: str, trust: bool) -> Source:
    """`role` is `data` for a model's inputs, or `outputs` for saved probabilities."""
    arrays = open_arrays(file, trust)
    key, data, titles = (
        (key, numbers(named(file, arrays, key)), ()) if key else _pick_data(file, arrays, role)
    )
    if isinstance(data, UnreadableArray):
        raise InputError(data.reason)
    if data.dtype != ENCODED and data.dtype.kind not in "biuf":
        raise InputError(f"{file}: holds values of type {data.dtype}, but numbers or images are needed.")
    limits.check(file, data.shape[0], limits.ROWS, "rows")
    limits.check(file, math.prod(data.shape[1:]) * data.dtype.itemsize, limits.ROW_BYTES, "bytes in a row")
    if 0 in data.shape[1:]:
        raise InputError(f"{file}: its rows are empty ({dimensions(data.shape)}).")

    sides: dict[str, Array] = {}
    for side in _SIDE_ROLES:
        if found := [
            other
            for other in with_role(arrays, side)
            if other != key and names.split(other) == names.split(key)
        ]:
            sides[side] = arrays[found[0]]
            if sides[side].shape[0] != data.shape[0]:
                raise InputError(
                    f"{file}: has {data.shape[0]:,} rows, but {found[0]!r} has {sides[side].shape[0]:,}."
                )
    if key == "arr_0" and len(arrays) == 2 and arrays.get("arr_1", data).shape == data.shape[:1]:
        sides["labels"] = arrays["arr_1"]  # np.savez(path, x, y)
    if titles and (words := [other for other in arrays if other not in titles and not names.role(other)]):
        if "id" not in sides and words[0] == next(iter(arrays)):
            sides["id"] = arrays[words.pop(0)]
        if words:
            console.warn(f"{file}: left out {listing(map(repr, words))}, which hold no numbers.")
    elif titles and "id" not in sides and _is_text_index(index := next(iter(arrays)), arrays[index]):
        sides["id"] = arrays[index]
    class_names = (
        _class_names(titles) if role == "outputs" else getattr(sides.get("labels"), "class_names", ())
    )
    return Source(file, name, key, data, sides, class_names)


def _is_text_index(name: str, array: Array) -> bool:
    """pandas writes its index as an unnamed first column: ids if it is text, else just a count."""
    return name.lower().startswith("unnamed") and not is_numeric(array)
