"""The one estimator: the mean of values between 0 and 1, from rows that were drawn with known probabilities.

The estimate is a weighted regression on *guesses* of the values that were made before the draws (Särndal et
al., "Model assisted survey sampling", 1992). Good guesses narrow the interval, and bad ones do not break it.

Each end of the interval adds about one imagined draw that lies at that end and has the largest weight, and
takes a quantile of the beta distribution with the resulting mean and variance. For equal weights that is
close to the exact binomial interval; for rare errors it is that of Fay and Feuer (1997). Its coverage is not
proved, but simulated in benchmarks/margin.py and benchmarks/nights.py.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

PRIOR_DRAWS = 30  # what the guesses count for in the regression's slope
# The imagined draws guard against errors that hide among the sure rows. Their number grows with the errors
# drawn, since the short study of a very accurate model would pay dearly for them. See benchmarks/margin.py.
_FEWEST_IMAGINED, _MOST_IMAGINED = 0.85, 1.5
_ERRORS_PER_IMAGINED = 3
_ERROR_LEVEL = 0.05
# The ρ of the boundaries for every look. A boundary is narrowest at about eight times as many draws.
_MIXTURE_DRAWS, _MIXTURE_DRAWS_AT_ONE_END = 40, 15

Quantile = Callable[[int], float]  # gives the normal quantile z of an interval from so many draws


@dataclass(frozen=True)
class Draws:
    """The k draws from some rows, as (k,) arrays, and what is known of all those rows.

    A draw's value lies between `least` and `most`. They are equal if it is known, and 0 and 1 for a draw
    that was skipped, so no reason for skipping one can break the interval.
    """

    least: np.ndarray
    most: np.ndarray
    guesses: np.ndarray
    probabilities: np.ndarray  # of being among the draws
    mean_guess: float  # of all rows
    guess_variance: float
    largest_share: float  # the most that any one row, if drawn, would tell about the undrawn ones' mean


class Mean(NamedTuple):
    """An estimate of the mean of all rows."""

    value: float
    variance: float


class Interval(NamedTuple):
    low: float
    high: float
    least: Mean  # if every draw has its least value
    most: Mean


def for_one_look(_n_draws: int) -> float:
    """Return the quantile of an ordinary 95% interval."""
    return 1.96


def for_every_look(n_draws: int) -> float:
    """Return the quantile with which a 95% interval holds however often it is looked at.

    It is Robbins's normal-mixture boundary, z² = (1 + ρ/n) · ln((1 + n/ρ) / α²), as in the asymptotic
    confidence sequences of Waudby-Smith et al. (2024). It is about 3 from a hundred draws to many thousands.
    """
    ratio = max(n_draws, 1) / _MIXTURE_DRAWS
    return math.sqrt((1 + 1 / ratio) * math.log((1 + ratio) / _ERROR_LEVEL**2))


def for_every_look_at_one_end(n_draws: int) -> float:
    """Like `for_every_look`, for a test that only one end of the interval can pass. It is about 2.8.

    It is the one-sided boundary of the same paper, z² = 2 · (1 + ρ/n) · ln(1 + √(1 + n/ρ) / 2α).
    """
    ratio = max(n_draws, 1) / _MIXTURE_DRAWS_AT_ONE_END
    return math.sqrt(2 * (1 + 1 / ratio) * math.log(1 + math.sqrt(1 + ratio) / (2 * _ERROR_LEVEL)))


def imagined_draws(n_errors: float) -> float:
    return min(max(n_errors / _ERRORS_PER_IMAGINED, _FEWEST_IMAGINED), _MOST_IMAGINED)


def _regression_mean(values: np.ndarray, draws: Draws) -> Mean:
    """Return the draws' weighted mean + slope · (mean guess of all rows − weighted mean guess of draws)."""
    n_draws = len(values)
    shares = 1 / draws.probabilities / np.sum(1 / draws.probabilities)
    drawn_guess = shares @ draws.guesses
    centred = draws.guesses - drawn_guess
    # The slope is covariance / spread. The prior's term shrinks it toward 0 while the draws are few.
    spread = shares @ np.square(centred) + PRIOR_DRAWS / n_draws * draws.guess_variance + 1e-12
    covariance = shares @ (centred * values)
    residuals = values - shares @ values - centred * covariance / spread
    # With these shares, the regression estimate is a plain weighted sum of the values.
    calibrated = shares * (1 + centred * (draws.mean_guess - drawn_guess) / spread)
    squares = (1 - draws.probabilities) * np.square(calibrated * residuals)
    variance = squares.sum() * n_draws / max(n_draws - 2, 1)
    return Mean(float(np.clip(calibrated @ values, 0, 1)), float(variance))


def upper_bound(estimate: Mean, n_imagined: float, share_of_each: float, z: float) -> float:
    """Return the interval's upper end, after adding imagined draws whose value is 1."""
    from scipy.special import betaincinv, ndtr

    share = n_imagined * share_of_each
    mean = (estimate.value + share) / (1 + share)
    variance = (estimate.variance + n_imagined * (share_of_each * (1 - mean)) ** 2) / (1 + share) ** 2
    if mean >= 1 or variance <= 0:
        return min(mean, 1.0)
    trials = mean * (1 - mean) / variance  # the size of a uniform sample with this mean and variance
    return float(betaincinv(mean * trials, (1 - mean) * trials, ndtr(z)))


def interval(draws: Draws, z: float) -> Interval:
    """Return the interval of the mean of all rows, from at least one draw. `z` is its normal quantile."""
    least, most = _regression_mean(draws.least, draws), _regression_mean(draws.most, draws)
    n_of_rarer_outcome = min(draws.most.sum(), np.sum(1 - draws.least))
    n_imagined = imagined_draws(float(n_of_rarer_outcome))
    # The lower end follows from the upper end for the complements, 1 − value.
    complement = Mean(1 - least.value, least.variance)
    low = 1 - upper_bound(complement, n_imagined, draws.largest_share, z)
    high = upper_bound(most, n_imagined, draws.largest_share, z)
    return Interval(low, high, least, most)
