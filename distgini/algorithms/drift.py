"""Two-sample distances between a night's rows and a reference, each with what chance alone could give.

A distance counts as drift only if it passes chance by a least size, so that a large night does not raise an
alarm over a change too small to matter.
"""

import math
from dataclasses import dataclass

import numpy as np

# These were chosen on the tuning pools of benchmarks/drift.py.
_CHANCE_LEVEL = 0.01  # the probability that a distance between like samples passes its `chance`
CONFIDENCE_SIZE = 0.03
CLASS_SIZE = 0.04
FEATURE_SIZE = 0.08
SLICE_SIZE = 0.15
_SIMULATIONS = 500
_SHRINKAGE = 0.1


@dataclass(frozen=True)
class Shift:
    distance: float  # from 0 to 1
    chance: float  # a distance that like samples seldom pass
    least_size: float  # by how much the distance must pass that to matter

    @property
    def limit(self) -> float:
        return self.chance + self.least_size

    @property
    def is_drift(self) -> bool:
        return self.distance > self.limit


def value_shift(reference: np.ndarray, new: np.ndarray, least_size: float, n_searched: int = 1) -> Shift:
    """Return the Kolmogorov–Smirnov distance of two samples of numbers.

    Chance is √(ln(2 / α) / 2 · (1/n + 1/m)), with α divided among the `n_searched` tests (Smirnov, 1939).
    """
    reference, new = np.sort(reference), np.sort(new)
    values = np.r_[reference, new]
    shares_below = [np.searchsorted(sample, values, "right") / len(sample) for sample in (reference, new)]
    chance = math.sqrt(math.log(2 * n_searched / _CHANCE_LEVEL) / 2 * (1 / len(reference) + 1 / len(new)))
    return Shift(float(np.abs(shares_below[0] - shares_below[1]).max()), chance, least_size)


def class_shift(reference_counts: np.ndarray, new_counts: np.ndarray) -> Shift:
    """Return the total variation distance ½·Σ|p − q| of two (classes,) counts. Chance is by permutation."""
    totals = (reference_counts + new_counts).astype(np.int64)
    n_reference, n_new = int(reference_counts.sum()), int(new_counts.sum())

    def distance(counts: np.ndarray) -> np.ndarray:
        return np.abs(counts / n_new - (totals - counts) / n_reference).sum(axis=-1) / 2

    simulated = np.random.default_rng(0).multivariate_hypergeometric(totals, n_new, _SIMULATIONS)
    chance = np.quantile(distance(simulated), 1 - _CHANCE_LEVEL)
    return Shift(float(distance(new_counts)), float(chance), CLASS_SIZE)


def _discriminant(reference: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the direction that best tells two (rows, d) samples apart (Fisher, 1936), with shrinkage."""
    covariance = np.atleast_2d(np.cov(reference, rowvar=False))
    ridge = _SHRINKAGE * np.trace(covariance) / len(covariance) + 1e-12
    mean_difference = new.mean(axis=0) - reference.mean(axis=0)
    return np.linalg.solve(covariance + ridge * np.eye(len(covariance)), mean_difference)


def feature_shift(reference: np.ndarray, new: np.ndarray) -> tuple[Shift, np.ndarray]:
    """Return the shift of (rows, d) features, and for each new row how far it lies in its direction.

    It is a classifier two-sample test (Lopez-Paz and Oquab, 2017): the direction is fitted to half of the
    rows, and the other half is compared along it. The rows must be in random order.
    """
    direction = _discriminant(reference[::2].astype(np.float64), new[::2].astype(np.float64))
    scores = new @ direction
    return value_shift(reference[1::2] @ direction, scores[1::2], FEATURE_SIZE), scores
