"""`Evidence`: all that the record of a pool says about one run's labels, for its estimates and its queue.

That is which rows are draws, which the model may have learnt, and how it compares with the *accepted* model,
the one that a workspace's new models are measured against. A *batch* is the rows that one run saw first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.labels.known import labels_and_truth
from distgini.sampling import totals
from distgini.sampling.accuracy import Accuracy, mistake_values
from distgini.sampling.comparison_log import ComparisonLog
from distgini.sampling.record import NEVER, PoolRecord, RowRecords
from distgini.sampling.sample import FOR_ACCURACY, Batch, RandomSample
from distgini.sampling.totals import Values
from distgini.storage.location import Location
from distgini.tasks.base import Outcomes

_WHY_LEARNT = "the model's predictions changed, and it may have learnt the earlier draws"
_MISTAKES_TO_JUDGE_BY, _SUSPICIOUS_SHARE = 15, 0.1


def _order(rows: RowRecords, batch_indexes: np.ndarray, n_batches: int) -> np.ndarray:
    """Sort the rows by batch and turn. That needs no sort, since each row has a place of its own."""
    lengths = np.zeros(n_batches, np.int32)
    np.maximum.at(lengths, batch_indexes, rows.turn + 1)
    starts = np.cumsum(lengths) - lengths
    places = np.full(int(lengths.sum()), -1)
    places[starts[batch_indexes] + rows.turn] = np.arange(len(rows))
    return places[places >= 0]


@dataclass(frozen=True)
class Evidence:
    """The record's present rows are the run's, in the pool's order."""

    record: PoolRecord
    label_folders: Sequence[Location]  # that the run's labels came from
    seed: int  # the run's
    is_guessed: np.ndarray | None = None  # the rows whose prediction a cheap copy may have got wrong

    @cached_property
    def may_be_learnt(self) -> np.ndarray:
        return self.record.may_have_learnt(self.record.model)

    @property
    def is_training_known(self) -> bool:
        """Whether something says what the model has learnt, or it came before every label."""
        return self.record.model.trained_on is not None or not self.may_be_learnt.any()

    @cached_property
    def _batch_numbers(self) -> np.ndarray:
        """The numbers of the batches that have a row in the run."""
        return np.flatnonzero(np.bincount(self.record.present.batch))

    @cached_property
    def _batch_indexes(self) -> np.ndarray:
        index_by_number = np.zeros(self._batch_numbers[-1] + 1, np.int32)
        index_by_number[self._batch_numbers] = np.arange(len(self._batch_numbers))
        return index_by_number[self.record.present.batch]

    def _has_lost_its_draws(self) -> np.ndarray:
        """Return the mask of the batches most of whose draws the model may have learnt."""
        rows, n_batches = self.record.present, len(self._batch_numbers)
        is_earlier_draw = (rows.labelled_since <= self.record.model.first_run) & (
            (rows.drawn_for & FOR_ACCURACY) > 0
        )
        n_draws = np.bincount(self._batch_indexes[is_earlier_draw], minlength=n_batches)
        n_learnt = np.bincount(self._batch_indexes[is_earlier_draw & self.may_be_learnt], minlength=n_batches)
        return n_learnt > n_draws / 2

    @property
    def _can_labels_lapse(self) -> bool:
        """Whether the model predicts boxes or spans, on which a label may be a verdict."""
        return self.record.model.iou is not None

    @cached_property
    def sample(self) -> RandomSample:
        """The sample for the run's model. A batch whose draws it may have learnt begins them again."""
        rows, first_run = self.record.present, self.record.model.first_run
        records = [self.record.batches[number] for number in self._batch_numbers.tolist()]
        for index in np.flatnonzero(self._has_lost_its_draws()).tolist():
            if records[index].draws_began < first_run:
                records[index] = replace(records[index], draws_began=first_run, why_new=_WHY_LEARNT)
        draws_began = np.array([batch.draws_began for batch in records], np.int32)
        return RandomSample(
            order=_order(rows, self._batch_indexes, len(records)),
            batch_indexes=self._batch_indexes,
            batches=[Batch(batch.arrived, batch.why_new) for batch in records],
            guesses=rows.guess,
            is_set_aside=rows.labelled_since <= draws_began[self._batch_indexes],
            drawn_for=rows.drawn_for,
            has_had_label=(rows.labelled_since != NEVER) if self._can_labels_lapse else False,
        )

    def accepting_its_model(self) -> "Evidence":
        return replace(self, record=self.record.accepting_its_model())

    def labels_for_estimate(
        self, collected: np.ndarray | None, truth: np.ndarray | None
    ) -> np.ndarray | None:
        """Return the collected labels with the truth.

        A truth for every row gives the accuracy by counting, unless the model may have learnt some rows. It
        is then left out, so that the estimate shows what the collected labels alone would tell.
        """
        if truth is None or ((truth != UNKNOWN).all() and not self.may_be_learnt.any()):
            return collected
        return labels_and_truth(collected, truth, len(truth))

    @property
    def _cannot_be_judged(self) -> np.ndarray:
        """Which rows have the label of another row of their id, or only a cheap copy's prediction."""
        is_stale = self.record.present.has_stale_label
        return is_stale if self.is_guessed is None else is_stale | self.is_guessed

    def mistakes(self, outcomes: Outcomes) -> Values:
        """Return what the labels prove about the model's mistakes on rows that it has not learnt."""
        return mistake_values(outcomes, self.may_be_learnt, self._cannot_be_judged)

    def accuracy(self, outcomes: Outcomes, window: int | None = None) -> Accuracy:
        mistakes = self.mistakes(outcomes)
        return Accuracy(self.sample, mistakes, window, self.is_training_known, self._cannot_be_judged)

    def intervals_by_group(
        self, mistakes: np.ndarray, codes: np.ndarray, fewest_draws: int
    ) -> dict[int, tuple[float, float]]:
        """Return the interval of the number of mistakes in each group with enough draws, by its code.

        `mistakes` is 1 for a mistake, 0 for a right prediction, and NaN for a row without a label.
        """
        is_mistake = mistakes == 1
        values = self.mistakes(Outcomes(~np.isnan(mistakes), is_mistake, loss=is_mistake))
        return totals.intervals_by_group(self.sample, values, codes, fewest_draws)

    def is_held_out(self, is_labelled: np.ndarray) -> np.ndarray:
        """Return which labelled rows no model should learn: draws of any kind, and stale labels."""
        rows = self.record.present
        is_draw = (rows.drawn_for > 0) | self.sample.progress(is_labelled).is_draw
        return is_labelled & (is_draw | rows.has_stale_label)

    @cached_property
    def comparisons(self) -> ComparisonLog:
        """The samples that compare the model with others. They go on if rows leave as a removed file's do."""
        record = self.record
        gone = slice(record.n_present, None)
        disturbed = [number for number, batch in record.batches.items() if batch.draws_began == record.run]
        is_harmless = ~np.isin(record.rows.batch[gone], disturbed)
        return ComparisonLog(self.seed, self.label_folders, record.rows.id_hash[gone][is_harmless])

    def count_labels_since(self, run_number: int) -> int:
        """Return how many rows have got their first label since an earlier run."""
        since = self.record.present.labelled_since
        return int(np.sum((since > run_number) & (since != NEVER)))

    def count_suspicious_labels(self, outcomes: Outcomes) -> int:
        """Count the earlier labels that the model is said not to have learnt, if it seems to have.

        It does if it makes only a small share of the mistakes that were expected when those rows arrived.
        """
        rows = self.record.present
        is_undeclared = (rows.labelled_since <= self.record.model.first_run) & ~self.may_be_learnt
        is_undeclared &= outcomes.is_labelled
        n_expected = rows.guess[is_undeclared].sum()
        n_mistakes = outcomes.is_mistake[is_undeclared].sum()
        is_suspicious = n_expected >= _MISTAKES_TO_JUDGE_BY and n_mistakes < _SUSPICIOUS_SHARE * n_expected
        return int(is_undeclared.sum()) if is_suspicious else 0

    def is_newer_than(self, run_number: int) -> np.ndarray:
        """Return the mask of the rows that arrived after an earlier run."""
        first_runs = [self.record.batches[number].first_run for number in self._batch_numbers.tolist()]
        return np.array(first_runs)[self._batch_indexes] > run_number
