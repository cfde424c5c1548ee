"""`RandomSample`: which rows of a pool have been drawn at random, and which are to be drawn next.

A *batch* is the rows that one run saw first. Each has its own random order, which was fixed before any of
its rows was drawn, and its *draws* are the start of that order, as far as it has been handed out and
labelled. So nothing that happens to one batch disturbs the draws of another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from distgini.algorithms import draw_order
from distgini.sampling.population import Population, draw_weights

# What a row was drawn for, as bits: the accuracy, the error rate of a slice, or a comparison of two models.
FOR_ACCURACY, FOR_SLICE, FOR_COMPARISON = 1, 2, 4
_MOST_SKIPPED = 0.25  # the share of the next draws that may go to rows which were skipped before


@dataclass(frozen=True)
class Batch:
    arrived: str  # the time of the run that saw it first
    why_new: str = ""  # why its earlier draws no longer count


@dataclass(frozen=True)
class Progress:
    """How far the batches' orders have been labelled."""

    is_draw: np.ndarray  # (n,), also for the rows that were skipped among the draws
    times: np.ndarray  # (batches,) how long each order has run, or 0 without a draw; see `draw_order`
    is_counted: np.ndarray  # (n,) rows that take no part in the order, and count only for themselves

    def joined_with(self, other: "Progress") -> "Progress":
        return Progress(self.is_draw | other.is_draw, np.maximum(self.times, other.times), self.is_counted)


@dataclass(frozen=True)
class RandomSample:
    """The arrays are (n,), and all but `order` are in the order of the pool's rows."""

    order: np.ndarray  # the rows, batch by batch from the oldest, each batch in the order of its draws
    batch_indexes: np.ndarray  # into `batches`
    batches: Sequence[Batch]
    guesses: np.ndarray  # each row's probability of being a mistake, as it was judged when its batch arrived
    is_set_aside: np.ndarray  # the row had its label before its batch's present draws began
    drawn_for: np.ndarray  # the bits of what the row was handed out for, or 0
    is_recorded: bool = True  # if not, nothing says what was handed out, and any label may be a draw
    # Where labels can lapse, as verdicts do when a prediction changes: the rows that have ever had one.
    has_had_label: np.ndarray | bool = False

    @classmethod
    def of_one_batch(
        cls, order: np.ndarray, guesses: np.ndarray, is_set_aside: np.ndarray, why_new: str = ""
    ) -> Self:
        """Return a sample without a record of what was handed out."""
        zeros = np.zeros(len(order), np.uint8)
        return cls(order, zeros, [Batch("", why_new)], guesses, is_set_aside, zeros, is_recorded=False)

    @classmethod
    def without_record(cls, population: Population, is_labelled: np.ndarray) -> Self:
        """Start a sample. Existing labels count as draws only if they plainly came from its order."""
        order = population.order(population.salt())
        are_draws = len(population.recognise_draws(order, is_labelled)) > 0
        return cls.of_one_batch(order, population.guesses, is_labelled & (not are_draws))

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def weights(self) -> np.ndarray:
        return draw_weights(self.guesses)

    def in_last_batches(self, n_batches: int | None) -> np.ndarray:
        """Return the mask of the rows of the last so many batches, or of all for None."""
        return self.batch_indexes >= len(self.batches) - (n_batches or len(self.batches))

    def orders(self, among: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index and the order of each batch, kept to the rows of a mask."""
        for index, order in enumerate(self._batch_orders):
            rows = order[among[order]]
            if len(rows):
                yield index, rows

    @cached_property
    def _batch_orders(self) -> list[np.ndarray]:
        ends = np.cumsum(np.bincount(self.batch_indexes, minlength=len(self.batches)))
        return np.split(self.order, ends[:-1])

    def progress(self, is_labelled: np.ndarray, slice_mask: np.ndarray | None = None) -> Progress:
        """Find the draws of the whole pool or, with a mask, those that were made within that slice."""
        # A row that was set aside can never become a draw, so no draw speaks for it if its label lapses.
        is_counted = self.is_set_aside & (is_labelled | self.has_had_label)
        among, purposes = ~is_counted, FOR_ACCURACY
        if slice_mask is not None:
            among, purposes = among & slice_mask, FOR_ACCURACY | FOR_SLICE
        was_drawn = (self.drawn_for & purposes) > 0

        is_draw, times = np.zeros(len(self), bool), np.zeros(len(self.batches))
        for index, rows in self.orders(among):
            size = draw_order.sample_size(is_labelled[rows], was_drawn[rows] if self.is_recorded else None)
            drawn = rows[:size]
            if len(drawn):
                is_draw[drawn] = True
                times[index] = draw_order.waiting_time(self.weights[drawn], self.weights[rows].sum())
        return Progress(is_draw, times, is_counted)

    def probabilities(self, rows: np.ndarray, progress: Progress) -> np.ndarray:
        """Return the probability that each of these rows had of being among its batch's draws."""
        times = progress.times[self.batch_indexes[rows]]
        return draw_order.inclusion_probabilities(self.weights[rows], times)

    def draw_probabilities(self, is_labelled: np.ndarray) -> np.ndarray:
        """Return the (n,) probabilities that the labelled draws had of being drawn, and 0 for other rows."""
        progress = self.progress(is_labelled)
        draws = np.flatnonzero(progress.is_draw & is_labelled)
        probabilities = np.zeros(len(self))
        probabilities[draws] = self.probabilities(draws, progress)
        return probabilities

    def why_no_draws(self, is_labelled: np.ndarray, window: int | None = None) -> str:
        """Say why none of the last `window` batches, or of all, has a labelled draw."""
        reasons = [batch.why_new for batch in self.batches[-(window or 0) :] if batch.why_new]
        if reasons:
            return f"A new random sample began, because {reasons[-1]}, and none of its rows has a label yet."
        if is_labelled[self.in_last_batches(window)].any():
            return "None of the labels so far is a random sample for this model and this pool."
        return "No row of the random sample has a label yet."

    def next_draws(
        self, is_labelled: np.ndarray, can_be_drawn: np.ndarray | None = None, count: int | None = None
    ) -> np.ndarray:
        """Return the next `count` rows to draw, or all, so that the batches get equally dense draws.

        Of batches that are level, the newest goes first. Rows that were skipped are offered again, but only
        a few at a time, since some will never get a label. Draws whose labels have lapsed come first of all.
        """
        progress = self.progress(is_labelled)
        is_open = ~is_labelled if can_be_drawn is None else ~is_labelled & can_be_drawn
        is_skipped = is_open & progress.is_draw & ((self.drawn_for > 0) | (not self.is_recorded))
        is_fresh = is_open & ~is_skipped
        is_reopened = is_skipped & self.has_had_label
        is_skipped = (is_skipped & ~is_reopened) | (is_open & progress.is_counted)

        candidates, densities = [np.empty(0, np.intp)], [np.empty(0)]
        for _, rows in reversed(list(self.orders(~progress.is_counted))):
            positions = np.flatnonzero(is_fresh[rows])[:count]
            candidates.append(rows[positions])
            densities.append(positions / self.weights[rows].sum())
        fresh = np.concatenate(candidates)[np.argsort(np.concatenate(densities), kind="stable")]

        skipped = self.order[is_skipped[self.order]][::-1]  # those of the newest batch first
        n_first = len(skipped) if count is None else int(_MOST_SKIPPED * count)
        reopened = self.order[is_reopened[self.order]]
        return np.r_[reopened, skipped[:n_first], fresh, skipped[n_first:]][:count]
