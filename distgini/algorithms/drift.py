"""Two-sample distances between a night's rows and a reference, each with what chance alone could give.

A distance counts as drift only if it passes chance by a least size, so that a large night does not raise an
alarm over a change too small to matter.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

# These were chosen on the tuning pools of benchmarks/drift.py.
_CHANCE_LEVEL = 0.01  # the probability that a distance between like samples passes its `chance`
CONFIDENCE_SIZE = 0.03
CLASS_SIZE = 0.04
FEATURE_SIZE = 0.08
SLICE_SIZE = 0.15
_TAIL_SIZE = 0.06
_TAILS = (0.25, 0.1, 0.05, 0.02)  # shares of the rows
_FEWEST_IN_TAIL = 5  # rows that each sample is expected to have there
_LEAST_FACTOR = 1.5  # by which a class's share must have risen or fallen beyond chance
_SIMULATIONS = 500
_SHRINKAGE = 0.1


@dataclass(frozen=True)
class Shift:
    distance: float  # 0 for like samples
    chance: float  # a distance that like samples seldom pass
    least_size: float  # by how much the distance must pass that to matter

    @property
    def limit(self) -> float:
        return self.chance + self.least_size

    @property
    def is_drift(self) -> bool:
        return self.distance > self.limit


def _largest_share_chance(n_rows: int, n_other_rows: int, n_searched: int) -> float:
    """Return √(ln(2 / α) / 2 · (1/n + 1/m)), with α divided among the `n_searched` tests."""
    return math.sqrt(math.log(2 * n_searched / _CHANCE_LEVEL) / 2 * (1 / n_rows + 1 / n_other_rows))


def _gaps_below(reference: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of both samples, and by how much the new one has a larger share up to each."""
    reference, new = np.sort(reference), np.sort(new)
    values = np.r_[reference, new]
    before, now = (np.searchsorted(sample, values, "right") / len(sample) for sample in (reference, new))
    return values, np.asarray(now - before)


def value_shift(reference: np.ndarray, new: np.ndarray, least_size: float, n_searched: int = 1) -> Shift:
    """Return the Kolmogorov–Smirnov distance of two samples of numbers. Chance is by Smirnov (1939)."""
    _, gaps = _gaps_below(reference, new)
    chance = _largest_share_chance(len(reference), len(new), n_searched)
    return Shift(float(np.abs(gaps).max()), chance, least_size)


def dividing_value(reference: np.ndarray, new: np.ndarray) -> tuple[float, bool]:
    """Return the value that best divides two samples, and whether the new one lies more at or below it."""
    values, gaps = _gaps_below(reference, new)
    widest = np.abs(gaps).argmax()
    return float(values[widest]), bool(gaps[widest] > 0)


def _share_growth(reference: np.ndarray, new: np.ndarray) -> np.ndarray:
    n_codes = int(max(reference.max(), new.max())) + 1
    before, now = (np.bincount(codes, minlength=n_codes) / len(codes) for codes in (reference, new))
    return np.asarray(now - before)


def code_that_grew_most(reference: np.ndarray, new: np.ndarray) -> int:
    """Return the integer whose share has grown most from one sample of class numbers to another."""
    return int(_share_growth(reference, new).argmax())


def share_shift(reference: np.ndarray, new: np.ndarray, least_size: float, n_searched: int = 1) -> Shift:
    """Return the largest growth in a share of two samples of class numbers. Chance is by Hoeffding (1963)."""
    growth = _share_growth(reference, new)
    chance = _largest_share_chance(len(reference), len(new), n_searched * len(growth))
    return Shift(float(growth.max()), chance, least_size)


def _share_rise(reference: np.ndarray, new: np.ndarray) -> float:
    """Return Cohen's h = 2·asin √q − 2·asin √p of the shares that two masks keep.

    Its standard error is √(1/n + 1/m) whatever the share. The added fractions are Anscombe's (1948).
    """
    before, now = ((np.count_nonzero(mask) + 3 / 8) / (len(mask) + 3 / 4) for mask in (reference, new))
    return 2 * (math.asin(math.sqrt(now)) - math.asin(math.sqrt(before)))


