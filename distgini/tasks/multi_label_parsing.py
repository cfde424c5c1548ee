"""Reading users' labels of several classes a row: a matrix of 0 and 1, or a list of classes in each cell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError, did_you_mean, format_list, format_shape
from distgini.core.types import UNKNOWN
from distgini.tasks import class_lists
from distgini.tasks.classes import Classes, as_boolean, distinct_labels

DescribeRow = Callable[[int], str]


class ReadSets(NamedTuple):
    """The sets of some rows. Rows with the same text share an entry."""

    has_class: np.ndarray  # (entries, classes)
    is_blank: np.ndarray  # (entries,)
    of_row: np.ndarray | slice  # selects the entry of each row


def _as_numbers(values: np.ndarray) -> np.ndarray | None:
    """Convert a matrix of cells such as "1", True or a blank to numbers, or return None if it has others."""
    texts, codes = distinct_labels(values)
    flags = [as_boolean(text) if text.strip() else np.nan for text in texts]
    return None if None in flags else np.array(flags, np.float32)[codes].reshape(values.shape)


def _from_matrix(values: np.ndarray, classes: Classes, describe_row: DescribeRow) -> ReadSets:
    """Read (n, classes) numbers. A row that is blank, or −1, throughout has no label."""
    if values.shape[1:] != (classes.count,):
        raise InputError(
            f"{describe_row(0)} has a label of {format_shape(values.shape[1:])} values, but a 0 or 1 is "
            f"needed for each of the {classes.count} classes, or a list of the row's classes."
        )
    has_class = values == 1
    is_blank = np.zeros(len(values), bool)
    if np.count_nonzero(has_class) == np.count_nonzero(values):
        return ReadSets(has_class, is_blank, slice(None))
    is_blank = (np.isnan(values) | (values == UNKNOWN)).all(axis=1)
    is_faulty = ~(has_class | (values == 0) | is_blank[:, None])
    if is_faulty.any():
        row, column = map(int, np.unravel_index(is_faulty.argmax(), is_faulty.shape))
        found = "nothing" if np.isnan(values[row, column]) else f"{values[row, column]:g}"
        raise InputError(
            f"{describe_row(row)} has {found} for the class {classes.titles[column]!r}, but a label has 0 or "
            "1 for every class. Leave the whole row blank if its classes are not known."
        )
    return ReadSets(has_class, is_blank, slice(None))


def _no_such_class(where: str, text: str, name: str, classes: Classes) -> InputError:
    part = "" if name == text else f" with {name!r} in it"
    return InputError(
        f"{where} has the label {text!r}{part}, but the {classes.count} classes are "
        f"{format_list(classes.titles)}.{did_you_mean(name, classes.names)} Fix the label or --classes. "
        f"A row without any class has the label {class_lists.NO_CLASS}."
    )


def _from_lists(values: np.ndarray, classes: Classes, describe_row: DescribeRow, is_truth: bool) -> ReadSets:
    cells = pa.array(map(class_lists.cell_as_text, values.reshape(-1).tolist()), pa.string())
    encoded = cells.dictionary_encode()
    texts, of_row = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    lists = {
        entry: class_lists.names_in(text, classes)
        for entry, text in enumerate(texts)
        if not class_lists.is_blank(text, classes)
    }
    # Like a row of a matrix, a list of −1 or NaN throughout is no label.
    lists = {
        entry: names
        for entry, names in lists.items()
        if not (names and all(class_lists.is_blank(name, classes) for name in names))
    }
    # Of two classes, [0, 1] is also the list of both. Only another row, such as [1, 1], shows that it is not.
    as_flags = all(class_lists.are_flags(names, classes) for names in lists.values())
    as_flags = as_flags and any(len(set(names)) < len(names) for names in lists.values())

    has_class = np.zeros((len(texts), classes.count), bool)
    for entry, names in lists.items():
        indexes = class_lists.indexes_of(names, classes, as_flags)
        if None in indexes:
            where = describe_row(int(np.argmax(of_row == entry)))
            raise _no_such_class(where, texts[entry], names[indexes.index(None)], classes)
        has_class[entry, np.array(indexes, int)] = True
    is_blank = np.array([entry not in lists for entry in range(len(texts))], bool)

    # Joining an empty list gives an empty cell. Where no class is written in another way, that is a gap.
    if is_truth and "" in texts and lists and all(lists.values()) and not as_flags and _are_joined(texts):
        entry = texts.index("")
        is_blank[entry] = False
        console.warn(
            f"{describe_row(int(np.argmax(of_row == entry)))} has an empty label, which is taken to mean "
            f"that it has no class. That applies to {pluralize(int(np.sum(of_row == entry)), 'row')}. Write "
            "? for a row whose classes are not known."
        )
    return ReadSets(has_class, is_blank, of_row)


def _are_joined(texts: list[str]) -> bool:
    """Return whether the cells are names that were joined, and not lists in brackets."""
    return not any(text.startswith("[") for text in texts)


def read(values: np.ndarray, classes: Classes, describe_row: DescribeRow, is_truth: bool = False) -> ReadSets:
    """Read the labels of n rows, or raise an `InputError` that names a row by `describe_row`.

    With `is_truth`, the labels are meant to cover every row, so an empty cell may be a row without a class.
    """
    if values.size == len(values):
        return _from_lists(values, classes, describe_row, is_truth)
    numbers = values if values.dtype.kind in "biuf" else _as_numbers(values)
    if numbers is not None:
        return _from_matrix(numbers, classes, describe_row)
    # Each row lists its classes by name, in as many cells as it needs.
    lists = np.empty(len(values), object)
    for row, cells in enumerate(values.tolist()):
        lists[row] = [cell for cell in cells if class_lists.cell_as_text(cell)]
    return _from_lists(lists, classes, describe_row, is_truth)
