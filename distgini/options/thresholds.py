"""--threshold: one number, or one for each class, written out or in a file.

The option's value is always text. A list or a mapping from Python or the settings file becomes JSON.
"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from distgini.core import limits, text
from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError, format_list, one_line
from distgini.data.arrays import read_all
from distgini.data.formats import open_arrays, table_lines
from distgini.data.formats.suffixes import TABLE_SUFFIXES
from distgini.data.formats.table_layout import NO_HINTS, NUMBER
from distgini.storage.location import File, Location
from distgini.tasks.base import Task
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import USUAL_THRESHOLD, DecisionRule

_FORMS = "Give a number such as 0.2, a number for each class such as cat=0.2,dog=0.5, or a file of those."
_TITLES = ("threshold", "thresholds", "cutoff", "cut-off", "cut_off")
_CLASS_TITLES = ("class", "classes", "label", "name", "class_name", "category")


@dataclass(frozen=True)
class GivenThresholds:
    origin: str  # the option or the file, for messages
    values: tuple[float, ...]
    names: tuple[str, ...] = ()  # of their classes; without any, they go by the order of the classes

    def _by_class(self, classes: Classes) -> dict[int, float]:
        by_class: dict[int, float] = {}
        for name, value in zip(self.names, self.values, strict=True):
            index = classes.index_of(name)
            if index is None or index < 0:
                raise InputError(
                    f"{self.origin}: names the class {name!r}, but the classes are "
                    f"{format_list(classes.titles)}. Fix the name or --classes."
                )
            if index in by_class:
                raise InputError(f"{self.origin}: has two thresholds for the class {name!r}. Keep one.")
            by_class[index] = value
        return by_class

    def rule_for(self, task: Task) -> DecisionRule:
        classes = task.classes
        return self.single_label_rule(classes) if task.has_one_class_a_row else self._independent(classes)

    def _independent(self, classes: Classes) -> DecisionRule:
        """Return the rule for any number of classes a row. A lone number serves every class."""
        if self.names:
            by_class = self._by_class(classes)
            values = tuple(by_class.get(index, USUAL_THRESHOLD) for index in range(classes.count))
        else:
            values = self.values * classes.count if len(self.values) == 1 else self.values
        if len(values) != classes.count:
            raise InputError(
                f"{self.origin}: gives {len(values)} thresholds for the {classes.count} classes "
                f"{format_list(classes.titles)}. Give one for all, one for each, or name their classes."
            )
        return DecisionRule("option", values, is_independent=True)

    def single_label_rule(self, classes: Classes) -> DecisionRule:
        """Return the rule for a model with one class a row. A lone number is that of the second of two."""
        if self.names:
            by_class = self._by_class(classes)
        else:
            by_class = {1: self.values[0]} if len(self.values) == 1 else dict(enumerate(self.values))
        if classes.count == 2 and len(by_class) == 1:
            [(positive, threshold)] = by_class.items()
            return DecisionRule.for_two_classes("option", threshold, positive)
        if len(by_class) != classes.count:
            raise InputError(
                f"{self.origin}: the {classes.count} classes {format_list(classes.titles)} need a threshold "
                f"each, but it gives {len(by_class)}. The class with the largest ratio of probability to "
                "threshold is then predicted."
            )
        return DecisionRule.for_each_class("option", [by_class[index] for index in range(classes.count)])


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def as_option_text(value: Any) -> Any:
    """Convert a number, a path, a list, an array, a mapping or a series to the option's text."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        value = {cell_to_text(_plain(name)): number for name, number in value.items()}
    try:
        return json.dumps(value, default=lambda entry: entry.tolist(), ensure_ascii=False)
    except (AttributeError, TypeError):
        raise ValueError("must be a number, a list or a mapping of numbers, or a file") from None


def _number(origin: str, cell: Any) -> float:
    """Convert a threshold, which may have a decimal comma or a percent sign, and check its range."""
    word = cell_to_text(cell).strip()
    try:
        value = float(word.removesuffix("%").replace(",", "."))
    except ValueError:
        raise InputError(f"{origin}: {word[:40]!r} is not a number. {_FORMS}") from None
    value = round(value / 100, 15) if word.endswith("%") else value
    if not (math.isfinite(value) and 0 < value <= 1):
        raise InputError(
            f"{origin}: {word} is no probability above 0 and up to 1. Write 20% as 0.2, and convert a "
            "threshold on logits to a probability."
        )
    return value


def _given(origin: str, cells: Sequence[Any], names: Sequence[Any] = ()) -> GivenThresholds:
    if not cells:
        raise InputError(f"{origin}: holds no threshold. {_FORMS}")
    values = tuple(_number(origin, cell) for cell in cells)
    return GivenThresholds(origin, values, tuple(cell_to_text(name).strip() for name in names))


