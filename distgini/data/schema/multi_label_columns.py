"""Which of a file's columns are the outputs, and which the labels, of a model with several classes a row.

No sum can confirm such outputs, so they are found by their titles and values. A *flag* column holds only
0 and 1, or False and True, or blanks.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from distgini.core.errors import InputError, format_list
from distgini.data.schema import names, output_columns
from distgini.data.schema.column import Column
from distgini.tasks.classes import MISSING, as_boolean, normalize_name

_TRUTH_WORDS = {"true", "gt", "gold", "actual"}  # beside those that `names` knows for labels


def as_flag(word: str) -> bool | None:
    """Return what a cell such as True, 0 or 1.0e+00 means, or None for any other."""
    with suppress(ValueError):
        return {0.0: False, 1.0: True}.get(float(word))
    return as_boolean(word)


def is_flag(column: Column) -> bool:
    if not column.is_plain or column.role == "index":
        return False
    words = set(map(normalize_name, set(column.words))).difference(MISSING)
    return bool(words) and all(as_flag(word) is not None for word in words)


def _is_titled_like(column: Column, role: str) -> bool:
    """Return whether a word of the title has a role, as in p_cat or label_cat."""
    words = names.words(column.name)
    is_truth_word = role == "labels" and bool(_TRUTH_WORDS.intersection(words))
    return len(words) > 1 and (is_truth_word or any(names.role(word) == role for word in words))


def _titles(columns: Sequence[Column]) -> str:
    return format_list((repr(column.name) for column in columns), 6)


def _run_of_outputs(numeric: Sequence[Column]) -> Sequence[Column]:
    """Return the columns from the first that has fractions to the last, and any of zeros next to those.

    A rare class may have no fraction among the first rows, and a decision tree has none at all.
    """
    candidates = [
        column for column in numeric if column.is_fractional or not _is_titled_like(column, "labels")
    ]
    positions = [
        position
        for position, column in enumerate(candidates)
        if column.is_fractional and column.name.lower() not in ("confidence", "rank")
    ]
    if not positions:
        return [column for column in candidates if is_flag(column)]
    start, stop = positions[0], positions[-1] + 1
    while start > 0 and not candidates[start - 1].values.any():
        start -= 1
    while stop < len(candidates) and not candidates[stop].values.any():
        stop += 1
    return [column for column in candidates[start:stop] if column.is_fractional or is_flag(column)]


def find_outputs(file: object, columns: Sequence[Column]) -> Sequence[Column]:
    """Return a file's outputs: one tensor, or a column for each class. It is empty without any numbers."""
    numeric = [column for column in columns if column.is_plain and column.is_numeric]
    numeric = [column for column in numeric if column.is_fractional or column.role not in ("id", "index")]
    titled = [column for column in numeric if _is_titled_like(column, "outputs")]
    n_fractional = sum(column.is_fractional for column in numeric)
    tensors = [column for column in columns if column.is_tensor and column.role != "labels"]
    if any(column.role == "outputs" for column in tensors) or (tensors and n_fractional < 2):
        return output_columns.find(file, tensors)
    # Titles such as p_cat decide, unless they are few, as when one class is called `credit_score`.
    are_most_titled = 2 * sum(column.is_fractional for column in titled) > n_fractional
    outputs = titled if len(titled) > 1 and are_most_titled else _run_of_outputs(numeric)

    within = [column for column in outputs if column.is_within_unit and column.is_fractional]
    outside = [column for column in outputs if not column.is_within_unit]
    has_enough_rows = bool(outputs) and len(outputs[0].values) >= 8
    are_outside_logits = all(np.nanmin(column.values) < 0 for column in outside)
    if within and outside and (has_enough_rows or not are_outside_logits):
        raise InputError(
            f"{file}: the outputs could be ({_titles(within)}), which lie between 0 and 1, or also "
            f"({_titles(outside)}). Name them with --output-columns."
        )
    return outputs


def _without_marks(words: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yield a title's words without those at one end that mark a truth: `cat` for y_true_cat."""
    are_marks = [word in _TRUTH_WORDS or names.role(word) == "labels" for word in words]
    for n_marks in range(1, len(words)):
        if all(are_marks[:n_marks]):
            yield words[n_marks:]
        if all(are_marks[-n_marks:]):
            yield words[:-n_marks]


def find_flags_of_classes(columns: Sequence[Column], classes: Sequence[str]) -> list[Column]:
    """Return a flag column for each class, titled `cat` or such as `label_cat`, or else none."""
    plain = [
        column for column in columns if column.is_plain and not names.hints_at(column.name, "prediction")
    ]
    by_title = {tuple(names.words(column.name)): column for column in plain}
    by_rest = {rest: column for words, column in by_title.items() for rest in _without_marks(words)}
    exact = {column.name: column for column in columns}
    keys = [tuple(names.words(name)) for name in classes]
    for found in (
        [exact.get(name) for name in classes],
        list(map(by_rest.get, keys)),
        list(map(by_title.get, keys)),
    ):
        present = [column for column in found if column and column.is_plain]
        are_all_present = len({column.name for column in present}) == len(classes) > 1
        # A stray cell is refused later, with its line.
        if are_all_present and 2 * sum(map(is_flag, present)) > len(classes):
            return present
    return []


def find_labels(columns: Sequence[Column], classes: Sequence[str]) -> list[Column]:
    """Return the flag columns of a file of labels, or none if it has one column that lists the classes."""
    if of_classes := find_flags_of_classes(columns, classes):
        return of_classes
    if any(column.name.lower() in ("label", "labels") for column in columns):
        return []
    has_lists = any(column.role == "labels" and not is_flag(column) for column in columns)
    flags = [
        column for column in columns if is_flag(column) and not names.hints_at(column.name, "prediction")
    ]
    titled = [column for column in flags if _is_titled_like(column, "labels")]
    if len(titled) > 1 and 2 * len(titled) > len(flags):
        return titled
    return flags if len(flags) > 1 and not has_lists else []
