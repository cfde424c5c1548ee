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
_NEARLY_ALL = (
    0.9  # with this share labelled, no start of the order stands out, and little is left to estimate
)
_COINCIDENCE = 0.01  # labels that would begin an order this seldom by chance were drawn from it


@dataclass(frozen=True)
class Population:
    """The rows to be sampled, as (n,) arrays."""

    ties: np.ndarray  # the seeded hashes of their ids
    digests: np.ndarray  # of their content, or NO_DIGEST
    predictions: np.ndarray  # any integers that are equal where the predictions are
    guesses: np.ndarray  # of the value that a label will reveal, from 0 to 1, made without any label

    def content_hash(self) -> int:
        """Hash the rows and their predictions, whatever the order of the rows and of the classes."""
        codes = np.unique(self.predictions, return_inverse=True)[1]
        class_keys = np.zeros(codes.max(initial=0) + 1, np.uint64)
        np.maximum.at(class_keys, codes, self.ties)
        return int(np.bitwise_xor.reduce(scramble(scramble(self.ties ^ self.digests) ^ class_keys[codes])))


@dataclass(frozen=True)
class RandomSample:
    """A sample of a population. Its arrays are in the population's order."""

    population: Population  # with each row's guess as it was when the row joined
    salt: int
    labelled_before: np.ndarray  # rows that had a label when they joined, and so are counted but never drawn
    why_new: str = ""  # why it replaced an earlier sample

    @classmethod
    def start(cls, population: Population, labelled: np.ndarray) -> Self:
        """Start a sample.

        Labels that exist already count as draws only if they plainly came from its order.
        """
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
        probabilities[order] = self.weights[order] / np.cumsum(self.weights[order][::-1])[::-1]
        return probabilities

    def drawn_rows(self, labelled: np.ndarray) -> np.ndarray:
        """Return the indexes of the labelled rows that make up the sample so far."""
        order = self.order[~(self.labelled_before & labelled)[self.order]]
        drawn = order[: estimate.sample_size(labelled[order])]
        return drawn[labelled[drawn]]

    def continued_in(self, population: Population, labelled: np.ndarray) -> "RandomSample | str":
        """Return this sample in a population that has at most grown, or else why it is not valid there."""
        old, new = self.population, population
        sorter = np.argsort(new.ties)
        indexes = sorter[np.searchsorted(new.ties, old.ties, sorter=sorter).clip(max=len(sorter) - 1)]
        is_unknown = (old.digests == NO_DIGEST) | (new.digests[indexes] == NO_DIGEST)
        stays = (new.ties[indexes] == old.ties) & (is_unknown | (new.digests[indexes] == old.digests))
        if not stays.all():
            return f"{pluralize(int(np.sum(~stays)), 'row')} left the pool or changed"
        old_codes = np.unique(old.predictions, return_inverse=True)[1]
        new_codes = np.unique(new.predictions[indexes], return_inverse=True)[1]
        n_pairs = len(np.unique(old_codes * (new_codes.max() + 1) + new_codes))
        if not n_pairs == old_codes.max() + 1 == new_codes.max() + 1:  # the classes may only be reordered
            return "the model's predictions changed"
        guesses, labelled_before = new.guesses.astype(np.float64), labelled.copy()
        guesses[indexes], labelled_before[indexes] = old.guesses, self.labelled_before
        return RandomSample(replace(new, guesses=guesses), self.salt, labelled_before, self.why_new)

    def intervals_by_group(
        self, values: np.ndarray, codes: np.ndarray, fewest_draws: int
    ) -> dict[int, tuple[float, float]]:
        """Return the 95% interval of the sum of `values` in each group that has enough draws, by its code.

        The sample's order, kept to one group, is a random order of that group. So each interval holds on its
        own, however many more labels some groups were given.
        """
        is_known = ~np.isnan(values)
        is_counted = self.labelled_before & is_known
        order = self.order[~is_counted[self.order]]
        order = order[np.argsort(codes[order], kind="stable")]
        starts = np.searchsorted(codes[order], np.arange(int(codes.max()) + 2))
        counted_sums = np.bincount(codes[is_counted], values[is_counted], len(starts))
        intervals = {}
        for code in np.flatnonzero(np.bincount(codes[is_known & ~is_counted]) >= fewest_draws).tolist():
            rows = order[starts[code] : starts[code + 1]]
            if is_known[rows[: estimate.sample_size(is_known[rows])]].sum() >= fewest_draws:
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
        With a `half_width`, the interval is that of a study which stops there, and else it holds at every
        look.
        """
        among = np.ones(len(values), bool) if among is None else among
        is_counted = among & self.labelled_before & ~np.isnan(values)
        known_rows = np.flatnonzero(~np.isnan(values))
        ordered_values = np.full(len(values), np.nan)
        ordered_values[self._positions[known_rows]] = values[known_rows]
        arrays = ordered_values, *self._ordered_guesses_and_weights, expected[self.order]
        if is_counted.any() or not among.all():
            is_sampled = (among & ~is_counted)[self.order]
            arrays = (
                arrays[0][is_sampled],
                arrays[1][is_sampled],
                arrays[2][is_sampled],
                arrays[3][is_sampled],
            )
        total = estimate.total(*arrays) if half_width is None else margin.total(*arrays, half_width)
        return total.shifted(float(values[is_counted].sum()))
