"""How far apart two sets of a detector's or a tagger's outputs are. Both are ragged arrays.

Differences are on the scale of a probability. A box's edges count in shares of the extent of all boxes.
"""

import numpy as np

from distgini.tasks.detection import CLASS_NUMBER, CORNERS, LEAST_SCORE, SCORE, Detection

_MOST_BOXES = 300  # of an image, the likeliest, that are looked for among the others
_FEWEST_BOXES_OF_A_TOP_K = 10


def _of_words(words: np.ndarray, others: np.ndarray) -> float:
    return float(np.abs(words - others).max(initial=0)) if words.shape == others.shape else np.inf


def _farthest_from_any(boxes: np.ndarray, others: np.ndarray, cut: float, extent: float) -> float:
    """Return how much one of `boxes` must change, at most, to be one of `others` or sink to the cut."""
    boxes = boxes[np.argsort(-boxes[:, SCORE])[:_MOST_BOXES], None]
    moves = np.abs(boxes[..., CORNERS] - others[:, CORNERS]).max(axis=2, initial=0) / extent
    changes = np.maximum(moves, np.abs(boxes[..., SCORE] - others[:, SCORE]))
    changes[boxes[..., CLASS_NUMBER] != others[:, CLASS_NUMBER]] = np.inf
    return float(np.minimum(changes.min(axis=1, initial=np.inf), boxes[:, 0, SCORE] - cut).max(initial=0))


def _of_boxes(boxes: np.ndarray, others: np.ndarray) -> float:
    """Compare one image's boxes in any order. Rounding may take a box at the cut from either list."""
    both = np.concatenate([boxes, others])
    cut = LEAST_SCORE
    if len(boxes) == len(others) >= _FEWEST_BOXES_OF_A_TOP_K:  # the model may keep only its likeliest
        cut = float(both[:, SCORE].min())
    extent = float(np.abs(both[:, CORNERS]).max(initial=1))

    # The scores in their order also show a box that has come to be given twice.
    scores = np.full((2, max(len(boxes), len(others))), cut)
    scores[0, : len(boxes)], scores[1, : len(others)] = (
        -np.sort(-boxes[:, SCORE]),
        -np.sort(-others[:, SCORE]),
    )
    return max(
        float(np.abs(scores[0] - scores[1]).max(initial=0)),
        _farthest_from_any(boxes, others, cut, extent),
        _farthest_from_any(others, boxes, cut, extent),
    )


def differences(task: str, outputs: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the (n,) largest difference in each row."""
    of_row = _of_boxes if task == Detection.name else _of_words
    return np.array([of_row(row, other) for row, other in zip(outputs, others, strict=True)])


def as_points(outputs: np.ndarray) -> np.ndarray:
    """Return (n, d) points that lie apart for unlike rows: the number of a row's items, and their mean."""
    points = np.array([np.r_[len(row), row.sum(axis=0) / max(len(row), 1)] for row in outputs])
    return points / np.maximum(points.std(axis=0), 1e-12)
