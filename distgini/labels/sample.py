"""The random sample: an order of all rows that is fixed before any of them is drawn.

Each row waits an exponential time at the rate of its weight, and the rows are drawn as they arrive. That is
weighted sampling without replacement (Efraimidis and Spirakis, 2006). The times come from a hash of the row's
id and a *salt*, which is itself a hash of the pool and the predictions. So the same pool and model give the
same sample in any folder. A model that was trained on that sample, or a pool from which its mistakes were
removed, gives an unrelated one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distgini.algorithms import estimate, margin
from distgini.algorithms.ties import scramble
from distgini.core.console import pluralize
from distgini.data.row_digests import NO_DIGEST

# Added to each guess, so that confident mistakes are drawn too. Chosen on the tuning pools of
# benchmarks/estimate.py.
_GUESS_FLOOR = 0.06
# With this share labelled, no start of the order stands out, and little is left to estimate.
_NEARLY_ALL = 0.9
_COINCIDENCE = 0.01  # labels that would begin an order this seldom by chance were drawn from it


def _codes(values: np.ndarray) -> np.ndarray:
    """Number the distinct values from 0, and return each value's number."""
    return np.unique(values, return_inverse=True)[1]


def _divide_rows_alike(predictions: np.ndarray, other_predictions: np.ndarray) -> bool:
    """Return whether two (n,) arrays are the same but for how they number the classes."""
    codes, other_codes = _codes(predictions), _codes(other_predictions)
    n_values, n_other_values = codes.max() + 1, other_codes.max() + 1
    n_pairs = len(np.unique(codes * n_other_values + other_codes))
    return bool(n_pairs == n_values == n_other_values)


@dataclass(frozen=True)
class Population:
    """The rows to be sampled, as (n,) arrays."""

    ties: np.ndarray  # the seeded hashes of their ids
    digests: np.ndarray  # the hashes of their content, or NO_DIGEST
    predictions: np.ndarray  # any integers that are equal where the predictions are
    guesses: np.ndarray  # of the value that a label will reveal, from 0 to 1, made without any label

    def content_hash(self) -> int:
        """Hash the rows and their predictions, whatever the order of the rows and of the classes."""
        # A prediction is known by the largest tie among its rows, which no order of the classes changes.
        codes = _codes(self.predictions)
        class_keys = np.zeros(codes.max(initial=0) + 1, np.uint64)
        np.maximum.at(class_keys, codes, self.ties)
        row_hashes = scramble(scramble(self.ties ^ self.digests) ^ class_keys[codes])
        return int(np.bitwise_xor.reduce(row_hashes))


