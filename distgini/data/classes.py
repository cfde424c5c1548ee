"""A classifier's classes, and labels in any form as their indexes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, dimensions, listing, suggestion
from distgini.core.types import UNKNOWN
from distgini.data.arrays import as_text, as_word

MISSING = ("", "-1", "nan", "na", "n/a", "#n/a", "none", "null", "?")


def folded(word: str) -> str:
    """Names match whatever their letter case, and 3.0 matches 3."""
    word = unicodedata.normalize("NFC", word.strip()).casefold()
    return (
        str(int(whole_number[1]))
        if (whole_number := re.fullmatch(r"([-+]?\d{1,18})([.,]0*)?", word))
        else word
    )


@dataclass(frozen=True)
class Classes:
    count: int
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.names and len(self.names) != self.count:
            raise InputError(f"--classes names {len(self.names)} classes, but the outputs have {self.count}.")

    @property
    def titles(self) -> list[str]:
        return list(self.names or map(str, range(self.count)))

    def indexes(self, values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
        """Names, numbers or one-hot rows as class indexes; UNKNOWN where a label is blank."""
        if values.ndim > 1 and values.shape[1:] != (1,):
            return self._from_one_hot(values, place)
        values = values.reshape(-1)
        if values.dtype.kind in "biuf":
            distinct = np.unique(values)
            codes = np.searchsorted(distinct, values)
            words = [as_word(value * 1) for value in distinct.tolist()]
        else:
            encoded = as_text(values).dictionary_encode()
            codes, words = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        by_name = {folded(name): index for index, name in enumerate(self.names)}
        # ImageNet's names list synonyms, of which a label or a folder gives one.
        short = Counter(folded(name.split(",")[0]) for name in self.names)
        by_name = {
            folded(name.split(",")[0]): index
            for index, name in enumerate(self.names)
            if short[folded(name.split(",")[0])] == 1
        } | by_name
        by_name |= {name: index for index, name in enumerate(self.names)}
        # Where the names are numbers themselves, a number is a name and never an index.
        by_index = not any(name.isdigit() for name in by_name)
        table = np.empty(len(words), np.int32)
        if self.count == 2 and {"-1", "1"} == set(map(folded, words)) - {""} and "-1" not in by_name:
            console.warn(
                "The labels are −1 and 1 only, and −1 is taken as unknown. If it is the first of the two "
                "classes, pass --classes=-1,1."
            )
        for code, word in enumerate(words):
            plain = folded(word)
            if word in by_name or plain in by_name:
                table[code] = by_name[word if word in by_name else plain]
            elif plain in MISSING:
                table[code] = UNKNOWN
            elif by_index and plain.isdecimal() and int(plain) < self.count:
                table[code] = int(plain)
            else:
                raise InputError(
                    f"{place(int(np.argmax(codes == code)))} has the label {self._explain(word)}"
                )
        return table.astype(np.min_scalar_type(-self.count - 1))[codes]

    def _explain(self, word: str) -> str:
        if self.names:
            known = f"the {self.count} classes are {listing(self.names)}.{suggestion(word, self.names)}"
            return f"{word!r}, but {known} Mend the label or --classes."
        shown = word if re.fullmatch(r"[-\d.]+", word) else repr(word)
        return (
            f"{shown}, but there are {self.count} classes, numbered 0 to {self.count - 1}. "
            "If labels are names, or count from 1, list them in the model's order with --classes."
        )

    def _from_one_hot(self, values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
        if values.shape[1:] != (self.count,) or values.dtype.kind not in "biuf":
            raise InputError(
                f"{place(0)} has a label of {dimensions(values.shape[1:])} values, but one-hot rows for "
                f"{self.count} classes are needed, or one class per row."
            )
        if (odd := ~np.isin(values, (0, 1)).all(axis=1) | (values.sum(axis=1) != 1)).any():
            row = int(odd.argmax())
            raise InputError(f"{place(row)} has the label {listing(values[row])}, which is not one-hot.")
        return values.argmax(axis=1).astype(np.int32)


def _reconciled(given: Sequence[str], carried: Sequence[str], origin: object) -> tuple[str, ...]:
    """--classes may rename the classes that outputs carry, but not swap them."""
    ours, theirs = list(map(folded, given)), list(map(folded, carried))
    if (
        len(ours) == len(theirs)
        and sorted(theirs) == sorted(map(str, range(len(theirs))))
        and not set(ours) & set(theirs)
    ):
        return tuple(given[int(number)] for number in theirs)
    swapped = any(name in theirs and name != other for name, other in zip(ours, theirs, strict=False))
    if swapped and len(ours) == len(theirs) and not all(name.isdecimal() for name in theirs):
        raise InputError(
            f"--classes has the order {listing(given)}, but {origin} has {listing(carried)}. "
            "Leave --classes out, or give that order."
        )
    return tuple(given)


def of_outputs(
    count: int, given: Sequence[str], carried: Sequence[str], origin: object, has_zero: Callable[[], bool]
) -> Classes:
    """`carried` are the names that the outputs have in `origin`. `has_zero` tells whether any label is 0."""
    if given:
        return Classes(count, _reconciled(given, carried, origin))
    if len(carried) != count:
        return Classes(count)
    if all(name.isdecimal() and int(name) for name in carried) and has_zero():
        console.warn(
            f"{origin} numbers its classes {listing(carried)}, but a label is 0. So the labels are taken to "
            "count those from 0. If they do not, pass --classes."
        )
        return Classes(count)
    return Classes(count, tuple(carried))