def _from_titled_column(origin: str, titles: list[str], lines: list[list[str]]) -> GivenThresholds:
    """Read a table with a column of thresholds, and perhaps one of their classes."""
    position = next(index for index, title in enumerate(titles) if title in _TITLES)
    others = [index for index in range(len(titles)) if index != position]
    # The classes are under a title such as `class`, or else in the first column that is no index.
    others.sort(key=lambda index: (titles[index] not in _CLASS_TITLES, titles[index] in ("", "index")))
    names = [line[others[0]] for line in lines] if others else []
    return _given(origin, [line[position] for line in lines], names)


def _is_fraction(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) and not cell.isdecimal()


def _from_rows(origin: str, rows: list[list[str]]) -> GivenThresholds:
    """Read a table that has a line for each class, or a column for each. Its rows are equally long."""
    first, *others = rows
    titles = [cell.lower() for cell in first]
    if set(titles) & set(_TITLES):
        return _from_titled_column(origin, titles, others)
    if first == ["", "0"]:  # as pandas heads a series without a name
        rows = others
    elif not first[0] and len(others) == 1:  # the index of a data frame with one row
        rows = [row[1:] for row in rows]

    columns = list(zip(*rows, strict=True))
    has_line_for_each = len(columns) == 2 and not any(map(_is_fraction, columns[0]))
    if has_line_for_each and NUMBER.fullmatch(rows[0][1]):
        return _given(origin, columns[1], names=columns[0])
    if len(rows) == 2 and not any(map(_is_fraction, rows[0])):
        return _given(origin, rows[1], names=rows[0])
    if len(rows) <= 1 or len(columns) == 1:
        return _given(origin, [cell for row in rows for cell in row])
    raise InputError(f"{origin}: has no column named `threshold` beside a column of classes.")


def _from_json(origin: str, source: str) -> GivenThresholds:
    try:
        # An object becomes a tuple of its pairs, so that a class which is named twice is noticed.
        content = json.loads(source, object_pairs_hook=tuple)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: cannot be read as JSON ({one_line(error)}).") from None
    if isinstance(content, tuple):
        titled = [value for name, value in content if name.lower() in _TITLES]
        content = titled[0] if titled else content
    if isinstance(content, tuple):
        return _given(origin, [value for _, value in content], [name for name, _ in content])
    return _given(origin, content if isinstance(content, list) else [content])


def _table_rows(file: File) -> list[list[str]]:
    """Return a table's lines from its titles on, without any caption above them or any empty column."""
    lines, _ = table_lines.read_lines(file, NO_HINTS)
    rows = [cells for _, cells in lines]
    for index, cells in enumerate(rows):
        if any(cell.lower() in _TITLES for cell in cells):
            rows = rows[index:]
            break
    columns = [column for column in zip_longest(*rows, fillvalue="") if any(column)]
    return [list(row) for row in zip(*columns, strict=True)]


def _array_rows(file: File) -> list[list[str]]:
    arrays = open_arrays(file, trust=False)
    columns = [list(map(cell_to_text, read_all(array, file).ravel().tolist())) for array in arrays.values()]
    rows = [list(row) for row in zip(*columns, strict=False)]
    return [list(arrays), *rows] if len(arrays) > 1 else rows


def _from_file(file: File) -> GivenThresholds:
    limits.check(file, file.size, limits.HEADER_BYTES, "bytes of thresholds")
    suffix = file.location.suffix
    if suffix == ".json":
        return _from_json(str(file), text.decode(file.location.read(), file))
    rows = _table_rows(file) if suffix in (*TABLE_SUFFIXES, "") else _array_rows(file)
    return _from_rows(str(file), rows) if rows else _given(str(file), [])


def read(option: str) -> GivenThresholds:
    """Read the text of --threshold, and the file that it may name."""
    origin, option = "--threshold", option.strip()
    if option.startswith(("[", "{")):
        return _from_json(origin, option)
    entries = [entry.strip().rpartition("=") for entry in option.split(",")]
    names, cells = [name for name, _, _ in entries], [cell.strip() for _, _, cell in entries]
    if all(map(NUMBER.fullmatch, cells)) and (all(names) or not any(names)):
        return _given(origin, cells, names if all(names) else ())
    file = Location.parse(option).file() if option else None
    if file is None:
        raise InputError(f"--threshold is {option!r}, which is neither a number nor a file. {_FORMS}")
    return _from_file(file)


def read_value(value: Any) -> GivenThresholds:
    """Like `read`, but for any of the values that Python may give."""
    try:
        option = as_option_text(value)
    except ValueError as error:
        raise InputError(f"threshold {error}.") from None
    return read(option)
