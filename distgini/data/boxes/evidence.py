"""`Evidence`: a sample of predicted boxes beside the true ones, against which a reading is checked.

Under a wrong box format almost no box lies on a true object. Under a wrong numbering the boxes lie on
objects, but hardly any has that object's class. Without a truth, only the images' bounds tell anything.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distgini.algorithms.box_formats import LARGEST_RELATIVE, BoxFormat
from distgini.algorithms.matching import overlaps, pairs_in_same_image
from distgini.tasks.detection import CLASS_NUMBER, CORNERS, SCORE, USUAL_IOU

Votes = Counter[tuple[int, int]]  # the boxes on true objects, by their class number and the object's class
_SURE_SCORE = 0.5
_BOXES_PER_IMAGE = 30
_OVERHANG = 0.03  # of an image's side, by which a sound box may reach past it


class TrueBoxes(NamedTuple):
    """The k true objects of some images."""

    rows: np.ndarray  # (k,) ascending
    corners: np.ndarray  # (k, 4) in pixels
    classes: np.ndarray  # (k,) indexes into the classes of their file


def surest(rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the indexes of the sure boxes, or else of the best quarter, by row and with few of each."""
    least_score = min(_SURE_SCORE, np.quantile(scores, 0.75)) if len(scores) else 0
    order = np.lexsort([-scores, rows])
    order = order[scores[order] >= least_score]
    rank_in_row = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    return order[rank_in_row < _BOXES_PER_IMAGE]


@dataclass(frozen=True)
class Evidence:
    """The k surest boxes of some rows."""

    rows: np.ndarray  # (k,)
    values: np.ndarray  # (k, 6) as the file has them
    sizes: np.ndarray  # (k, 2) of their images, or NaN
    true: TrueBoxes | None

    @property
    def are_relative(self) -> bool:
        """Whether the numbers are too small to be pixels. A few faulty boxes do not change that."""
        largest = np.abs(self.values[:, CORNERS]).max(axis=1, initial=0)
        return len(largest) > 0 and bool(np.quantile(largest, 0.9) <= LARGEST_RELATIVE)

    @property
    def has_sizes(self) -> bool:
        return bool(np.isfinite(self.sizes).any())

    @property
    def n_beside_truth(self) -> int:
        """The number of its boxes whose image has any true object."""
        return 0 if self.true is None else int(np.isin(self.rows, self.true.rows).sum())

    def votes(self, box_format: BoxFormat) -> Votes:
        """Pair each box with the true object that it overlaps most, whatever their classes."""
        if self.true is None:
            return Counter()
        corners = box_format.corners(self.values[:, CORNERS], self.sizes)
        boxes, objects = pairs_in_same_image(self.rows, self.true.rows)
        ious = overlaps(corners[boxes], self.true.corners[objects], np.zeros(len(boxes), bool))
        close = np.flatnonzero(ious >= USUAL_IOU)
        close = close[np.argsort(ious[close], kind="stable")]
        best_object = dict(zip(boxes[close].tolist(), objects[close].tolist(), strict=True))
        numbers = self.values[list(best_object), CLASS_NUMBER].astype(int).tolist()
        return Counter(zip(numbers, self.true.classes[list(best_object.values())].tolist(), strict=True))

    def share_inside(self, box_format: BoxFormat) -> float:
        """Return the share of the boxes that have a size, and lie within their image as far as is known."""
        places, sizes = self.values[:, CORNERS], self.sizes
        if box_format.is_relative:
            sizes = np.ones_like(sizes)
        corners = BoxFormat(box_format.layout).corners(places)
        is_unknown = np.isnan(sizes)
        slack = _OVERHANG * np.where(is_unknown, places.max(initial=0), sizes)
        is_inside = (corners[:, :2] >= -slack) & (is_unknown | (corners[:, 2:] <= sizes + slack))
        is_sound = is_inside.all(axis=1) & ~box_format.have_negative_size(places)
        return float(is_sound.mean()) if len(is_sound) else 1.0

    def look_like_corners(self) -> bool:
        """Return whether the last two numbers exceed the first two, and rise with them, as sizes do not."""
        places = self.values[:, CORNERS].astype(np.float64)
        if len(places) < 10 or (places[:, 2:] < places[:, :2]).any(axis=1).mean() > 0.01:
            return False
        if (places.std(axis=0) == 0).any():
            return False
        return all(np.corrcoef(places[:, axis], places[:, axis + 2])[0, 1] > 0.3 for axis in (0, 1))


def of_sample(rows: np.ndarray, values: np.ndarray, sizes: np.ndarray, true: TrueBoxes | None) -> Evidence:
    kept = surest(rows, values[:, SCORE])
    return Evidence(rows[kept], values[kept], sizes[kept], true)


def is_far_more(count: int, usual_count: int) -> bool:
    """Return whether one reading matches so many more boxes than the usual one that it cannot be chance."""
    return count > 1.3 * usual_count and count - usual_count >= (3 if usual_count else 2)