def _rise_chance(n_rows: int, n_other_rows: int, n_searched: int) -> float:
    return NormalDist().inv_cdf(1 - _CHANCE_LEVEL / n_searched) * math.sqrt(1 / n_rows + 1 / n_other_rows)


def has_share_risen(reference: np.ndarray, new: np.ndarray, n_searched: int) -> bool:
    """Return whether the new mask keeps a larger share of its rows than the reference's, beyond chance."""
    return _share_rise(reference, new) > _rise_chance(len(reference), len(new), n_searched)


def tail_shift(reference: np.ndarray, new: np.ndarray) -> tuple[Shift, float]:
    """Return the largest rise, as Cohen's h, in the share of high values, and the value that those exceed.

    The highest 25%, 10%, 5% and 2% of both samples together are tried. This notices a few more extreme rows
    sooner than the Kolmogorov–Smirnov distance does. Each sample needs 20 rows or more.
    """
    tails = [tail for tail in _TAILS if tail * min(len(reference), len(new)) >= _FEWEST_IN_TAIL]
    thresholds = np.quantile(np.r_[reference, new], 1 - np.array(tails)).tolist()
    rise, threshold = max((_share_rise(reference > value, new > value), value) for value in thresholds)
    return Shift(max(rise, 0), _rise_chance(len(reference), len(new), len(tails)), _TAIL_SIZE), threshold


def _evidence_of_rise(
    counts: np.ndarray, n_rows: int, other_counts: np.ndarray, n_other_rows: int
) -> np.ndarray:
    """Return −ln of a bound on the p-value that each class is at most 1.5 times as common as in the other.

    Of a class's k rows in both samples, a binomial number with p = 1.5·n / (1.5·n + m) would be in the first.
    The chance of a share q or more is then at most exp(−k · KL(q ‖ p)) (Chernoff, 1952).
    """
    p = _LEAST_FACTOR * n_rows / (_LEAST_FACTOR * n_rows + n_other_rows)
    totals = counts + other_counts
    q = (counts / np.maximum(totals, 1)).clip(1e-12, 1 - 1e-12)
    divergence = q * np.log(q / p) + (1 - q) * np.log((1 - q) / (1 - p))
    return np.where(q > p, totals * divergence, 0)


def changed_classes(reference_counts: np.ndarray, new_counts: np.ndarray) -> np.ndarray:
    """Return the classes whose share has risen or fallen 1.5 times beyond chance, the clearest first.

    The counts are (classes,). A rare class that vanishes hardly moves the distance of `class_shift`.
    """
    n_reference, n_new = int(reference_counts.sum()), int(new_counts.sum())
    rise = _evidence_of_rise(new_counts, n_new, reference_counts, n_reference)
    fall = _evidence_of_rise(reference_counts, n_reference, new_counts, n_new)
    evidence = np.maximum(rise, fall)
    changed = np.flatnonzero(evidence > math.log(2 * len(evidence) / _CHANCE_LEVEL))
    return changed[np.argsort(-evidence[changed], kind="stable")]


def moved_shares(
    reference_counts: np.ndarray, n_reference: int, new_counts: np.ndarray, n_new: int
) -> np.ndarray:
    """Return the classes whose share of the rows has moved, the furthest first. A row may have several.

    The counts are (classes,). A share has moved if it did so by the factor of `changed_classes`, or by the
    difference of `share_shift`, beyond chance among all the classes.
    """
    n_searched = max(len(new_counts), 1)
    rise = _evidence_of_rise(new_counts, n_new, reference_counts, n_reference)
    fall = _evidence_of_rise(reference_counts, n_reference, new_counts, n_new)
    has_multiplied = np.maximum(rise, fall) > math.log(2 * n_searched / _CHANCE_LEVEL)
    moves = np.abs(new_counts / n_new - reference_counts / n_reference)
    has_shifted = moves > _largest_share_chance(n_reference, n_new, n_searched) + CLASS_SIZE
    moved = np.flatnonzero(has_multiplied | has_shifted)
    return moved[np.argsort(-moves[moved], kind="stable")]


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
