"""Estimating a total from a weighted random sample, with an interval that holds at every look.

The interval is a betting confidence sequence for weighted sampling without replacement (Shekhar et al.,
"Risk-limiting financial audits via weighted sampling without replacement", 2023). It holds for all starts of
the sample's order at once, so the size of the sample may be chosen after seeing it.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms.ties import scramble

_LOG_THRESHOLD = np.log(2 / 0.05)  # each end of a 95% interval is tested at 2.5%
_GAP_COST = 2  # the sample reaches past an unlabelled row only for more than this many labelled ones
_MAX_STAKE = 0.95
# These two were chosen on the tuning pools of benchmarks/estimate.py.
_PLANNED_SAMPLES = np.array(
    [[40], [250], [1500]]
)  # the stake is split among bets that are best at these sizes
_PRIOR_DRAWS = 30  # what the guesses count for, in the estimate and in the variance behind the bets


def sample_order(keys: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Order rows by −ln(1 − u) / weight, where u is a uniform hash of each (n,) uint64 key.

    Each next row is then drawn from those left in proportion to its weight.
    """
    waits = -np.log1p(-(scramble(keys) >> np.uint64(11)).astype(np.float64) / 2**53)
    return np.argsort(waits / weights)


def sample_size(labelled: np.ndarray) -> int:
    """Return how many rows at the start of the order make up the sample, from the (n,) mask in that order.

    It is the length that maximises (labelled rows) − 2 · (unlabelled rows). Any length gives a valid
    interval, but each unlabelled row in the sample widens it, since that row must count as both right and
    wrong.
    """
    lengths = np.flatnonzero(labelled) + 1  # the best length ends at a labelled row
    n_labelled = np.arange(1, len(lengths) + 1)
    return int(np.r_[0, lengths][np.r_[0, n_labelled - _GAP_COST * (lengths - n_labelled)].argmax()])


def evidence_of_sampling(labelled: np.ndarray, chance: float) -> float:
    """Return the evidence that rows were labelled in this order, from the (n,) mask in that order.

    It is the highest log-likelihood ratio, over all starts of the order, of "98% of the rows are labelled"
    against "a share `chance` is". Under the latter it passes ln(1 / α) with probability α at most (Ville,
    1939).
    """
    steps = np.where(labelled, np.log(0.98 / chance), np.log(0.02 / (1 - chance)))
    return float(np.cumsum(steps).max(initial=0))


@dataclass(frozen=True)
class Total:
    sample: int  # the labelled draws that it rests on
    estimate: float
    low: float
    high: float
    labels_needed: int | None = None  # to reach a margin, if one was stated

    def shifted(self, known: float) -> "Total":
        """Add an amount that is known exactly."""
        return replace(self, estimate=self.estimate + known, low=self.low + known, high=self.high + known)


def _lower_bound(
    values: np.ndarray, guesses: np.ndarray, weights: np.ndarray, candidates: range
) -> tuple[int, np.ndarray]:
    """Return the least total that the draws do not rule out, and each draw's own estimate of the total.

    `values` is (draws,), and `guesses` and `weights` are (n,), all in sample order. Draw t, of probability
    qₜ, gives the unbiased estimate Xₜ = Σ earlier values + Σ remaining guesses + (valueₜ − guessₜ) / qₜ. A
    total T is ruled out once Π (1 + betₜ · (Xₜ − T)) reaches 40. Each bet depends only on the draws before
    it.
    """
    size = len(values)

    def sum_of_remaining(column: np.ndarray) -> np.ndarray:
        return np.cumsum(column[:size][::-1])[::-1] + column[size:].sum()

    remaining_weight = sum_of_remaining(weights)
    centres = np.cumsum(values) - values + sum_of_remaining(guesses)
    estimates = centres + (values - guesses[:size]) * remaining_weight / weights[:size]
    ratios = guesses / weights
    largest_ratios = np.maximum(
        np.maximum.accumulate(ratios[:size][::-1])[::-1], ratios[size:].max(initial=0)
    )
    least_estimates = centres - largest_ratios * remaining_weight
    expected_variances = remaining_weight * sum_of_remaining(ratios * (1 - guesses)) + 1
    steps = np.arange(size)
    squares = np.square(estimates - centres)
    variances = (_PRIOR_DRAWS * expected_variances + np.cumsum(squares) - squares) / (_PRIOR_DRAWS + steps)
    stakes = np.sqrt(2 * _LOG_THRESHOLD / (variances * np.maximum(steps, _PLANNED_SAMPLES)))

    def is_possible(total: int) -> bool:
        bets = np.minimum(stakes, _MAX_STAKE / np.maximum(total - least_estimates, 1e-9))
        log_wealth = np.logaddexp.reduce(np.cumsum(np.log1p(bets * (estimates - total)), axis=1), axis=0)
        return bool(log_wealth.max(initial=0) < _LOG_THRESHOLD + np.log(len(bets)))

    return candidates[min(bisect_left(candidates, True, key=is_possible), len(candidates) - 1)], estimates


def total(values: np.ndarray, guesses: np.ndarray, weights: np.ndarray, expected: np.ndarray) -> Total:
    """Estimate the sum of values between 0 and 1, with its 95% interval.

    The arrays are (n,) and in sample order, with NaN for a value that is not known. The `guesses` must have
    been fixed before the draws: good ones narrow the interval, and bad ones do not break it. The `expected`
    values may depend on the labels, since only the estimate uses them. A row of the sample without a label
    counts as 0 for the lower end and as 1 for the upper.
    """
    is_known, n_rows = ~np.isnan(values), len(values)
    size = sample_size(is_known)
    known_sum, n_unknown = float(np.nansum(values)), int(np.sum(~is_known))
    drawn, is_labelled_draw = np.nan_to_num(values[:size]), is_known[:size]

    def candidates(least: float) -> range:
        return range(int(least), int(np.ceil(least)) + n_unknown + 1)

    low, estimates = _lower_bound(drawn, guesses, weights, candidates(known_sum))
    complements = np.where(is_labelled_draw, 1 - drawn, 0)
    least_complement, _ = _lower_bound(
        complements, 1 - guesses, weights, candidates(n_rows - n_unknown - known_sum)
    )
    bounds = np.clip(sorted([low, n_rows - least_complement]), known_sum, known_sum + n_unknown)
    middle = known_sum + expected[~is_known].sum()
    if size:
        draw_weights = (
            1 / (n_rows - np.arange(size)[is_labelled_draw]) ** 2
        )  # later draws leave less to guess
        sampled = np.average(estimates[is_labelled_draw], weights=draw_weights)
        middle = np.average([middle, sampled], weights=[_PRIOR_DRAWS, is_labelled_draw.sum()])
    return Total(
        int(is_labelled_draw.sum()), float(np.clip(middle, *bounds)), float(bounds[0]), float(bounds[1])
    )
