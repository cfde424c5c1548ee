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
_MAX_STAKE = 0.95  # the largest share of its wealth that a bet may lose
# These two were chosen on the tuning pools of benchmarks/estimate.py.
_PLANNED_SAMPLES = np.array([[40], [250], [1500]])  # one bettor stakes what is best for each of these sizes
_PRIOR_DRAWS = 30  # what the guesses count for, in the estimate and in the variance behind the bets


def sample_order(keys: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Order rows by −ln(1 − u) / weight, where u is a uniform hash of each (n,) uint64 key.

    Each next row is then drawn from those left in proportion to its weight.
    """
    uniform = (scramble(keys) >> np.uint64(11)).astype(np.float64) / 2**53  # a float64 holds 53 bits
    waits = -np.log1p(-uniform)
    return np.argsort(waits / weights)


def sample_size(labelled: np.ndarray) -> int:
    """Return how many rows at the start of the order make up the sample, from the (n,) mask in that order.

    It is the length that maximises (labelled rows) − 2 · (unlabelled rows). Any length gives a valid
    interval, but an unlabelled row in the sample widens it, since it must count as both right and wrong.
    """
    lengths = np.r_[0, np.flatnonzero(labelled) + 1]  # the best length is 0, or ends at a labelled row
    n_labelled = np.arange(len(lengths))
    n_unlabelled = lengths - n_labelled
    merits = n_labelled - _GAP_COST * n_unlabelled
    return int(lengths[merits.argmax()])


def evidence_of_sampling(labelled: np.ndarray, chance: float) -> float:
    """Return the evidence that rows were labelled in this order, from the (n,) mask in that order.

    It is the highest log-likelihood ratio, over all starts of the order, of "98% of the rows are labelled"
    against "a share `chance` is". If the latter is true, the evidence passes ln(1 / α) with a probability
    of α at most (Ville, 1939).
    """
    steps = np.where(labelled, np.log(0.98 / chance), np.log(0.02 / (1 - chance)))
    return float(np.cumsum(steps).max(initial=0))


@dataclass(frozen=True)
class Total:
    """An estimate of a sum over all rows, with its 95% interval."""

    sample: int  # the labelled draws that it rests on
    estimate: float
    low: float
    high: float
    labels_needed: int | None = None  # to reach a margin, if one was stated

    def shifted(self, known: float) -> "Total":
        """Add an amount that is known exactly."""
        return replace(self, estimate=self.estimate + known, low=self.low + known, high=self.high + known)


def _sum_of_remaining(column: np.ndarray, size: int) -> np.ndarray:
    """Return, for each of the first `size` rows of an (n,) column, the sum from that row to the end."""
    return np.cumsum(column[:size][::-1])[::-1] + column[size:].sum()


def _max_of_remaining(column: np.ndarray, size: int) -> np.ndarray:
    """Return, for each of the first `size` rows of an (n,) column, the maximum from that row to the end."""
    within_sample = np.maximum.accumulate(column[:size][::-1])[::-1]
    return np.maximum(within_sample, column[size:].max(initial=0))


class _Bets:
    """Bets that the total is higher than a candidate T. If they win too much, T is ruled out.

    `values` is (draws,), and `guesses` and `weights` are (n,), all in sample order. Draw t, of probability
    qₜ, gives the unbiased estimate Xₜ = Σ earlier values + Σ remaining guesses + (valueₜ − guessₜ) / qₜ.
    T is ruled out once the wealth Π (1 + betₜ · (Xₜ − T)) reaches 40. A bet depends only on earlier draws.
    """

    def __init__(self, values: np.ndarray, guesses: np.ndarray, weights: np.ndarray) -> None:
        size = len(values)
        remaining_weight = _sum_of_remaining(weights, size)  # qₜ is weightₜ over this
        centres = np.cumsum(values) - values + _sum_of_remaining(guesses, size)  # Xₜ if the guess is right
        self.estimates = centres + (values - guesses[:size]) * remaining_weight / weights[:size]

        # Xₜ is lowest if the row with the largest guess for its weight is drawn, and its value is 0.
        ratios = guesses / weights
        self._least_estimates = centres - _max_of_remaining(ratios, size) * remaining_weight

        # The variance of Xₜ is forecast from the guesses, and more and more from the earlier draws.
        prior_variances = remaining_weight * _sum_of_remaining(ratios * (1 - guesses), size) + 1
        n_earlier = np.arange(size)
        squares = np.square(self.estimates - centres)
        square_sums = _PRIOR_DRAWS * prior_variances + np.cumsum(squares) - squares
        variances = square_sums / (_PRIOR_DRAWS + n_earlier)

        # The stakes are (bettors, draws). Each bettor plans for another size of the sample.
        planned_sizes = np.maximum(n_earlier, _PLANNED_SAMPLES)
        self._stakes = np.sqrt(2 * _LOG_THRESHOLD / (variances * planned_sizes))

    def _is_possible(self, total: int) -> bool:
        """Return whether the bettors' mean wealth stays below the threshold after every draw."""
        worst_losses = np.maximum(total - self._least_estimates, 1e-9)
        bets = np.minimum(self._stakes, _MAX_STAKE / worst_losses)
        log_wealths = np.cumsum(np.log1p(bets * (self.estimates - total)), axis=1)
        log_joint_wealth = np.logaddexp.reduce(log_wealths, axis=0)
        n_bettors = len(bets)
        return bool(log_joint_wealth.max(initial=0) < _LOG_THRESHOLD + np.log(n_bettors))

    def lower_bound(self, known_sum: float, n_unknown: int) -> int:
        """Return the least total that is not ruled out, of those that the known values leave open."""
        candidates = range(int(known_sum), int(np.ceil(known_sum)) + n_unknown + 1)
        first_possible = bisect_left(candidates, True, key=self._is_possible)
        return candidates[min(first_possible, len(candidates) - 1)]


def total(values: np.ndarray, guesses: np.ndarray, weights: np.ndarray, expected: np.ndarray) -> Total:
    """Estimate the sum of values between 0 and 1, with its 95% interval.

    The arrays are (n,) and in sample order, with NaN for a value that is not known. The `guesses` must have
    been fixed before the draws: good ones narrow the interval, and bad ones do not break it. The `expected`
    values may depend on the labels, since only the estimate uses them. A row of the sample without a label
    counts as 0 for the lower end and as 1 for the upper.
    """
    n_rows = len(values)
    is_known = ~np.isnan(values)
    known_sum = float(np.nansum(values))
    n_unknown = int(np.sum(~is_known))
    size = sample_size(is_known)
    drawn = np.nan_to_num(values[:size])
    is_labelled_draw = is_known[:size]
    n_draws = int(is_labelled_draw.sum())

    # The upper end follows from the lower end for the complements, 1 − value.
    bets = _Bets(drawn, guesses, weights)
    least_total = bets.lower_bound(known_sum, n_unknown)
    complement_bets = _Bets(np.where(is_labelled_draw, 1 - drawn, 0), 1 - guesses, weights)
    most_total = n_rows - complement_bets.lower_bound(n_rows - n_unknown - known_sum, n_unknown)
    low, high = np.clip(sorted([least_total, most_total]), known_sum, known_sum + n_unknown)

    # The estimate starts from the expected values, and moves to the draws' own estimates as they add up.
    middle = known_sum + expected[~is_known].sum()
    if size:
        rows_left = n_rows - np.flatnonzero(is_labelled_draw)  # later draws leave less to guess
        sampled = np.average(bets.estimates[is_labelled_draw], weights=1 / rows_left**2)
        middle = np.average([middle, sampled], weights=[_PRIOR_DRAWS, n_draws])
    return Total(n_draws, float(np.clip(middle, low, high)), float(low), float(high))
