"""A share of two sums, such as right boxes / (right + false boxes), from rows that were drawn at random.

The boxes of one image are right or wrong together, so the unit of the sample is the row, and the variance is
that of a ratio estimator (Särndal et al., "Model assisted survey sampling", 1992, section 5.6). A sample may
have missed the crowded rows that matter most. So, as in `estimate`, each end of the interval adds an imagined
draw whose boxes all lie at that end. benchmarks/region_rates.py measures how often the intervals hold.
"""

from dataclasses import dataclass

import numpy as np

from distgini.algorithms.estimate import Mean, upper_bound

IMAGINED_DRAWS = 1.0  # as in the exact binomial interval


@dataclass(frozen=True)
class Share:
    """An estimate of Σ part / Σ whole over all rows."""

    value: float
    whole: float  # the estimate of that sum
    errors: np.ndarray  # what each of k draws adds to the estimate's error; their squares sum to its variance

    @classmethod
    def from_draws(
        cls, part: np.ndarray, whole: np.ndarray, weights: np.ndarray, probabilities: np.ndarray
    ) -> "Share | None":
        """Estimate it, or return None if the whole is 0.

        `weights` and `probabilities` are (k,), and say how many rows each draw stands for, and how likely it
        was to be drawn. `part` and `whole` are (k + 1,), and end with the sums of the rows that were counted.
        """
        total = float(weights @ whole[:-1] + whole[-1])
        if not total:
            return None
        value = float(weights @ part[:-1] + part[-1]) / total
        residuals = part[:-1] - value * whole[:-1]
        if len(weights):
            residuals = residuals - np.average(residuals, weights=weights)
        correction = len(weights) / max(len(weights) - 1, 1)
        return cls(value, total, np.sqrt((1 - probabilities) * correction) * weights * residuals / total)

    @property
    def variance(self) -> float:
        return float(self.errors @ self.errors)


def interval(least: Share, most: Share, imagined: float, z: float) -> tuple[float, float]:
    """Return the interval of a share that the draws put between `least` and `most`.

    `imagined` is what one more draw might add to the whole, and `z` is the interval's normal quantile.
    """
    complement = Mean(1 - least.value, least.variance)
    low = 1 - upper_bound(complement, IMAGINED_DRAWS, imagined / least.whole, z)
    high = upper_bound(Mean(most.value, most.variance), IMAGINED_DRAWS, imagined / most.whole, z)
    return min(low, least.value), max(high, most.value)


def least_difference(first: Share, second: Share, imagined: float, z: float) -> float:
    """Return the low end of the interval of first − second, which both rest on the same draws.

    The imagined draw is one that only the second gets right.
    """
    errors = first.errors - second.errors
    share = imagined / (imagined + min(first.whole, second.whole))
    deviation = np.sqrt(errors @ errors + IMAGINED_DRAWS * share**2)
    return max(float(first.value - second.value - IMAGINED_DRAWS * share - z * deviation), -1.0)
