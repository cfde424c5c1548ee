"""An interval for a study that draws rows until a stated margin is reached, and a forecast of its length.

It is much narrower than the interval of `estimate`, which holds at every look. Its coverage is not proved,
but simulated in benchmarks/margin.py.

The estimate is a weighted regression on the guesses (Särndal et al., "Model assisted survey sampling", 1992).
Each end of the interval adds about one imagined draw that lies at that end and has the largest weight, and
takes a quantile of the beta distribution with the resulting mean and variance. For equal weights that is
close to the exact binomial interval; for rare errors it is that of Fay and Feuer (1997).
"""

from bisect import bisect_left
from functools import partial

import numpy as np

from distgini.algorithms.estimate import Total, sample_size

_TAIL = 0.025
_Z = 1.96
# The imagined draws guard against errors that hide among the sure rows. Their number grows with the errors
# drawn, since the short study of a very accurate model would pay dearly for them. See benchmarks/margin.py.
_FEWEST_IMAGINED, _MOST_IMAGINED = 0.85, 1.5
_ERRORS_PER_IMAGINED = 3
_PRIOR_DRAWS = 30  # what the guesses count for in the regression's slope and in the forecast


def _inclusion_probabilities(weights: np.ndarray, size: int) -> np.ndarray:
    """Approximate each draw's probability of being among the first `size` (Rosén, 1997)."""
    remaining_weight = weights.sum() - np.cumsum(weights[:size]) + weights[:size]
    return -np.expm1(-weights[:size] * np.sum(1 / remaining_weight))


def _mean_and_variance(
    values: np.ndarray, guesses: np.ndarray, probabilities: np.ndarray
) -> tuple[float, float]:
    """Estimate the mean of all rows from the (size,) draws. `guesses` covers all rows, the draws first."""
    size = len(values)
    shares = 1 / probabilities / np.sum(1 / probabilities)
    centred = guesses[:size] - shares @ guesses[:size]
    spread = shares @ np.square(centred) + _PRIOR_DRAWS / size * guesses.var() + 1e-12
    residuals = values - shares @ values - centred * (shares @ (centred * values)) / spread
    calibrated = shares * (1 + centred * (guesses.mean() - shares @ guesses[:size]) / spread)
    variance = np.sum((1 - probabilities) * np.square(calibrated * residuals)) * size / max(size - 2, 1)
    return float(np.clip(calibrated @ values, 0, 1)), float(variance)


def _imagined_draws(n_errors: float) -> float:
    return min(max(n_errors / _ERRORS_PER_IMAGINED, _FEWEST_IMAGINED), _MOST_IMAGINED)


def _upper_bound(mean: float, variance: float, n_imagined: float, share_of_each: float) -> float:
    """Return the interval's upper end, after adding imagined draws whose value is 1."""
    from scipy.special import betaincinv

    share = n_imagined * share_of_each
    mean = (mean + share) / (1 + share)
    variance = (variance + n_imagined * (share_of_each * (1 - mean)) ** 2) / (1 + share) ** 2
    if mean >= 1 or variance <= 0:
        return min(mean, 1.0)
    trials = mean * (1 - mean) / variance
    return float(betaincinv(mean * trials, (1 - mean) * trials, 1 - _TAIL))


def _draws_needed(
    unit_variance: float, error_rate: float, largest_weight: float, n_rows: int, half_width: float
) -> int:
    """Return the number of draws at which the interval of a mean is expected to have this half width."""

    def is_enough(size: int) -> bool:
        undrawn = 1 - size / n_rows
        share = largest_weight * undrawn / size
        n_imagined = _imagined_draws(error_rate * size)
        deviation = np.sqrt(unit_variance * undrawn / size + n_imagined * share**2 / 2)
        return bool(_Z * deviation + n_imagined * share / 2 <= half_width)

    return 1 + bisect_left(range(1, n_rows), True, key=is_enough)


def total(
    values: np.ndarray, guesses: np.ndarray, weights: np.ndarray, expected: np.ndarray, half_width: float
) -> Total:
    """Estimate the sum of values between 0 and 1, and how many more labels make it known to ± `half_width`.

    The arguments are those of `estimate.total`. A draw without a label counts as 0 for the lower end and as
    1 for the upper, so no reason for skipping a row can break the interval.
    """
    is_known, n_rows = ~np.isnan(values), len(values)
    known_sum, n_unknown = float(np.nansum(values)), int(np.sum(~is_known))
    size = sample_size(is_known)
    n_draws = int(is_known[:size].sum())
    low, high, middle = known_sum, known_sum + n_unknown, known_sum + float(expected[~is_known].sum())
    if not n_unknown:
        return Total(n_draws, middle, low, high, labels_needed=0)

    largest_weight = float(
        weights.mean() / weights.min()
    )  # of a draw in the estimate, beside a uniform one's
    unit_variance = float(np.mean(expected * (1 - expected) / weights) * weights.mean())
    skipped_share = 0.0
    if size:
        probabilities = _inclusion_probabilities(weights, size)
        undrawn = 1 - size / n_rows
        least, most, likely = (
            np.where(is_known[:size], values[:size], fill) for fill in (0, 1, expected[:size])
        )
        imagined = _imagined_draws(min(most.sum(), size - least.sum())), largest_weight * undrawn / size
        least_mean, least_variance = _mean_and_variance(least, guesses, probabilities)
        most_mean, most_variance = _mean_and_variance(most, guesses, probabilities)
        mean, variance = _mean_and_variance(likely, guesses, probabilities)
        bounds = (
            1 - _upper_bound(1 - least_mean, least_variance, *imagined),
            _upper_bound(most_mean, most_variance, *imagined),
        )
        low, high = np.clip([np.floor(bounds[0] * n_rows), np.ceil(bounds[1] * n_rows)], low, high).tolist()
        middle = float(np.clip(mean * n_rows, low, high))
        observed = variance * size / max(undrawn, 1 / n_rows)
        unit_variance = (_PRIOR_DRAWS * unit_variance + size * observed) / (_PRIOR_DRAWS + size)
        skipped_share = most_mean - least_mean

    if high - low <= 2 * half_width:
        return Total(n_draws, middle, low, high, labels_needed=0)
    error_rate = min(middle, n_rows - middle) / n_rows
    plan = partial(_draws_needed, unit_variance, error_rate, largest_weight, n_rows)
    planned = plan(half_width / n_rows)
    # At first, a draw without a label may be a new row that is yet to be shown. If it is still unknown once
    # the planned draws are made, it was skipped, and further draws must make up for it.
    if size < planned:
        n_needed = int(np.sum(~is_known[:planned]))
    else:
        n_needed = int(np.sum(~is_known[size : plan(half_width / n_rows - skipped_share / 2)]))
    needed = min(n_needed, int(np.ceil(n_unknown - 2 * half_width)))
    return Total(n_draws, middle, low, high, labels_needed=max(needed, 1))
