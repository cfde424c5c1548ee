"""An interval for a study that draws rows until a stated margin is reached, and a forecast of its length.

It is much narrower than the interval of `estimate`, which holds at every look. Its coverage is not proved,
but simulated in benchmarks/margin.py.

The estimate is a weighted regression on the guesses (Särndal et al., "Model assisted survey sampling", 1992).
Each end of the interval adds about one imagined draw that lies at that end and has the largest weight, and
takes a quantile of the beta distribution with the resulting mean and variance. For equal weights that is
close to the exact binomial interval; for rare errors it is that of Fay and Feuer (1997).
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distgini.algorithms.estimate import Total, sample_size

_TAIL = 0.025  # the probability beyond each end of a 95% interval
_Z = 1.96  # the normal quantile for that tail
# The imagined draws guard against errors that hide among the sure rows. Their number grows with the errors
# drawn, since the short study of a very accurate model would pay dearly for them. See benchmarks/margin.py.
_FEWEST_IMAGINED, _MOST_IMAGINED = 0.85, 1.5
_ERRORS_PER_IMAGINED = 3
_PRIOR_DRAWS = 30  # what the guesses count for in the regression's slope and in the forecast


def _inclusion_probabilities(weights: np.ndarray, size: int) -> np.ndarray:
    """Approximate each draw's probability of being among the first `size` (Rosén, 1997)."""
    remaining_weight = weights.sum() - np.cumsum(weights[:size]) + weights[:size]
    return -np.expm1(-weights[:size] * np.sum(1 / remaining_weight))


class _Mean(NamedTuple):
    """An estimate of the mean of all rows."""

    value: float
    variance: float


def _regression_mean(values: np.ndarray, guesses: np.ndarray, probabilities: np.ndarray) -> _Mean:
    """Estimate the mean of all rows from the (size,) draws and their inclusion probabilities.

    It is the draws' weighted mean + slope · (mean guess of all rows − weighted mean guess of the draws).
    `guesses` is (n,), with the draws first.
    """
    size = len(values)
    shares = 1 / probabilities / np.sum(1 / probabilities)
    drawn_guess = shares @ guesses[:size]
    centred = guesses[:size] - drawn_guess
    # The slope is covariance / spread. The prior's term shrinks it toward 0 while the draws are few.
    spread = shares @ np.square(centred) + _PRIOR_DRAWS / size * guesses.var() + 1e-12
    covariance = shares @ (centred * values)
    residuals = values - shares @ values - centred * covariance / spread
    # With these shares, the regression estimate is a plain weighted sum of the values.
    calibrated = shares * (1 + centred * (guesses.mean() - drawn_guess) / spread)
    variance = np.sum((1 - probabilities) * np.square(calibrated * residuals)) * size / max(size - 2, 1)
    return _Mean(float(np.clip(calibrated @ values, 0, 1)), float(variance))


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
    trials = mean * (1 - mean) / variance  # the size of a uniform sample with this mean and variance
    return float(betaincinv(mean * trials, (1 - mean) * trials, 1 - _TAIL))


@dataclass(frozen=True)
class _Forecast:
    """What decides how fast the interval narrows as more rows are drawn."""

    unit_variance: float  # of the estimate from a single draw
    error_rate: float
    largest_weight: float  # of a draw in the estimate, where a uniform draw has 1
    n_rows: int

    def _half_width(self, size: int) -> float:
        """Return the expected half width of the mean's interval after `size` draws."""
        undrawn = 1 - size / self.n_rows
        share = self.largest_weight * undrawn / size
        n_imagined = _imagined_draws(self.error_rate * size)
        deviation = np.sqrt(self.unit_variance * undrawn / size + n_imagined * share**2 / 2)
        return float(_Z * deviation + n_imagined * share / 2)

    def draws_needed(self, half_width: float) -> int:
        """Return the number of draws at which the mean's interval is expected to be this narrow."""
        sizes = range(1, self.n_rows)
        return 1 + bisect_left(sizes, True, key=lambda size: self._half_width(size) <= half_width)


class _SampleResult(NamedTuple):
    """What the draws say of the mean of all rows."""

    mean: _Mean
    low: float
    high: float
    skipped_share: float  # by how much the draws without a label could change the mean


