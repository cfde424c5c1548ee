"""One pass over all predicted boxes, which refuses the faulty ones and gathers what their reading rests on.

Some faults depend on the reading: a negative size on the box format, and an unknown class on the numbering.
The pass only notes whether there are any, and `describe_first` finds the box once the reading is known.
"""

from collections.abc import Callable, Iterable

import numpy as np

from distgini.algorithms.box_formats import LAYOUTS, BoxFormat
from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.boxes.annotations import check_finite
from distgini.data.boxes.saved_boxes import Block
from distgini.tasks.detection import CLASS_NUMBER, CORNERS, OUTPUT_WIDTH, SCORE


def _check_block(block: Block) -> None:
    check_finite(block.values[:, CORNERS], block.describe)
    scores, numbers = block.values[:, SCORE], block.values[:, CLASS_NUMBER]
    is_score = (scores >= 0) & (scores <= 1)
    if not is_score.all():
        index = int(is_score.argmin())
        raise InputError(
            f"{block.describe(index)} has the score {scores[index]:g}, but scores lie between 0 and 1. "
            "Divide percentages by 100, and put logits through a sigmoid."
        )
    is_class = (numbers >= 0) & (numbers <= limits.REGION_NUMBER) & (numbers == np.floor(numbers))
    if not is_class.all():
        index = int(is_class.argmin())
        raise InputError(
            f"{block.describe(index)} has the class {numbers[index]:g}, but a class is a name, or a whole "
            f"number from 0 to {limits.REGION_NUMBER:,}. Fix or remove it."
        )


class Survey:
    """The images are indexes into some list of n, of which those in `is_sampled` have their boxes kept."""

    def __init__(self, blocks: Iterable[Block], is_sampled: np.ndarray) -> None:
        self.counts = np.zeros(len(is_sampled), np.int64)  # of each image's boxes
        self.least_score = 1.0
        self.class_numbers: set[int] = set()
        self.layouts_with_negative_size: set[str] = set()
        sampled = [(np.empty(0, np.int64), np.empty((0, OUTPUT_WIDTH), np.float32), np.empty(0, np.int64))]
        for block in blocks:
            _check_block(block)
            self._add(block)
            kept = np.flatnonzero(is_sampled[block.images])
            sampled.append((block.images[kept], block.values[kept], np.full(len(kept), block.file)))
        self.images, self.values, self.files = map(np.concatenate, zip(*sampled, strict=True))

    def _add(self, block: Block) -> None:
        self.counts += np.bincount(block.images, minlength=len(self.counts))
        self.least_score = min(self.least_score, float(block.values[:, SCORE].min(initial=1)))
        numbers = block.values[:, CLASS_NUMBER].astype(np.int32)
        self.class_numbers.update(np.flatnonzero(np.bincount(numbers)).tolist())
        for layout in LAYOUTS.keys() - self.layouts_with_negative_size:
            if BoxFormat(layout).have_negative_size(block.values[:, CORNERS]).any():
                self.layouts_with_negative_size.add(layout)


def describe_first(
    blocks: Iterable[Block], is_faulty: Callable[[Block], np.ndarray]
) -> tuple[str, np.ndarray]:
    """Return the place and the (6,) values of the first faulty box, of which there must be one."""
    for block in blocks:
        for index in np.flatnonzero(is_faulty(block))[:1].tolist():
            return block.describe(index), block.values[index]
    raise AssertionError("no box is faulty")
