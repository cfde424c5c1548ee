"""A random sample that needs no record, and what it says about the whole pool.

Ids and the seed give each row a waiting time, and the sample is the labelled start of the order of arrival,
however those labels were collected. The interval is a betting confidence sequence for weighted sampling
without replacement (Shekhar et al., 2023), so it holds whenever the user stops.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from distgini.algorithms.ties import scramble

_EVIDENCE = np.log(2 / 0.05)
_GAP_COST = 2  # the sample reaches past an unlabelled row only for more than this many labelled ones
_PLANNED_SAMPLE = 250  # the size at which the bets are best
_MOST_STAKED = 0.95
_GUESSES_WORTH = 30  # draws: they steady the estimate and the bets while the sample is small


def sample_order(ties: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Each next row is drawn in proportion to its weight. Unrelated to the tie order."""
    waits = -np.log1p(-(scramble(ties) >> np.uint64(11)).astype(np.float64) / 2**53)
    return np.argsort(waits / weights)


def sample_size(labelled: np.ndarray) -> int:
    """From a mask in sample order."""
    return int(np.r_[0, np.cumsum(np.where(labelled, 1, -_GAP_COST))].argmax())


@dataclass(frozen=True)
class Total:
    sample: int
    estimate: float
    low: float
    high: float


def _lower_bound(
    values: np.ndarray, guesses: np.ndarray, weights: np.ndarray, candidates: range
) -> tuple[int, np.ndarray]:
    """The least total that bets on the drawn `values` do not rule out, and each draw's own estimate of it."""
    size = len(values)

    def from_here_on(column: np.ndarray) -> np.ndarray:
        return np.cumsum(column[::-1])[::-1][:size]

    odds = from_here_on(weights)  # against a draw of weight 1
    centres = np.cumsum(values) - values + from_here_on(guesses)
    estimates = centres + (values - guesses[:size]) * odds / weights[:size]
    least = centres - np.maximum.accumulate((guesses / weights)[::-1])[::-1][:size] * odds
    expected = odds * from_here_on(guesses * (1 - guesses) / weights) + 1
    steps = np.arange(size)
    squares = np.square(estimates - centres)
    variances = (_GUESSES_WORTH * expected + np.cumsum(squares) - squares) / (_GUESSES_WORTH + steps)
    stakes = np.sqrt(2 * _EVIDENCE / (variances * np.maximum(steps, _PLANNED_SAMPLE)))

    def is_possible(total: int) -> bool:
        bets = np.minimum(stakes, _MOST_STAKED / np.maximum(total - least, 1e-9))
        return bool(np.cumsum(np.log1p(bets * (estimates - total))).max(initial=0) < _EVIDENCE)

    return candidates[min(bisect_left(candidates, True, key=is_possible), len(candidates) - 1)], estimates


def total(values: np.ndarray, guesses: np.ndarray, weights: np.ndarray) -> Total:
    """The sum of values between 0 and 1, with its 95% interval.

    The arrays are in sample order, with NaN for a value that is not known. Good guesses narrow the interval,
    and bad ones do not break it. A row that was skipped, or is new to the pool, counts as 0 for one end and
    as 1 for the other.
    """
    known, rows = ~np.isnan(values), len(values)
    size = sample_size(known)
    found = float(np.nansum(values))
    missing = int(np.sum(~known))
    drawn, seen = np.nan_to_num(values[:size]), known[:size]

    def possible(least: float) -> range:
        return range(int(least), int(np.ceil(least)) + missing + 1)

    low, estimates = _lower_bound(drawn, guesses, weights, possible(found))
    high = (
        rows
        - _lower_bound(np.where(seen, 1 - drawn, 0), 1 - guesses, weights, possible(rows - missing - found))[
            0
        ]
    )
    bounds = np.clip(sorted([low, high]), found, found + missing)
    middle = found + guesses[~known].sum()
    if size:  # a draw says more, the less is left to draw
        sampled = np.average(estimates[seen], weights=1 / (rows - np.arange(size)[seen]) ** 2)
        middle = np.average([middle, sampled], weights=[_GUESSES_WORTH, seen.sum()])
    return Total(int(seen.sum()), float(np.clip(middle, *bounds)), float(bounds[0]), float(bounds[1]))
