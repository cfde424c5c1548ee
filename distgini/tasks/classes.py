"""A classifier's classes, and the one rule by which a label in any form is matched to one of them.

A label means the first of these that fits. Letter case is ignored, and 1.0 equals 1.

1. The class of that name.
2. The class whose column of outputs has that title, such as p_cat or k3.
3. Of two classes, the one that is the same truth value: True is 1, and False is 0.
4. No class at all, if it is blank or a word such as NA.
5. The class at that position, counted from 0, unless the classes' names are numbers themselves.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from distgini.core import console
from distgini.core.cells import as_text, cell_to_text
from distgini.core.errors import InputError, did_you_mean, format_list, format_shape
from distgini.core.types import UNKNOWN

# The spellings of a blank label, after `normalize_name`.
MISSING = ("", "-1", "nan", "na", "n/a", "#n/a", "none", "null", "?")
SEVERAL_LABELS = (
    "That is multi-label classification, and not one class per row. For that, pass --task multi-label."
)
# Pairs of classes of which everybody takes the first for 0 or False, and the second for 1 or True.
_USUAL_PAIRS = (
    ("no", "yes"),
    ("false", "true"),
    ("neg", "pos"),
    ("negative", "positive"),
    ("label_0", "label_1"),
)
_BOOLEANS = {"false": False, "0": False, "true": True, "1": True}


def normalize_name(word: str) -> str:
    """Normalise a class name for comparison, so that letter case is ignored and 3.0 equals 3."""
    word = unicodedata.normalize("NFC", word.strip()).casefold()
    whole_number = re.fullmatch(r"([-+]?\d{1,18})([.,]0*)?", word)
    return str(int(whole_number[1])) if whole_number else word


def as_boolean(word: str) -> bool | None:
    """Return what True, 1 or 1.0 and False, 0 or 0.0 mean, or None for any other text."""
    return _BOOLEANS.get(normalize_name(word))


def distinct_labels(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the distinct labels as text, and the index of each value among them."""
    values = values.reshape(-1)
    if values.dtype.kind in "biuf":
        distinct = np.unique(values)
        return [cell_to_text(value) for value in distinct.tolist()], np.searchsorted(distinct, values)
    encoded = as_text(values).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


