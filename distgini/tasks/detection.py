"""The task of an object detector.

Each candidate box is a decision: it is *shown* if its score reaches the threshold of its class, and else it
is *faint*. Only the shown boxes are the prediction, but a faint one is the only sign of a missed object.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distgini.core import ragged
from distgini.core.errors import InputError, format_list
from distgini.core.types import UNKNOWN
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import USUAL_THRESHOLD, DecisionRule
from distgini.tasks.region_text import BOXES
from distgini.tasks.regions import Decided, Regions, RegionTask

# The outputs of an image are (boxes, 6) float32 values: the left, top, right and bottom edge in pixels, the
# score, and the number by which the model names the class.
CORNERS, SCORE, CLASS_NUMBER = slice(0, 4), 4, 5
OUTPUT_WIDTH = 6
USUAL_IOU = 0.5
LEAST_SCORE = 0.01  # down to which a model is asked for its boxes
FAINT_SCORE = 0.15  # predictions that have no lower score were cut at a threshold


def is_gap(title: str) -> bool:
    """Return whether a title only fills a number that is no class, as in DETR's and torchvision's lists."""
    return title.strip().lower() in ("n/a", "__background__", "")


class Detection(RegionTask):
    name = "detection"
    form = BOXES
    row_noun = "image"
    thresholds_apply_to = "box whose score"
    near_iou = 0.1  # as in TIDE

    def __init__(
        self,
        classes: Classes,
        rule: DecisionRule | None = None,
        iou: float = USUAL_IOU,
        class_numbers: Sequence[int] = (),
        former_titles: Mapping[str, str] | None = None,
    ) -> None:
        """`class_numbers` are those by which the outputs name the classes, if they are not 0, 1, 2…

        `former_titles` gives the name of each class that an earlier run knew only by its number then.
        """
        super().__init__(classes, rule)
        self.iou = iou
        self.class_numbers = tuple(class_numbers or range(classes.count))
        self.former_titles = dict(former_titles or {})

    @property
    def settings(self) -> dict[str, Any]:
        settings = {"iou": self.iou, "class_numbers": list(self.class_numbers)}
        return settings | ({"former_titles": self.former_titles} if self.former_titles else {})

    @property
    def class_thresholds(self) -> np.ndarray:
        """The threshold of each class, rounded as the scores are."""
        return np.array(self.thresholds or [USUAL_THRESHOLD] * self.classes.count, np.float32)

    def find_class(self, name: str) -> int | None:
        """A class may also go by its number, as it does in labels from before the classes had names."""
        index = super().find_class(name)
        if index is None and name in self.former_titles:  # since a later model may number them otherwise
            return super().find_class(self.former_titles[name])
        if index is None and name.isdecimal() and int(name) in self.class_numbers:
            return self.class_numbers.index(int(name))
        return index

    def class_indexes(self, numbers: np.ndarray) -> np.ndarray:
        """Return the index of the class that each number of the outputs names."""
        known = np.array(self.class_numbers)
        order = np.argsort(known)
        indexes = order[np.searchsorted(known[order], numbers).clip(max=len(known) - 1)]
        indexes[known[indexes] != numbers] = UNKNOWN
        if (indexes == UNKNOWN).any():
            raise InputError(
                f"The model gives a box the class number {numbers[indexes == UNKNOWN][0]:g}, but its "
                f"classes have the numbers {format_list(self.class_numbers)}. Name them all with --classes."
            )
        return indexes

    def decide(self, outputs: np.ndarray) -> Decided:
        """The doubt of a box with the score s is 1 − s if it is shown, and else s."""
        boxes, counts = ragged.flatten(outputs)
        scores, class_indexes = boxes[:, SCORE], self.class_indexes(boxes[:, CLASS_NUMBER])
        is_shown = scores >= self.class_thresholds[class_indexes]
        doubts = np.abs(scores.astype(np.float64) - is_shown)

        shown = np.flatnonzero(is_shown)
        images = ragged.row_of_each_item(counts)[shown]
        shown = shown[np.lexsort([-scores[shown], images])]
        items = BOXES.pack(boxes[shown, CORNERS], class_indexes[shown])
        return Decided(Regions(items, np.bincount(images, minlength=len(counts))), doubts, counts)

    def efforts(self, decided: Decided) -> np.ndarray:
        """Count one for looking the image over, and one for each box that has to be checked."""
        return 1.0 + decided.regions.counts

    def corners(self, regions: np.ndarray) -> np.ndarray:
        return np.asarray(regions["place"])
