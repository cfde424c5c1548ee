"""`RegionSample`: the part that each row plays in the precision and recall of a detector or a tagger.

A *draw* was chosen at random, and stands for many rows of its *batch*, the rows that one run saw first. A
*counted* row stands for itself, as every row of a batch without draws does. The other rows are *undrawn*. The
draws speak for them, and their own labels, which were chosen for being hard, are only facts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from distgini.sampling.sample import Progress, RandomSample

_EXAMPLES = 256  # of the least sure rows, and as many of the others


@dataclass(frozen=True)
class RegionSample:
    """Rows are indexes into the arrays of a random sample."""

    drawn: np.ndarray
    counted: np.ndarray
    undrawn: np.ndarray
    probabilities: np.ndarray  # that each of `drawn` had of being drawn
    undrawn_probabilities: np.ndarray

    @classmethod
    def without_draws(cls, rows: np.ndarray) -> Self:
        return cls(rows[:0], rows, rows[:0], np.empty(0), np.empty(0))

    @classmethod
    def of(cls, sample: RandomSample, progress: Progress, rows: np.ndarray, is_known: np.ndarray) -> Self:
        """Divide some rows. `is_known` is the mask of those whose true regions are known.

        A batch in which all are known needs no draws.
        """
        batches = sample.batch_indexes[rows]
        has_gaps = np.bincount(batches[~is_known[rows]], minlength=len(sample.batches)) > 0
        is_sampled = ((progress.times > 0) & has_gaps)[batches] & ~progress.is_counted[rows]
        is_draw = progress.is_draw[rows]
        drawn, undrawn = rows[is_sampled & is_draw], rows[is_sampled & ~is_draw]
        if not len(drawn) or not len(undrawn):
            return cls.without_draws(rows)
        probabilities = (sample.probabilities(some, progress) for some in (drawn, undrawn))
        return cls(drawn, rows[~is_sampled], undrawn, *probabilities)

    def __len__(self) -> int:
        return len(self.drawn) + len(self.counted) + len(self.undrawn)

    @cached_property
    def weights(self) -> np.ndarray:
        """How many rows each draw stands for. Together they stand for themselves and the undrawn ones."""
        weights = 1 / self.probabilities
        return weights * (len(self.drawn) + len(self.undrawn)) / weights.sum() if len(weights) else weights

    @property
    def witnesses(self) -> np.ndarray:
        """The rows that a figure rests on."""
        return np.r_[self.drawn, self.counted]

    def share_of(self, mask: np.ndarray) -> float:
        """Estimate the share of all its rows that a mask keeps."""
        return float(self.weights @ mask[self.drawn] + np.count_nonzero(mask[self.counted])) / len(self)

    def examples(self, confidence: np.ndarray, can_matter: np.ndarray) -> "Examples":
        """Choose a few of the undrawn rows that `can_matter`, to see how large a further draw could be.

        The least sure rows are the crowded ones, so those are all taken.
        """
        places = np.flatnonzero(can_matter[self.undrawn])
        stands_for = np.ones(len(places))
        weights = 1 / self.undrawn_probabilities[places] - 1
        chosen = np.arange(len(places))
        if len(places) > 2 * _EXAMPLES:
            least_sure = np.argpartition(confidence[self.undrawn[places]], _EXAMPLES)
            others = np.sort(least_sure[_EXAMPLES:])
            spaced = others[np.linspace(0, len(others) - 1, _EXAMPLES).astype(int)]
            stands_for[spaced] = len(others) / _EXAMPLES
            chosen = np.r_[least_sure[:_EXAMPLES], spaced]
        rows = self.undrawn[places[chosen]]
        return Examples(rows, stands_for[chosen], weights[chosen], float(weights.max(initial=0)))


@dataclass(frozen=True)
class Examples:
    """A few undrawn rows, whose predicted regions show the sizes of all."""

    rows: np.ndarray
    stands_for: np.ndarray  # so many undrawn rows
    weights: np.ndarray  # the number of other rows that each would speak for, if it were drawn
    largest_weight: float  # among all undrawn rows
