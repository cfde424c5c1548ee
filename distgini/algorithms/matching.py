"""Matching predicted boxes to the true objects of the same images, and naming the errors that remain.

The matching is COCO's. In order of falling score, each box takes the free object of its class with which it
has the largest IoU (intersection over union), if that reaches a threshold. What is left is then paired in the
manner of TIDE (Bolya et al., 2020), to tell a wrong class and a bad placement from a plain false or missed
one. A span of text is matched as a box of height 1, with the threshold 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

_PAIRS_AT_A_TIME = 1 << 19


class Fate(IntEnum):
    """What became of a predicted box, or of a true object."""

    RIGHT = 0
    UNMATCHED = 1  # a false box, or a missed object
    WRONG_CLASS = 2
    BADLY_PLACED = 3
    IGNORED = 4


class Kind(IntEnum):
    """Of a true object. Only an ordinary one can be missed, and a box on any other is ignored."""

    ORDINARY = 0
    DIFFICULT = 1
    CROWD = 2


@dataclass(frozen=True)
class Boxes:
    """The k boxes of many images. Those of one image lie together, and the images ascend."""

    images: np.ndarray  # (k,)
    corners: np.ndarray  # (k, 4) as left, top, right, bottom
    classes: np.ndarray  # (k,)
    kinds: np.ndarray  # (k,)

    def __len__(self) -> int:
        return len(self.images)


@dataclass(frozen=True)
class _Pairs:
    """Boxes and objects that overlap: by box, and for each box from its best object to its worst."""

    boxes: np.ndarray
    objects: np.ndarray
    overlaps: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "_Pairs":
        return _Pairs(self.boxes[which], self.objects[which], self.overlaps[which])


def overlaps(boxes: np.ndarray, objects: np.ndarray, is_crowd: np.ndarray) -> np.ndarray:
    """Return the IoU of (k, 4) pairs of corners. With a crowd, it is the share of the box that is inside."""
    boxes, objects = boxes.astype(np.float64), objects.astype(np.float64)
    shared_sizes = np.minimum(boxes[:, 2:], objects[:, 2:]) - np.maximum(boxes[:, :2], objects[:, :2])
    intersections = shared_sizes.clip(min=0).prod(axis=1)
    box_areas = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
    object_areas = (objects[:, 2:] - objects[:, :2]).prod(axis=1)
    unions = np.where(is_crowd, box_areas, box_areas + object_areas - intersections)
    return np.divide(intersections, unions, out=np.zeros(len(unions)), where=intersections > 0)


def pairs_in_same_image(images: np.ndarray, other_images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indexes of every pair of boxes from two lists that share an image. The second ascends."""
    firsts = np.searchsorted(other_images, images)
    counts = np.searchsorted(other_images, images, "right") - firsts
    first_pairs = np.cumsum(counts) - counts
    others = np.arange(counts.sum()) + np.repeat(firsts - first_pairs, counts)
    return np.repeat(np.arange(len(images)), counts), others


def _pairs_in_parts(predicted: Boxes, true: Boxes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the indexes of every box with those of every object of its image, a part at a time."""
    first_objects = np.searchsorted(true.images, predicted.images)
    n_objects = np.searchsorted(true.images, predicted.images, "right") - first_objects
    parts = np.cumsum(n_objects) // _PAIRS_AT_A_TIME
    for boxes in np.split(np.arange(len(predicted)), np.flatnonzero(np.diff(parts)) + 1):
        in_part, objects = pairs_in_same_image(predicted.images[boxes], true.images)
        yield boxes[in_part], objects


def _overlapping_pairs(predicted: Boxes, true: Boxes, least_overlap: float) -> _Pairs:
    parts = []
    for boxes, objects in _pairs_in_parts(predicted, true):
        values = overlaps(predicted.corners[boxes], true.corners[objects], true.kinds[objects] == Kind.CROWD)
        is_kept = (values > 0) & (values >= least_overlap)
        parts.append((boxes[is_kept], objects[is_kept], values[is_kept]))
    pairs = _Pairs(*map(np.concatenate, zip(*parts, strict=True)))
    # Of two objects with the same overlap the later one comes first, as in pycocotools.
    return pairs[np.lexsort([-pairs.objects, -pairs.overlaps, pairs.boxes])]


def _assign(pairs: _Pairs, fate: Fate, box_fates: np.ndarray, object_fates: np.ndarray) -> None:
    """Let each unmatched box in turn take its best unmatched object, and give both this fate."""
    is_free = (box_fates[pairs.boxes] == Fate.UNMATCHED) & (object_fates[pairs.objects] == Fate.UNMATCHED)
    box_of_object: dict[int, int] = {}
    last_served = -1
    for box, candidate in zip(pairs.boxes[is_free].tolist(), pairs.objects[is_free].tolist(), strict=True):
        if box != last_served and candidate not in box_of_object:
            box_of_object[candidate] = last_served = box
    box_fates[list(box_of_object.values())] = fate
    object_fates[list(box_of_object)] = fate


def match(predicted: Boxes, true: Boxes, iou: float, near_iou: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the `Fate` of each predicted box and of each true object.

    The predicted boxes of an image must be in order of falling score. One that matches nothing, but overlaps
    a missed object of its class by `near_iou` or more, is badly placed.
    """
    box_fates = np.full(len(predicted), Fate.UNMATCHED, np.int8)
    object_fates = np.where(true.kinds == Kind.ORDINARY, Fate.UNMATCHED, Fate.IGNORED).astype(np.int8)
    pairs = _overlapping_pairs(predicted, true, min(iou, near_iou))
    has_same_class = predicted.classes[pairs.boxes] == true.classes[pairs.objects]
    is_close = pairs.overlaps >= iou

    _assign(pairs[has_same_class & is_close], Fate.RIGHT, box_fates, object_fates)
    excused = pairs.boxes[has_same_class & is_close & (object_fates[pairs.objects] == Fate.IGNORED)]
    box_fates[excused[box_fates[excused] == Fate.UNMATCHED]] = Fate.IGNORED
    _assign(pairs[~has_same_class & is_close], Fate.WRONG_CLASS, box_fates, object_fates)
    _assign(pairs[has_same_class], Fate.BADLY_PLACED, box_fates, object_fates)
    return box_fates, object_fates


def is_error(fates: np.ndarray) -> np.ndarray:
    """Return which boxes count against the precision, or which objects count against the recall."""
    return (fates != Fate.RIGHT) & (fates != Fate.IGNORED)
