"""A model beside an earlier one, its *baseline*: whether it is better, and what it has fixed and broken.

Only random draws can tell which is better. The other labels were chosen for being hard for one of the two,
so the rows that were fixed and broken are lists to look at, and no score. The *disputed* rows are those on
which the two disagree. A row's *run index* is its position among the later run's rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Self

import numpy as np
import pyarrow.compute as pc

from distgini.core import text
from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.core.types import UNKNOWN
from distgini.runs.rows import RunRows
from distgini.runs.summary import ModelCounts, ModelVerdict
from distgini.sampling.accuracy import mistake_values
from distgini.sampling.comparison_log import disputed_population
from distgini.sampling.difference import Difference
from distgini.sampling.evidence import Evidence
from distgini.sampling.models import KnownModel
from distgini.sampling.sample import RandomSample
from distgini.sampling.totals import Values
from distgini.tasks.base import Outcomes, Predictions, Task

NAME = "model-changes.csv"
_LISTED_IDS = 20
_FEWEST_SHARED_ROWS = 200  # unless they are most of the run's rows


@dataclass(frozen=True)
class Baseline:
    """What an earlier model said of the m rows that it shares with a run."""

    run_indexes: np.ndarray
    task: Task
    predictions: Predictions  # (m,), in the terms of its own task
    may_be_learnt: np.ndarray  # (m,)
    n_rows: int  # of its own run
    last_run: int | None = None  # its number, if the record of the later run's pool knows it
    predictions_are_exact: bool = True  # if not, a cheap copy of the model made most of them
    keys_not_shared: np.ndarray | None = None  # of its other rows' predictions, as far as they are known

    @classmethod
    def from_record(cls, evidence: Evidence, model: KnownModel, task: Task) -> Self:
        """Describe a model that the record of a run's pool knows. `task` is that of the run."""
        shared = np.flatnonzero(model.has_seen[: evidence.record.n_present])
        may_be_learnt = evidence.record.may_have_learnt(model)[shared]
        predictions = model.predictions[shared]
        baseline = cls(shared, model.own_task(task), predictions, may_be_learnt, model.n_rows, model.last_run)
        gone = slice(evidence.record.n_present, None)
        return replace(baseline, keys_not_shared=model.predictions.key[gone][model.has_seen[gone]])

    @classmethod
    def from_run(cls, before: RunRows, now: RunRows) -> tuple[Self, np.ndarray]:
        """Pair two runs' rows by id and any known content. Also return their indexes in the earlier run."""
        indexes = pc.index_in(now.ids, value_set=before.ids).fill_null(-1).to_numpy()
        is_shared = indexes >= 0
        if now.digests is not None and before.digests is not None:
            is_shared &= now.digests == before.digests[indexes]
        indexes = indexes[is_shared]
        none_learnt = np.zeros(len(indexes), bool)
        shared = np.flatnonzero(is_shared)
        baseline = cls(shared, before.task, before.predictions[indexes], none_learnt, len(before))
        baseline = replace(baseline, keys_not_shared=np.delete(before.predictions.key, indexes))
        return replace(baseline, predictions_are_exact=before.predictions_are_exact), indexes


def _take(values: Values, rows: np.ndarray) -> Values:
    return Values(values.is_labelled[rows], values.least[rows], values.most[rows])


