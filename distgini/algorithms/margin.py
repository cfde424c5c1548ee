"""A forecast of how many draws make the interval of `estimate` as narrow as somebody wants it."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from distgini.algorithms import estimate


@dataclass(frozen=True)
class Forecast:
    """What decides how fast the interval of a mean narrows as more rows are drawn."""

    unit_variance: float  # of the estimate from a single draw
    error_rate: float  # the share of the rarer outcome
    largest_weight: float  # of a draw in the estimate, where a uniform draw has 1
    n_rows: int

    @classmethod
    def from_draws(
        cls, guesses: np.ndarray, weights: np.ndarray, n_draws: int, unit_variance: float, mean: float
    ) -> "Forecast":
        """Start from the (n,) guesses and draw weights, and move to what the draws so far have shown."""
        guessed_variance = float(np.mean(guesses * (1 - guesses) / weights) * weights.mean())
        counts = [estimate.PRIOR_DRAWS, n_draws]
        variance = float(np.average([guessed_variance, unit_variance], weights=counts))
        if not n_draws:
            mean = float(guesses.mean())
        largest_weight = float(weights.mean() / weights.min())  # the least likely draw stands for most rows
        return cls(variance, min(mean, 1 - mean), largest_weight, len(guesses))

    def _half_width(self, n_draws: int, quantile: estimate.Quantile) -> float:
        """Return the expected half width of the interval after so many draws."""
        z = quantile(n_draws)
        undrawn = 1 - n_draws / self.n_rows
        share = self.largest_weight * undrawn / n_draws
        n_imagined = estimate.imagined_draws(self.error_rate * n_draws)
        deviation = np.sqrt(self.unit_variance * undrawn / n_draws + n_imagined * share**2 / 2)
        return float(z * deviation + n_imagined * share / 2)

    def draws_needed(self, half_width: float, quantile: estimate.Quantile) -> int:
        """Return the number of draws at which the interval is expected to be this narrow."""
        sizes = range(1, self.n_rows)
        return 1 + bisect_left(sizes, True, key=lambda size: self._half_width(size, quantile) <= half_width)