@dataclass(frozen=True)
class RandomSample:
    """A sample of a population. Its arrays are in the population's order."""

    population: Population  # with each row's guess as it was when the row joined
    salt: int
    labelled_before: np.ndarray  # rows that had a label when they joined, and so are counted but never drawn
    why_new: str = ""  # why it replaced an earlier sample

    @classmethod
    def start(cls, population: Population, labelled: np.ndarray) -> Self:
        """Start a sample. Existing labels count as draws only if they plainly came from its order."""
        sample = cls(population, population.content_hash(), np.zeros(len(labelled), bool))
        return sample if sample._was_drawn_from(labelled) else replace(sample, labelled_before=labelled)

    def _was_drawn_from(self, labelled: np.ndarray) -> bool:
        """Return whether labels chosen in another way would seldom fill so much of the order's start."""
        chance = self.weights[labelled].sum() / self.weights.sum()
        if not 0 < chance < _NEARLY_ALL:
            return True
        return bool(estimate.evidence_of_sampling(labelled[self.order], chance) > -np.log(_COINCIDENCE))

    @cached_property
    def weights(self) -> np.ndarray:
        return np.sqrt(self.population.guesses.astype(np.float64) + _GUESS_FLOOR)

    @cached_property
    def order(self) -> np.ndarray:
        """The indexes of all rows, in the order in which they are drawn."""
        return estimate.sample_order(self.population.ties ^ np.uint64(self.salt), self.weights)

    @cached_property
    def _positions(self) -> np.ndarray:
        """Each row's position in `order`."""
        positions = np.empty(len(self.order), np.intp)
        positions[self.order] = np.arange(len(self.order))
        return positions

    @cached_property
    def _ordered_guesses_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        return self.population.guesses[self.order].astype(np.float64), self.weights[self.order]

    def draw_probabilities(self) -> np.ndarray:
        """Return each row's probability at its own draw: its weight, over that of all rows still left."""
        order = self.order[~self.labelled_before[self.order]]
        probabilities = np.zeros(len(self.order))
        weight_left = np.cumsum(self.weights[order][::-1])[::-1]
        probabilities[order] = self.weights[order] / weight_left
        return probabilities

    def drawn_rows(self, labelled: np.ndarray) -> np.ndarray:
        """Return the indexes of the labelled rows that make up the sample so far."""
        is_counted = self.labelled_before & labelled
        order = self.order[~is_counted[self.order]]
        drawn = order[: estimate.sample_size(labelled[order])]
        return drawn[labelled[drawn]]

    def continued_in(self, population: Population, labelled: np.ndarray) -> "RandomSample | str":
        """Return this sample in a population that has at most grown, or else why it is not valid there."""
        old, new = self.population, population
        sorter = np.argsort(new.ties)
        nearest = np.searchsorted(new.ties, old.ties, sorter=sorter).clip(max=len(sorter) - 1)
        indexes = sorter[nearest]  # of the old rows among the new, wherever they are still there
        is_present = new.ties[indexes] == old.ties
        is_content_unknown = (old.digests == NO_DIGEST) | (new.digests[indexes] == NO_DIGEST)
        stays = is_present & (is_content_unknown | (new.digests[indexes] == old.digests))
        if not stays.all():
            return f"{pluralize(int(np.sum(~stays)), 'row')} left the pool or changed"
        if not _divide_rows_alike(old.predictions, new.predictions[indexes]):
            return "the model's predictions changed"

        # The old rows keep their weights and their part in the sample, and the new ones join as they are.
        guesses = new.guesses.astype(np.float64)
        guesses[indexes] = old.guesses
        labelled_before = labelled.copy()
        labelled_before[indexes] = self.labelled_before
        return RandomSample(replace(new, guesses=guesses), self.salt, labelled_before, self.why_new)

    def intervals_by_group(
        self, values: np.ndarray, codes: np.ndarray, fewest_draws: int
    ) -> dict[int, tuple[float, float]]:
        """Return the 95% interval of the sum of `values` in each group that has enough draws, by its code.

        The sample's order, kept to one group, is a random order of that group. So each interval holds on its
        own, however many more labels some groups were given.
        """
        is_known = ~np.isnan(values)
        is_counted = self.labelled_before & is_known  # these are added as they are, and the rest is sampled
        order = self.order[~is_counted[self.order]]
        by_group = order[np.argsort(codes[order], kind="stable")]
        group_starts = np.searchsorted(codes[by_group], np.arange(int(codes.max()) + 2))
        counted_sums = np.bincount(codes[is_counted], values[is_counted], len(group_starts))
        labels_by_group = np.bincount(codes[is_known & ~is_counted])

        intervals = {}
        for code in np.flatnonzero(labels_by_group >= fewest_draws).tolist():
            rows = by_group[group_starts[code] : group_starts[code + 1]]
            drawn = rows[: estimate.sample_size(is_known[rows])]
            if is_known[drawn].sum() < fewest_draws:
                continue
            guesses = self.population.guesses[rows].astype(np.float64)
            total = estimate.total(values[rows], guesses, self.weights[rows], guesses)
            total = total.shifted(float(counted_sums[code]))
            intervals[code] = total.low, total.high
        return intervals

    def total(
        self,
        values: np.ndarray,
        expected: np.ndarray,
        among: np.ndarray | None = None,
        half_width: float | None = None,
    ) -> estimate.Total:
        """Estimate the sum of the (n,) `values`, which are NaN for unlabelled rows, over a mask or all rows.

        `expected` holds the best present guess of each value. It steadies the estimate, and not its interval.
        With a `half_width`, the interval is that of a study which stops at that width. Without one, the
        interval holds however often it is looked at.
        """
        if among is None:
            among = np.ones(len(values), bool)
        is_known = ~np.isnan(values)
        is_counted = among & self.labelled_before & is_known  # these are added as they are
        is_sampled = among & ~is_counted

        # This equals values[self.order], but is quicker while few rows have a label.
        ordered_values = np.full(len(values), np.nan)
        ordered_values[self._positions[is_known]] = values[is_known]
        guesses, weights = self._ordered_guesses_and_weights
        expected = expected[self.order]
        if not is_sampled.all():
            kept = is_sampled[self.order]
            ordered_values, expected = ordered_values[kept], expected[kept]
            guesses, weights = guesses[kept], weights[kept]

        if half_width is None:
            total = estimate.total(ordered_values, guesses, weights, expected)
        else:
            total = margin.total(ordered_values, guesses, weights, expected, half_width)
        return total.shifted(float(values[is_counted].sum()))