class ModelComparison:
    """Compares a run's model with a baseline. Labels are (n,), by run index, and are passed as they grow."""

    def __init__(self, rows: RunRows, evidence: Evidence, baseline: Baseline, labels: np.ndarray) -> None:
        self._rows, self._evidence, self._baseline = rows, evidence, baseline
        before = rows.task.translate_predictions(baseline.predictions, baseline.task)
        self._is_disputed = self._differ(rows.predictions[baseline.run_indexes], before)  # of the shared rows
        self.disputed = baseline.run_indexes[self._is_disputed]
        self._disputed_before = before[self._is_disputed]
        self._was_labelled = labels[self.disputed] != UNKNOWN

    def _differ(self, now: Predictions, before: Predictions) -> np.ndarray:
        return now.differ_from(before)

    @property
    def n_shared(self) -> int:
        return len(self._baseline.run_indexes)

    @cached_property
    def why_not_comparable(self) -> str | None:
        """Why no number of labels could compare the two, or None if some can."""
        n_shared, classes = self.n_shared, self._rows.task.classes
        if not self._baseline.n_rows:
            return "the record of that model, in the workspace's labels/, is lost"
        if not (self._rows.predictions_are_exact and self._baseline.predictions_are_exact):
            return (
                "a cheap copy made most predictions of one of the runs (--screen); "
                "compare them in a workspace of `nightly`, or run without --screen"
            )
        if not n_shared:
            return "the two have no row in common"
        is_most_of_baseline = n_shared >= max(_FEWEST_SHARED_ROWS, self._baseline.n_rows / 2)
        if n_shared < len(self._rows) / 2 and not is_most_of_baseline:
            return f"the two share only {n_shared:,} of {pluralize(len(self._rows), 'row')}"
        old_titles = self._baseline.task.classes.titles
        if gone := [name for name in old_titles if classes.index_of_name(name) is None]:
            return f"classes were renamed or dropped ({format_list(gone, 3)})"
        return self._why_task_cannot_compare()

    def _why_task_cannot_compare(self) -> str | None:
        return None

    @cached_property
    def _sample(self) -> RandomSample:
        """The random order of the disputed rows, which is recorded with the run's other draws."""
        rows, disputed = self._rows, self.disputed
        votes = np.c_[rows.predictions.key[disputed], self._disputed_before.key]
        digests = self._evidence.record.present.digest[disputed]
        population = disputed_population(rows.ties[disputed], digests, votes)
        return self._evidence.comparisons.open(population, self._was_labelled)

    def _outcomes_now(self, labels: np.ndarray) -> Outcomes:
        return self._rows.outcomes(labels)

    def _outcomes_before(self, labels: np.ndarray) -> Outcomes:
        """Return the baseline's outcomes on the disputed rows."""
        return self._rows.task.compare(self._disputed_before, labels[self.disputed])

    def _mistakes(self, labels: np.ndarray) -> tuple[Values, Values]:
        """Return the model's mistakes on all rows, and the baseline's on the disputed ones."""
        may_be_learnt = self._baseline.may_be_learnt[self._is_disputed]
        is_stale = self._evidence.record.present.has_stale_label[self.disputed]
        before = mistake_values(self._outcomes_before(labels), may_be_learnt, is_stale)
        return self._evidence.mistakes(self._rows.outcomes(labels)), before

    def _may_hide_a_loss(self, is_labelled: np.ndarray) -> np.ndarray:
        """Return the rows on which the two may agree only because the model has learnt them.

        Left out are those that were queued for being hard for the baseline, since on such rows another model
        gains more than it loses. The draws, and the rows that were queued for another model, may hide a loss.
        """
        baseline, records = self._baseline, self._evidence.record.present
        rows = baseline.run_indexes[~self._is_disputed & ~baseline.may_be_learnt]
        rows = rows[is_labelled[rows] & self._evidence.may_be_learnt[rows]]
        may_hide_a_loss = records.drawn_for[rows] > 0
        if baseline.last_run is not None:  # the labels of its last queue were first seen in the run after
            may_hide_a_loss |= records.labelled_since[rows] > baseline.last_run + 1
        return np.asarray(rows[may_hide_a_loss])

    def _count_hidden(self, mistakes: Values) -> int:
        return int(np.sum(~mistakes.least[self._may_hide_a_loss(mistakes.is_labelled)]))

    def _by_own_draws(self, mistakes: Values, before: Values) -> Difference:
        own, all_of_them = _take(mistakes, self.disputed), np.arange(len(self.disputed))
        n_hidden = self._count_hidden(mistakes)
        return Difference(self._sample, own, before, all_of_them, self.n_shared, n_hidden=n_hidden)

    def _by_draws_of_the_pool(self, mistakes: Values, before: Values) -> Difference:
        least, most = mistakes.least.copy(), mistakes.most.copy()
        least[self.disputed], most[self.disputed] = before.least, before.most
        everywhere = Values(mistakes.is_labelled, least, most)
        sample, n_hidden = self._evidence.sample, self._count_hidden(mistakes)
        return Difference(sample, mistakes, everywhere, self.disputed, self.n_shared, n_hidden=n_hidden)

    def difference(self, labels: np.ndarray) -> Difference:
        """Estimate the difference in accuracy, by the disputed rows' own draws, or the pool's if more."""
        mistakes = self._mistakes(labels)
        return max(
            self._by_own_draws(*mistakes), self._by_draws_of_the_pool(*mistakes), key=attrgetter("n_draws")
        )

    def labels_to_tell_from(self, labels: np.ndarray, threshold: float) -> int:
        """Forecast how many more of the disputed rows' own draws tell the difference from a threshold."""
        return self._by_own_draws(*self._mistakes(labels)).labels_to_tell_from(threshold)

    def verdict(self, labels: np.ndarray) -> ModelVerdict:
        """Say whether the model is better or worse, or else how many more labels would tell."""
        if self.why_not_comparable:
            return no_verdict(self.why_not_comparable)
        difference = self.difference(labels)
        return {
            "verdict": difference.verdict,
            "difference": difference.estimate,
            "difference_interval": difference.interval,
            "sample": difference.n_draws,
            "labels_needed": 0 if difference.verdict else self.labels_to_tell_from(labels, 0),
            "rows_maybe_learnt": difference.n_maybe_learnt,
            "training_is_known": self._evidence.is_training_known,
            "verdict_withheld": None,
        }

    def next_draws(
        self, labels: np.ndarray, can_be_drawn: np.ndarray, count: int | None = None
    ) -> np.ndarray:
        """Return the run indexes of the next disputed rows to label, in their random order."""
        is_labelled = labels[self.disputed] != UNKNOWN
        return self.disputed[self._sample.next_draws(is_labelled, can_be_drawn[self.disputed], count)]

    def _fixed_and_broken(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return both as masks over the disputed rows."""
        now, before = self._outcomes_now(labels)[self.disputed], self._outcomes_before(labels)
        return before.is_mistake & now.is_right, before.is_right & now.is_mistake

    def _ids(self, mask: np.ndarray, limit: int | None = None) -> list[str]:
        return list(self._rows.ids_of(self.disputed[mask][:limit]).to_pylist())

    def counts(self, labels: np.ndarray) -> ModelCounts:
        is_fixed, is_broken = self._fixed_and_broken(labels)
        return {
            "rows_compared": self.n_shared,
            "predictions_changed": len(self.disputed),
            "rows_labelled": int(np.sum(labels[self._baseline.run_indexes] != UNKNOWN)),
            "fixed": int(is_fixed.sum()),
            "broken": int(is_broken.sum()),
            "fixed_ids": self._ids(is_fixed, _LISTED_IDS),
            "broken_ids": self._ids(is_broken, _LISTED_IDS),
        }

    def _lines(self, change: str, mask: np.ndarray, labels: np.ndarray) -> list[tuple[str, ...]]:
        task, baseline, rows = self._rows.task, self._baseline, self.disputed[mask]
        # The earlier task describes its own predictions, whose classes the later model may have dropped.
        before = baseline.task.describe_predictions(baseline.predictions[self._is_disputed][mask])
        now = task.describe_predictions(self._rows.predictions[rows])
        columns = [self._ids(mask), [change] * len(rows), task.describe_labels(labels[rows]), before, now]
        if task.has_regions:
            columns.append(task.describe_labels(self._disputed_before.key[mask]))
        return list(zip(*columns, strict=True))

    def as_csv(self, labels: np.ndarray) -> str:
        """List the labelled rows that were broken, and then those that were fixed."""
        is_fixed, is_broken = self._fixed_and_broken(labels)
        lines = self._lines("broken", is_broken, labels) + self._lines("fixed", is_fixed, labels)
        header = ("id", "change", "label", "predicted_before", "predicted")
        return text.csv_text((*header, "regions_before") if self._rows.task.has_regions else header, lines)


def no_verdict(why: str) -> ModelVerdict:
    """Return the figures for two models that no number of labels could compare."""
    return {
        "verdict": None,
        "difference": None,
        "difference_interval": None,
        "sample": 0,
        "labels_needed": None,
        "rows_maybe_learnt": 0,
        "training_is_known": False,
        "verdict_withheld": why,
    }