@dataclass(frozen=True)
class Classes:
    """The number of classes and, if they have any, their names in the order of the model's outputs."""

    count: int
    names: tuple[str, ...] = ()
    aliases: tuple[str, ...] = field(default=(), compare=False)  # another spelling of each, if there is one

    def __post_init__(self) -> None:
        if self.names and len(self.names) != self.count:
            raise InputError(f"--classes names {len(self.names)} classes, but the outputs have {self.count}.")

    @property
    def titles(self) -> list[str]:
        """The name of each class, or its index as text if the classes have no names."""
        return list(self.names or map(str, range(self.count)))

    @property
    def index_type(self) -> np.dtype:
        """The smallest integer type that holds every class index and UNKNOWN."""
        return np.min_scalar_type(-self.count - 1)

    @cached_property
    def _index_by_name(self) -> dict[str, int]:
        """The class index for each accepted spelling. An exact name wins over a normalised one."""
        # ImageNet's names list synonyms, of which a label or a folder gives the first.
        synonyms = [normalize_name(name.split(",")[0]) for name in self.names]
        synonym_counts = Counter(synonyms)
        by_name = {name: index for index, name in enumerate(synonyms) if synonym_counts[name] == 1}
        by_name |= {normalize_name(name): index for index, name in enumerate(self.names)}
        return by_name | {name: index for index, name in enumerate(self.names)}

    @cached_property
    def _index_by_alias(self) -> dict[str, int]:
        """The class index for each alias. A number is none, since it may as well be a position."""
        aliases = [normalize_name(alias) for alias in self.aliases]
        counts = Counter(aliases)
        return {
            alias: index
            for index, alias in enumerate(aliases)
            if counts[alias] == 1 and not alias.isdecimal()
        }

    @cached_property
    def _has_numbers_as_names(self) -> bool:
        return any(name.isdigit() for name in self._index_by_name)

    def _index_of_truth_value(self, label: str) -> int | None:
        """Return the class that True or False means, or that 1 or 0 means where those are the classes."""
        value = as_boolean(label)
        if value is None or self.count != 2:
            return None
        # Names such as `true` and `FALSE` may be plain words, beside which a number is a position.
        if set(self.names) == {"False", "True"}:
            return self.names.index(str(value))
        if normalize_name(label).isdecimal():
            return None
        return self._index_by_name.get(str(int(value))) if self.names else int(value)

    def index_of_name(self, name: str) -> int | None:
        """Return the class that has this name, in any of its spellings. A position does not count."""
        normalized = normalize_name(name)
        for spelling in (name, normalized):
            if spelling in self._index_by_name:
                return self._index_by_name[spelling]
        if normalized in self._index_by_alias:
            return self._index_by_alias[normalized]
        if not self.names and normalized.isdecimal() and int(normalized) < self.count:
            return int(normalized)  # a class without a name goes by its number
        return self._index_of_truth_value(name)

    def index_of(self, label: str) -> int | None:
        """Return the class that a label means, UNKNOWN for a blank, or None for anything else."""
        index = self.index_of_name(label)
        if index is not None:
            return index
        normalized = normalize_name(label)
        if normalized in MISSING:
            return UNKNOWN
        if self._has_numbers_as_names:
            return None
        if normalized.isdecimal() and int(normalized) < self.count:
            return int(normalized)
        value = as_boolean(label)
        return int(value) if value is not None and self.count == 2 else None

    def indexes(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        """Convert names, numbers or one-hot rows to (n,) class indexes, with UNKNOWN for a blank label.

        `describe_row` names the row at an index, for error messages.
        """
        if values.ndim > 1 and values.shape[1:] != (1,):
            return self._from_one_hot(values, describe_row)
        labels, codes = distinct_labels(values)
        given_labels = set(map(normalize_name, labels)) - {""}
        is_signed = given_labels == {"-1", "1"}
        if self.count == 2 and is_signed and "-1" not in self._index_by_name:
            console.warn(
                "The labels are −1 and 1 only, and −1 is taken as unknown. If it is the first of the two "
                "classes, pass --classes=-1,1."
            )
        if self.names == ("True", "False") and given_labels & {"0", "1"}:
            console.warn(
                "The classes are True and False in that order. The label 1 is taken as True, 0 as False."
            )
        self._warn_if_truth_values_go_by_position(given_labels)
        # Look up each distinct label once. `codes` then spreads the results over the rows.
        table = np.empty(len(labels), self.index_type)
        for code, label in enumerate(labels):
            index = self.index_of(label)
            if index is None:
                row = int(np.argmax(codes == code))
                raise InputError(f"{describe_row(row)} has the label {self._explain(label)}")
            table[code] = index
        return table[codes]

    def _warn_if_truth_values_go_by_position(self, given_labels: set[str]) -> None:
        """Say what True and False, or 1 and 0, are taken for, unless the classes' names leave no doubt."""
        if self.count != 2 or not self.names or tuple(map(normalize_name, self.names)) in _USUAL_PAIRS:
            return
        first, second = self.names
        for false, true in (("False", "True"), ("0", "1")):
            words = given_labels & {false.lower(), true.lower()}
            if any(self.index_of_name(word) is None and self.index_of(word) is not None for word in words):
                console.warn(
                    f"The label {true} is read as {second!r}, the second class, and {false} as {first!r}. "
                    "If that is wrong, give the classes' names as labels."
                )

    def _explain(self, word: str) -> str:
        """Return the end of the error message for a label that is no class."""
        parts = [part.strip(" '\"") for part in re.split(r"[,;|+/]", word.strip("[](){}"))]
        for several in (parts, word.strip("[](){}").replace("'", "").split()):
            if len(several) > 1 and all(part and self.index_of(part) is not None for part in several):
                return f"{word!r}. {SEVERAL_LABELS}"
        if self.names:
            known = f"the {self.count} classes are {format_list(self.names)}.{did_you_mean(word, self.names)}"
            return f"{word!r}, but {known} Fix the label or --classes."
        shown = word if re.fullmatch(r"[-\d.]+", word) else repr(word)
        return (
            f"{shown}, but there are {self.count} classes, numbered 0 to {self.count - 1}. "
            "If labels are names, or count from 1, list them in the model's order with --classes."
        )

    def _from_one_hot(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        if values.dtype.kind not in "biuf":
            raise InputError(
                f"{describe_row(0)} has a label of {format_shape(values.shape[1:])} values. {SEVERAL_LABELS}"
            )
        if values.shape[1:] != (self.count,):
            raise InputError(
                f"{describe_row(0)} has a label of {format_shape(values.shape[1:])} values, "
                f"but one-hot rows for {self.count} classes are needed, or one class per row."
            )
        is_one_hot = np.isin(values, (0, 1)).all(axis=1) & (values.sum(axis=1) == 1)
        if not is_one_hot.all():
            row = int(is_one_hot.argmin())
            has_several = np.isin(values, (0, 1)).all() and (values.sum(axis=1) > 1).any()
            raise InputError(
                f"{describe_row(row)} has the label {format_list(values[row])}, which is not one-hot."
                + (f" {SEVERAL_LABELS}" if has_several else "")
            )
        return values.argmax(axis=1).astype(np.int32)


def _rename_classes(
    user_names: Sequence[str], stored_names: Sequence[str], origin: object
) -> tuple[str, ...]:
    """Apply --classes to outputs that name their classes. It may rename them, but not swap them."""
    new_names = [normalize_name(name) for name in user_names]
    old_names = [normalize_name(name) for name in stored_names]
    if len(new_names) != len(old_names):
        return tuple(user_names)

    # Columns titled 0, 1, 2… may stand in any order, and each number then picks one of the user's names.
    are_indexes = sorted(old_names) == sorted(map(str, range(len(old_names))))
    if are_indexes and not set(new_names) & set(old_names):
        return tuple(user_names[int(number)] for number in old_names)

    is_any_moved = any(new in old_names and new != old for new, old in zip(new_names, old_names, strict=True))
    if is_any_moved and not all(name.isdecimal() for name in old_names):
        raise InputError(
            f"--classes has the order {format_list(user_names)}, but {origin} has "
            f"{format_list(stored_names)}. Leave --classes out, or give that order."
        )
    return tuple(user_names)


def classes_of_outputs(
    count: int,
    user_names: Sequence[str],
    stored_names: Sequence[str],
    origin: object,
    has_zero: Callable[[], bool],
) -> Classes:
    """Decide the classes from the user's names, or else from those that the outputs have in `origin`.

    `has_zero` tells whether any label is 0, which shows that labels do not count from 1.
    """
    if user_names:
        return Classes(count, _rename_classes(user_names, stored_names, origin))
    if len(stored_names) != count:
        return Classes(count)
    if all(name.isdecimal() and int(name) for name in stored_names) and has_zero():
        console.warn(
            f"{origin} numbers its classes {format_list(stored_names)}, but a label is 0. "
            "So the labels are taken to count those from 0. If they do not, pass --classes."
        )
        return Classes(count)
    return Classes(count, tuple(stored_names))
