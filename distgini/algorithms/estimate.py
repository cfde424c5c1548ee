"""The random sample in `adaptive`'s queue, and what it says about the whole pool.

Ids and the seed fix one random order of the rows, and each queue takes the first that are unlabelled. So
the sample needs no record: it is the labelled start of that order, however the labels were collected.
"""

from bisect import bisect_left
from typing import Any

import numpy as np

from distgini.algorithms.ties import scramble

_TAIL = 0.025
_GAP_COST = 4  # the sample reaches past an unlabelled row only for more than this many labelled ones


def sample_order(ties: np.ndarray) -> np.ndarray:
    """Unrelated to the tie order, which decides other places in a queue."""
    return np.argsort(scramble(ties))


def accuracy(labelled: np.ndarray, wrong: np.ndarray) -> dict[str, Any] | None:
    """From two masks in sample order. None until a random row has a label.

    The interval is exact (hypergeometric). A row that was skipped, or is new to the pool, counts as right
    for one end and as wrong for the other.
    """
    size = int(np.r_[0, np.cumsum(np.where(labelled, 1, -_GAP_COST))].argmax())
    if not size:
        return None
    from scipy.stats import hypergeom

    rows, found = len(labelled), int(wrong.sum())
    sample, seen = int(labelled[:size].sum()), int(wrong[:size].sum())
    possible = range(found, found + int(np.sum(~labelled)) + 1)  # the mistakes in the whole pool
    low = bisect_left(possible, True, key=lambda total: hypergeom.sf(seen - 1, rows, total, size) > _TAIL)
    at_most = seen + size - sample
    high = (
        bisect_left(possible, True, key=lambda total: hypergeom.cdf(at_most, rows, total, size) <= _TAIL) - 1
    )
    low = min(low, len(possible) - 1)
    high = max(high, low)
    # The median of the rate, which unlike the sample's share is not 0 after a few right rows.
    left = int(np.clip(round(rows * (seen + 1 / 3) / (sample + 2 / 3)) - found, low, high))
    return {
        "sample": sample,
        "accuracy": 1 - (found + left) / rows,
        "accuracy_interval": [1 - (found + high) / rows, 1 - (found + low) / rows],
        "mistakes_found": found,
        "mistakes_left": left,
        "mistakes_left_interval": [low, high],
    }