def _evaluate_draws(
    drawn: np.ndarray, guesses: np.ndarray, weights: np.ndarray, expected: np.ndarray, largest_weight: float
) -> _SampleResult:
    """Estimate the mean of all rows from the (size,) drawn values, with NaN for those without a label."""
    size = len(drawn)
    probabilities = _inclusion_probabilities(weights, size)
    is_known = ~np.isnan(drawn)
    least_values = np.where(is_known, drawn, 0)
    most_values = np.where(is_known, drawn, 1)
    likely_values = np.where(is_known, drawn, expected[:size])
    least = _regression_mean(least_values, guesses, probabilities)
    most = _regression_mean(most_values, guesses, probabilities)

    n_of_rarer_outcome = min(most_values.sum(), size - least_values.sum())
    n_imagined = _imagined_draws(n_of_rarer_outcome)
    undrawn = 1 - size / len(weights)
    share_of_each = largest_weight * undrawn / size
    return _SampleResult(
        mean=_regression_mean(likely_values, guesses, probabilities),
        low=1 - _upper_bound(1 - least.value, least.variance, n_imagined, share_of_each),
        high=_upper_bound(most.value, most.variance, n_imagined, share_of_each),
        skipped_share=most.value - least.value,
    )


def _labels_needed(
    forecast: _Forecast, is_known: np.ndarray, size: int, half_width: float, skipped_share: float
) -> int:
    """Return how many more labels should narrow the total's interval to ± `half_width`."""
    mean_half_width = half_width / forecast.n_rows
    planned = forecast.draws_needed(mean_half_width)
    # At first, a draw without a label may be a new row that is yet to be shown. If it is still unknown once
    # the planned draws are made, it was skipped, and further draws must make up for it.
    if size < planned:
        to_label = ~is_known[:planned]
    else:
        extended = forecast.draws_needed(mean_half_width - skipped_share / 2)
        to_label = ~is_known[size:extended]
    # Once so few rows are unknown that they fit within the margin, no statistics are needed.
    enough_for_certain = int(np.ceil(np.sum(~is_known) - 2 * half_width))
    return max(min(int(to_label.sum()), enough_for_certain), 1)


def total(
    values: np.ndarray, guesses: np.ndarray, weights: np.ndarray, expected: np.ndarray, half_width: float
) -> Total:
    """Estimate the sum of values between 0 and 1, and how many more labels make it known to ± `half_width`.

    The arguments are those of `estimate.total`. A draw without a label counts as 0 for the lower end and as
    1 for the upper, so no reason for skipping a row can break the interval.
    """
    n_rows = len(values)
    is_known = ~np.isnan(values)
    known_sum = float(np.nansum(values))
    n_unknown = int(np.sum(~is_known))
    size = sample_size(is_known)
    n_draws = int(is_known[:size].sum())

    # Start from what is certain, and from what the expected values say.
    low, high = known_sum, known_sum + n_unknown
    middle = known_sum + float(expected[~is_known].sum())
    if not n_unknown:
        return Total(n_draws, middle, low, high, labels_needed=0)
    largest_weight = float(weights.mean() / weights.min())  # the least likely draw stands for most rows
    unit_variance = float(np.mean(expected * (1 - expected) / weights) * weights.mean())
    skipped_share = 0.0

    # The draws narrow the interval, replace the estimate, and correct the forecast of the variance.
    if size:
        result = _evaluate_draws(values[:size], guesses, weights, expected, largest_weight)
        sample_bounds = [np.floor(result.low * n_rows), np.ceil(result.high * n_rows)]
        low, high = np.clip(sample_bounds, low, high).tolist()
        middle = float(np.clip(result.mean.value * n_rows, low, high))
        undrawn = max(1 - size / n_rows, 1 / n_rows)
        observed_variance = result.mean.variance * size / undrawn
        unit_variance = (_PRIOR_DRAWS * unit_variance + size * observed_variance) / (_PRIOR_DRAWS + size)
        skipped_share = result.skipped_share

    if high - low <= 2 * half_width:
        return Total(n_draws, middle, low, high, labels_needed=0)
    error_rate = min(middle, n_rows - middle) / n_rows
    forecast = _Forecast(unit_variance, error_rate, largest_weight, n_rows)
    needed = _labels_needed(forecast, is_known, size, half_width, skipped_share)
    return Total(n_draws, middle, low, high, labels_needed=needed)
