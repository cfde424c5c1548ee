"""`Numbering`: which number in the predictions stands for which class, and the numberings that may be meant.

Predictions count their classes from 0 or from 1, or go by COCO's ids, which have gaps. A class without a name
is titled by its number.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distgini.core.errors import format_list
from distgini.data.boxes.annotations import FileClasses
from distgini.tasks.classes import Classes
from distgini.tasks.detection import is_gap

# The ids of the 80 classes of the COCO data set, which pretrained models give.
_COCO_IDS = tuple(sorted(set(range(1, 91)) - {12, 26, 29, 30, 45, 66, 68, 69, 71, 83}))
_MOST_UNNAMED = 1000  # up to this many classes, those that no box has yet are classes too
BY_NAME = "not at all, since each box names its own"  # the description of such a numbering


@dataclass(frozen=True)
class Numbering:
    titles: tuple[str, ...]
    numbers: tuple[int, ...]
    description: str  # which completes "The classes are numbered …"

    @cached_property
    def classes(self) -> Classes:
        return Classes(len(self.titles), self.titles)

    @cached_property
    def index_of_number(self) -> dict[int, int]:
        return {number: index for index, number in enumerate(self.numbers)}

    @property
    def is_named(self) -> bool:
        return self.titles != tuple(map(str, self.numbers))

    def list_pairs(self, limit: int = 12) -> str:
        """Return a text such as "1=cat, 2=dog", or only the numbers of classes without names."""
        pairs = (f"{number}={title}" for number, title in zip(self.numbers, self.titles, strict=True))
        return format_list(pairs if self.is_named else self.numbers, limit)

    def index_of_name(self, name: str) -> int | None:
        """Return the class that has this name, or else this number."""
        index = self.classes.index_of_name(name)
        return self.index_of_number.get(int(name)) if index is None and is_number(name) else index

    def indexes_of(self, classes: FileClasses) -> np.ndarray:
        """Return the index here, or −1, of each class of a file. Those without names go by position."""
        if not classes.names:
            positions = np.arange(classes.count)
            return np.where(positions < len(self.titles), positions, -1)
        return np.array(
            [-1 if index is None else index for index in map(self.index_of_name, classes.names)], int
        )

    def beginning_with(self, numbers: Sequence[int]) -> "Numbering":
        """Put the classes with these numbers first. The order matters to labels that go by position."""
        indexes = [self.index_of_number[number] for number in dict.fromkeys([*numbers, *self.numbers])]
        titles = tuple(self.titles[index] for index in indexes)
        return replace(self, titles=titles, numbers=tuple(self.numbers[index] for index in indexes))

    def orders_for(self, n_true_classes: int) -> list["Numbering"]:
        """Return the orders in which a truth without names may count so many classes, the likeliest first.

        A model may list a background first, or all 90 of COCO's ids, of which YOLO's labels count 80.
        """
        orders = [self]
        if n_true_classes <= len(_COCO_IDS) and set(_COCO_IDS) <= set(self.numbers) <= set(range(92)):
            orders.insert(0, self.beginning_with(_COCO_IDS))
        if n_true_classes < len(self.numbers):
            orders.append(self.beginning_with(self.numbers[1:]))
        return orders

    def with_further(self, names: Iterable[str]) -> "Numbering":
        """Add those classes that it lacks, under numbers that no prediction has."""
        new = tuple(name for name in dict.fromkeys(names) if self.index_of_name(name) is None)
        spare = max(self.numbers, default=-1) + 1
        numbers = (*self.numbers, *range(spare, spare + len(new)))
        return replace(self, titles=self.titles + new, numbers=numbers)


def is_number(name: str) -> bool:
    """Return whether a class's name may be its number."""
    return name.isdecimal() and len(name) < 8


def counted_from(first: int, names: Sequence[str]) -> Numbering:
    """Number the names in order. One such as N/A takes up a number, and is no class."""
    numbers = tuple(number for number, name in enumerate(names, first) if not is_gap(name))
    return Numbering(without_gaps(names), numbers, f"from {first}")


def without_gaps(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if not is_gap(name))


def with_coco_gaps(names: Sequence[str]) -> Numbering:
    return Numbering(tuple(names), _COCO_IDS, "by the ids of the COCO data set, which have gaps")


def of_names(names: Sequence[str], firsts: Sequence[int]) -> list[Numbering]:
    """Return the numberings that a list of names may have, which begin with any of `firsts`."""
    numberings = [counted_from(first, names) for first in firsts]
    if len(names) == len(without_gaps(names)) == len(_COCO_IDS) and 1 in firsts:
        numberings.append(with_coco_gaps(names))
    return numberings


def without_names(numbers: set[int], firsts: Sequence[int], n_true_classes: int) -> list[Numbering]:
    """Return the numberings of classes that are known only by these numbers, and by a truth's count."""
    numberings = []
    for first in firsts:
        last = max(*numbers, first + n_true_classes - 1, first)
        is_sparse = last - first >= max(_MOST_UNNAMED, n_true_classes)
        used = (
            sorted(number for number in numbers if number >= first) if is_sparse else range(first, last + 1)
        )
        numberings.append(Numbering(tuple(map(str, used)), tuple(used), f"from {first}"))
    if 0 < n_true_classes <= len(_COCO_IDS) and 1 in firsts and numbers <= set(_COCO_IDS):
        numberings.append(with_coco_gaps(list(map(str, _COCO_IDS))))
    return numberings
