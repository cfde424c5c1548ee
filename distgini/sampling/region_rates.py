"""The precision and recall of a detector or a tagger, and how they differ between two models.

Both are shares of *regions*, which are boxes or spans. What a label leaves uncertain counts as wrong for the
low end of an interval, and as right for the high end. That bounds the precision, since the predicted regions
are known. But a row that was only called wrong may hide any number of missed regions, so it leaves no recall.
A row that was skipped is taken to miss no more than its own predictions and those of the worst row seen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from distgini.algorithms import ratio
from distgini.algorithms.estimate import Quantile, for_one_look
from distgini.algorithms.matching import Fate
from distgini.algorithms.ratio import Share
from distgini.core.types import UNKNOWN
from distgini.sampling.accuracy import NEARLY_ALL
from distgini.sampling.region_counts import ALL, ERRORS, OPEN, UNCERTAIN, GroupCounts, Judged, RegionCounts
from distgini.sampling.region_sample import RegionSample

Measure = Literal["precision", "recall"]
MEASURES: tuple[Measure, ...] = ("precision", "recall")
FEWEST_DRAWS = 10  # that have a region of the kind, for any figure on it
# There is no single figure once the uncertain regions could move it by both of these.
_SLIGHT_DOUBT, _DOUBT_SHARE_OF_WIDTH = 0.01, 0.25


class Rate(NamedTuple):
    """A share, or a difference of two, with its 95% interval."""

    value: float | None  # None if the labels only bound it
    low: float
    high: float


def _rate(least: float, most: float, low: float, high: float) -> Rate:
    is_only_bounded = most - least > max(_SLIGHT_DOUBT, _DOUBT_SHARE_OF_WIDTH * (high - low))
    return Rate(None if is_only_bounded else min(max((least + most) / 2, low), high), low, high)


class _Sums(NamedTuple):
    """The regions on each line, if all uncertain ones are wrong, and if all are right."""

    least: np.ndarray
    whole_for_least: np.ndarray
    most: np.ndarray
    whole_for_most: np.ndarray


def _sums(counts: GroupCounts, measure: Measure, n_unknown_rows: np.ndarray) -> _Sums:
    fates = counts.predicted if measure == "precision" else counts.true
    right, uncertain = fates[:, Fate.RIGHT], fates[:, UNCERTAIN].sum(axis=1)
    if measure == "recall":  # each prediction of an unknown row may be a true region
        uncertain = uncertain + counts.predicted[:, OPEN]
    whole = right + uncertain + fates[:, ERRORS].sum(axis=1)
    hidden = n_unknown_rows * max(counts.most_missed, 1) if measure == "recall" else 0
    return _Sums(right, whole + hidden, right + uncertain, whole)


@dataclass(frozen=True)
class RegionRates:
    """What the labels of a sample's rows say of one model. The arrays are (n,).

    The counts have a line for each draw, then one for the counted rows, and one for the undrawn ones.
    """

    judged: Judged
    sample: RegionSample
    confidence: np.ndarray
    can_matter: np.ndarray  # the rows that a further draw may be like

    @cached_property
    def _is_known(self) -> np.ndarray:
        return self.judged.is_known

    @cached_property
    def _has_every_row(self) -> bool:
        """Whether the undrawn rows without a label are so few that their regions are worth counting too."""
        return 2 * int(np.sum(~self._is_known[self.sample.undrawn])) <= len(self.sample)

    @cached_property
    def _rows_and_lines(self) -> tuple[np.ndarray, np.ndarray]:
        sample, n_drawn = self.sample, len(self.sample.drawn)
        undrawn = sample.undrawn if self._has_every_row else sample.undrawn[self._is_known[sample.undrawn]]
        lines = np.r_[
            np.arange(n_drawn), np.repeat([n_drawn, n_drawn + 1], [len(sample.counted), len(undrawn)])
        ]
        return np.r_[sample.witnesses, undrawn], lines

    @cached_property
    def counts(self) -> RegionCounts:
        return RegionCounts(self.judged, *self._rows_and_lines, len(self.sample.drawn) + 2)

    @cached_property
    def _n_unknown_rows(self) -> np.ndarray:
        rows, lines = self._rows_and_lines
        return np.bincount(lines[~self._is_known[rows]], minlength=len(self.sample.drawn) + 2)

    @property
    def n_draws(self) -> int:
        """The number of draws that have a label."""
        return int(np.count_nonzero(self.judged.labels[self.sample.drawn] != UNKNOWN))

    @cached_property
    def to_correct(self) -> np.ndarray:
        """The rows that the figures rest on, and that were called wrong without a correction."""
        rows = np.sort(self.sample.witnesses)
        return rows[self.judged.task.lack_regions(self.judged.labels[rows])]

    @cached_property
    def unlabelled(self) -> np.ndarray:
        """The rows that the figures rest on, and that have no label."""
        rows = np.sort(self.sample.witnesses)
        return rows[self.judged.labels[rows] == UNKNOWN]

    @cached_property
    def can_tell_recall(self) -> bool:
        share_unlabelled = self.sample.share_of(self.judged.labels == UNKNOWN)
        return not len(self.to_correct) and share_unlabelled <= 1 - NEARLY_ALL + 1e-9

    @cached_property
    def _imagine(self) -> Callable[[int, np.ndarray], float]:
        """A function that gives what one more draw might add to a group, from its regions in each draw.

        That is the most of three: the regions that the row of a typical region would stand for, going by the
        undrawn rows' predictions or by the draws, and those of an average row that was least likely to be
        drawn.
        """
        sample = self.sample
        examples = sample.examples(self.confidence, self.can_matter & ~self._is_known)
        if not len(examples.rows):
            return lambda _group, _sizes: 0.0
        unlabelled = replace(self.judged, labels=np.full(len(self.confidence), UNKNOWN), other_keys=None)
        counts = RegionCounts(unlabelled, examples.rows, np.arange(len(examples.rows)), len(examples.rows))
        weights = sample.weights * self.can_matter[sample.drawn]

        def of_typical_region(sizes: np.ndarray, stands_for: np.ndarray, speaks_for: np.ndarray) -> float:
            return float((stands_for * sizes) @ (speaks_for * sizes) / max(stands_for @ sizes, 1))

        def imagine(group: int, sizes: np.ndarray) -> float:
            predicted = counts.of(group).predicted[:, OPEN]
            mean_size = weights @ sizes / max(weights.sum(), 1)
            return max(
                of_typical_region(predicted, examples.stands_for, examples.weights),
                of_typical_region(sizes, weights, 1 / sample.probabilities - 1),
                examples.largest_weight * max(float(mean_size), 1),
            )

        return imagine

    def _share(self, part: np.ndarray, whole: np.ndarray) -> Share | None:
        return Share.from_draws(part[:-1], whole[:-1], self.sample.weights, self.sample.probabilities)

    def bounds(self, measure: Measure, group: int = ALL) -> "Bounds | None":
        """Return the estimates of a share by its least and its most, or None if the labels give none."""
        if measure == "recall" and not self.can_tell_recall:
            return None
        sums = _sums(self.counts.of(group), measure, self._n_unknown_rows)
        least, most = (
            self._share(sums.least, sums.whole_for_least),
            self._share(sums.most, sums.whole_for_most),
        )
        if least is None or most is None:
            return None
        in_draws = sums.whole_for_most[:-2]
        certain = 0.0, 1.0
        if self._has_every_row:
            low = sums.least.sum() / sums.whole_for_least.sum() if measure == "precision" else 0.0
            certain = float(low), float(sums.most.sum() / sums.whole_for_most.sum())
        return Bounds(least, most, self._imagine(group, in_draws), int(np.count_nonzero(in_draws)), certain)

    def rate(self, measure: Measure, group: int = ALL, quantile: Quantile = for_one_look) -> Rate | None:
        """Return a group's precision or recall, or None if the labels do not support one."""
        bounds = self.bounds(measure, group)
        if bounds is None:
            return None
        least, most = bounds.least.value, bounds.most.value
        if not len(self.sample.drawn):
            return _rate(least, most, least, most)
        if bounds.n_draws < FEWEST_DRAWS:
            return None
        ends = ratio.interval(bounds.least, bounds.most, bounds.imagined, quantile(self.n_draws))
        return _rate(least, most, *np.clip(ends, *bounds.certain).tolist())


@dataclass(frozen=True)
class Bounds:
    least: Share
    most: Share
    imagined: float  # the regions that one more draw might add
    n_draws: int  # that have any of the regions
    certain: tuple[float, float]  # what the labels allow, whatever the other rows hold


def difference(own: RegionRates, other: RegionRates, measure: Measure, z: float) -> Rate | None:
    """Return one model's precision or recall minus another's, from the same sample of the same rows."""
    first, second = own.bounds(measure), other.bounds(measure)
    if first is None or second is None:
        return None
    imagined = max(first.imagined, second.imagined)
    low = ratio.least_difference(first.least, second.most, imagined, z)
    high = 0.0 - ratio.least_difference(second.least, first.most, imagined, z)
    return _rate(first.least.value - second.most.value, first.most.value - second.least.value, low, high)
