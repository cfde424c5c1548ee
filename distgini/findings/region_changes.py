"""A detector or a tagger beside an earlier one, its *baseline*.

In a crowded pool nearly every row is a mistake for both, however many objects one of them misses. So they are
compared in three *measures*: the share of rows that are wholly right, the precision and the recall. The
*disputed* rows are those on which they differ by more than rounding. Rows are given by their *run indexes*,
their positions among the later run's rows.

A verdict speaks of one model's prediction. Regions that were called right serve as the true ones for the
other model, but a bare "wrong" leaves it open whether that is right.
"""

from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np

from distgini.algorithms.estimate import for_every_look
from distgini.algorithms.ties import scramble
from distgini.core.types import UNKNOWN
from distgini.findings.model_changes import Baseline, ModelComparison, no_verdict
from distgini.findings.region_errors import LISTED_IDS, correction_advice, with_truth_for_verdicts
from distgini.runs.rows import RunRows
from distgini.runs.summary import ModelVerdict
from distgini.sampling import region_rates
from distgini.sampling.accuracy import NEARLY_ALL, mistake_values
from distgini.sampling.difference import DRAWS_TO_FORECAST_FROM, Difference
from distgini.sampling.evidence import Evidence
from distgini.sampling.population import Population
from distgini.sampling.record import NEVER
from distgini.sampling.region_counts import Judged
from distgini.sampling.region_rates import FEWEST_DRAWS, MEASURES, Rate, RegionRates
from distgini.sampling.region_sample import RegionSample
from distgini.sampling.sample import Batch, RandomSample
from distgini.sampling.totals import Values
from distgini.tasks.base import Outcomes, Predictions
from distgini.tasks.region_table import NO_REGIONS
from distgini.tasks.region_text import BOXES
from distgini.tasks.regions import RegionTask

TOLERATED_LOSS = 0.03  # in one measure, for a model that is surely better in another
_MOST_GONE = 0.01  # of the baseline's images, that the model may have dropped unnoticed
# The parts of the comparison's own sample, each of which is drawn from as a batch is.
_DISPUTED, _UNDISPUTED, _NOT_SHARED = range(3)
# The undisputed rows only set the scale of a difference, so a few draws of them are enough.
_UNDISPUTED_SHARE, _MOST_UNDISPUTED_DRAWS = 0.25, 60

Differences = tuple[Rate | None, Rate | None]  # in the precision and in the recall


def differences_in(figures: ModelVerdict) -> dict[str, tuple[float | None, list[float] | None]]:
    """Return the difference in each measure with its interval, by the measure's name in a sentence."""
    return {
        "precision": (figures.get("precision_difference"), figures.get("precision_difference_interval")),
        "recall": (figures.get("recall_difference"), figures.get("recall_difference_interval")),
        "wholly right rows": (figures["difference"], figures["difference_interval"]),
    }


def verdict_of(intervals: list[list[float] | None]) -> Literal["better", "worse"] | None:
    """Judge a model by the intervals of its differences in each measure, with None for an unknown one.

    It is better if it surely gains in one, and surely loses little in the others. It is worse if it surely
    loses in one, unless that may be a small price for a sure gain.
    """
    known = [interval for interval in intervals if interval]
    has_gain = any(low > 0 for low, _ in known)
    if has_gain and len(known) == len(intervals) and all(low >= -TOLERATED_LOSS for low, _ in known):
        return "better"
    return "worse" if any(high < (-TOLERATED_LOSS if has_gain else 0) for _, high in known) else None


class RegionComparison(ModelComparison):
    """Labels are (n,), by run index, and are passed as they grow."""

    def __init__(self, rows: RunRows, evidence: Evidence, baseline: Baseline, labels: np.ndarray) -> None:
        assert isinstance(rows.task, RegionTask)
        self._task = rows.task
        super().__init__(rows, evidence, baseline, labels)
        self._had_label = labels != UNKNOWN
        self._parts = np.full(len(rows), _NOT_SHARED, np.uint8)
        self._parts[baseline.run_indexes] = _UNDISPUTED
        self._parts[self.disputed] = _DISPUTED
        self._keys_before = rows.predictions.key.copy()
        self._keys_before[self.disputed] = self._disputed_before.key

    def _differ(self, now: Predictions, before: Predictions) -> np.ndarray:
        return ~self._task.are_alike(now.key, before.key)

    def _why_task_cannot_compare(self) -> str | None:
        """Refuse a pool that is only a file of results, if images with the baseline's boxes are gone."""
        rows, baseline = self._rows, self._baseline
        if rows.digests is not None or rows.truth is not None or baseline.keys_not_shared is None:
            return None
        n_gone = baseline.n_rows - self.n_shared - int(np.sum(baseline.keys_not_shared == NO_REGIONS))
        if self._task.form is not BOXES or n_gone <= _MOST_GONE * baseline.n_rows:
            return None
        return (
            f"{n_gone:,} of the earlier model's images are not in this run, and a file of results leaves out "
            "those in which a model finds nothing; pass the images as --inputs"
        )

    # What the labels say of each model.

    def _labels_for(self, keys: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the labels as they bear on the predictions with these (n,) keys."""
        task = self._task
        labels = with_truth_for_verdicts(task, labels, self._rows.truth).astype(np.int64)
        rows = np.flatnonzero(task.are_verdicts(labels))
        own = task.verdicts_on(keys[rows], labels[rows])
        labels[rows] = np.where(own == UNKNOWN, task.as_full_labels(labels[rows]), own)
        return labels

    def _outcomes_now(self, labels: np.ndarray) -> Outcomes:
        return self._rows.outcomes(self._labels_for(self._rows.predictions.key, labels))

    def _outcomes_before(self, labels: np.ndarray) -> Outcomes:
        labels_before = self._labels_for(self._keys_before, labels)[self.disputed]
        return self._task.compare(self._disputed_before, labels_before)

    def _judged(self, labels: np.ndarray) -> tuple[Judged, Judged]:
        """Return the model and the baseline. An undisputed row counts alike, unless it may hide a loss."""
        labels = np.where(self._evidence.record.present.has_stale_label, UNKNOWN, labels)
        is_disputed, truth = self._parts == _DISPUTED, self._rows.truth
        learnt_now = self._evidence.may_be_learnt & is_disputed
        learnt_now[self._may_hide_a_loss(labels != UNKNOWN)] = True
        learnt_before = np.zeros(len(labels), bool)
        learnt_before[self.disputed] = self._baseline.may_be_learnt[self._is_disputed]

        def judge(keys: np.ndarray, may_be_learnt: np.ndarray, other_keys: np.ndarray) -> Judged:
            own_labels = self._labels_for(keys, labels)
            can_be_borrowed = is_disputed if truth is None else is_disputed & (own_labels != truth)
            other_keys = np.where(can_be_borrowed, other_keys, NO_REGIONS)
            return Judged(self._task, keys, own_labels, may_be_learnt, other_keys)

        keys = self._rows.predictions.key
        return judge(keys, learnt_now, self._keys_before), judge(self._keys_before, learnt_before, keys)

    def _values(self, judged: Judged, is_labelled: np.ndarray) -> Values:
        """Return what is known of whether each row is a mistake for one model."""
        outcomes = self._task.compare(replace(self._rows.predictions, key=judged.keys), judged.labels)
        values = mistake_values(outcomes, judged.may_be_learnt)
        assert judged.other_keys is not None
        least = values.least.copy()
        in_doubt = np.flatnonzero(least & judged.is_known & (judged.other_keys != NO_REGIONS))
        least[in_doubt] = judged.have_sure_errors(in_doubt)
        return Values(is_labelled, least, values.most)

    def lapsed_ids(self, labels: np.ndarray) -> list[str]:
        """Return the disputed rows whose verdict has lapsed. The baseline may have been right on them."""
        has_lapsed = (self._evidence.record.present.labelled_since != NEVER) & (labels == UNKNOWN)
        return self._ids(has_lapsed[self.disputed])

    def count_undecided(self, labels: np.ndarray) -> int:
        """Count the rows that were called wrong, without saying whether the baseline is."""
        now, before = self._outcomes_now(labels)[self.disputed], self._outcomes_before(labels)
        return int(np.sum(now.is_mistake & ~before.is_labelled))

    def count_with_more_errors(self, labels: np.ndarray) -> int:
        """Count the rows that were mistakes for the baseline, and have more errors now."""
        now, before = self._outcomes_now(labels)[self.disputed], self._outcomes_before(labels)
        return int(np.sum(before.is_mistake & (now.loss > before.loss)))

    def advice_to_correct(self, labels: np.ndarray) -> str | None:
        """Name the disputed rows that were called wrong without a correction, if there are any."""
        labels = with_truth_for_verdicts(self._task, labels, self._rows.truth)
        rows = self.disputed[self._task.lack_regions(labels[self.disputed])]
        if not len(rows):
            return None
        ids = self._rows.ids_of(rows[:LISTED_IDS]).to_pylist()
        return correction_advice(len(rows), ids, self._task.form.plural)

    # The samples.

    @cached_property
    def _sample(self) -> RandomSample:
        """A recorded random order of the shared rows, in which the disputed ones are drawn on their own."""
        shared, record = self._baseline.run_indexes, self._evidence.record
        # No two rows have the same prediction, so those cannot show that a sample was for another model.
        of_model = scramble(np.array([record.model.number + 1], np.uint64))
        digests, even_odds = record.present.digest[shared] ^ of_model, np.full(len(self._rows), 0.5)
        population = Population(self._rows.ties[shared], digests, self._parts[shared], even_odds[shared])
        recorded = self._evidence.comparisons.open(population, self._had_label[shared])

        order = np.r_[shared[recorded.order], np.flatnonzero(self._parts == _NOT_SHARED)]
        is_set_aside = np.ones(len(order), bool)
        is_set_aside[shared] = recorded.is_set_aside
        sample = RandomSample.of_one_batch(order, even_odds, is_set_aside)
        by_part = order[np.argsort(self._parts[order], kind="stable")]
        return replace(sample, order=by_part, batch_indexes=self._parts, batches=[Batch("")] * 3)

    def next_draws(
        self, labels: np.ndarray, can_be_drawn: np.ndarray, count: int | None = None
    ) -> np.ndarray:
        """Return the next rows to label. Most are disputed, and the undisputed ones are spread among them."""
        if not len(self.disputed):
            return self.disputed
        is_labelled = labels != UNKNOWN
        n_done = np.bincount(self._parts[self._sample.progress(is_labelled).is_draw], minlength=2)
        disputed, undisputed = (
            self._sample.next_draws(is_labelled, can_be_drawn & (self._parts == part), count)
            for part in (_DISPUTED, _UNDISPUTED)
        )
        undisputed = undisputed[: max(_MOST_UNDISPUTED_DRAWS - n_done[_UNDISPUTED], 0)]
        share = 1 - len(self.disputed) / self.n_shared
        share = _UNDISPUTED_SHARE if share > 1 - NEARLY_ALL else max(share, 1e-9)
        turns = np.r_[
            (n_done[_DISPUTED] + 1 + np.arange(len(disputed))) / (1 - share),
            (n_done[_UNDISPUTED] + 1 + np.arange(len(undisputed))) / share,
        ]
        return np.asarray(np.r_[disputed, undisputed][np.argsort(turns, kind="stable")][:count])

    # The differences.

    def _shares_by_sample(self, labels: np.ndarray) -> tuple[Difference, Difference]:
        """Return the difference in the share that is wholly right, by its own draws and by the pool's."""
        now, before = (self._values(judged, labels != UNKNOWN) for judged in self._judged(labels))
        n_hidden = self._count_hidden(now)
        own, of_pool = (
            Difference(sample, now, before, self.disputed, self.n_shared, n_hidden=n_hidden)
            for sample in (self._sample, self._evidence.sample)
        )
        return own, of_pool

    def difference(self, labels: np.ndarray) -> Difference:
        return max(self._shares_by_sample(labels), key=lambda difference: difference.n_draws)

    def _has_enough_draws(self, sample: RegionSample, is_labelled: np.ndarray) -> bool:
        drawn = sample.drawn[is_labelled[sample.drawn]]
        n_drawn = np.bincount(self._parts[drawn], minlength=2)
        n_unseen = np.bincount(self._parts[sample.undrawn[~is_labelled[sample.undrawn]]], minlength=2)
        few = (1 - NEARLY_ALL) * len(sample)
        if n_unseen[_DISPUTED] and n_drawn[_DISPUTED] < FEWEST_DRAWS:
            return False
        if n_unseen[_UNDISPUTED] > few and n_drawn[_UNDISPUTED] < FEWEST_DRAWS:
            return False
        return sample.share_of(~is_labelled) * len(sample) <= few + 1e-9

    def _rates_by(self, drawn_from: RandomSample, labels: np.ndarray) -> Differences:
        now, before = self._judged(labels)
        is_labelled, is_disputed = labels != UNKNOWN, self._parts == _DISPUTED
        is_known = now.is_known & before.is_known
        sample = RegionSample.of(
            drawn_from, drawn_from.progress(is_labelled), self._baseline.run_indexes, is_known
        )
        if not self._has_enough_draws(sample, is_labelled):
            return None, None
        # Both models fare alike in an undisputed row, so one that is not known is taken to be right.
        unknown = sample.witnesses[~(is_known | is_disputed)[sample.witnesses]]
        now.labels[unknown] = before.labels[unknown] = now.keys[unknown]
        confidence = self._rows.predictions.confidence
        own, other = (RegionRates(judged, sample, confidence, is_disputed) for judged in (now, before))
        z = for_every_look(own.n_draws)
        precision, recall = (region_rates.difference(own, other, measure, z) for measure in MEASURES)
        return precision, recall

    def _rates(self, labels: np.ndarray, by_own: Difference, by_pool: Difference) -> Differences:
        """Return the differences by the sample with the most disputed draws that gives both."""
        if not len(self.disputed) and not len(self._may_hide_a_loss(labels != UNKNOWN)):
            return Rate(0.0, 0.0, 0.0), Rate(0.0, 0.0, 0.0)
        is_pool_better = by_own.n_unlabelled and by_pool.n_draws > by_own.n_draws
        first, second = (by_pool, by_own) if is_pool_better else (by_own, by_pool)
        rates = self._rates_by(first.sample, labels)
        if None not in rates:
            return rates
        return min(rates, self._rates_by(second.sample, labels), key=lambda found: found.count(None))

    def _labels_needed(
        self, labels: np.ndarray, by_own: Difference, rates: Differences, threshold: float
    ) -> int:
        """Forecast the draws that tell any difference from a threshold of 0, or all from a lower one."""
        needed = [by_own.labels_to_tell_from(threshold)] if by_own.interval[0] <= threshold else []
        for rate in rates:
            if rate and rate.value is not None and rate.low <= threshold < rate.high:
                ratio = (rate.high - rate.low) / 2 / max(abs(rate.value - threshold), 1e-3)
                needed.append(round(max(by_own.n_draws, FEWEST_DRAWS) * (ratio**2 - 1)))
        forecast = (max if threshold else min)(needed, default=0)
        n_left = len(self.next_draws(labels, np.ones(len(labels), bool)))
        return min(max(forecast, by_own.n_draws // 3, DRAWS_TO_FORECAST_FROM), n_left)

    def labels_to_tell_from(self, labels: np.ndarray, threshold: float) -> int:
        by_own, by_pool = self._shares_by_sample(labels)
        return self._labels_needed(labels, by_own, self._rates(labels, by_own, by_pool), threshold)

    def _count_maybe_learnt(self, labels: np.ndarray) -> int:
        now, before = self._judged(labels)
        return int(np.sum((now.may_be_learnt & now.is_known) | (before.may_be_learnt & before.is_known)))

    def verdict(self, labels: np.ndarray) -> ModelVerdict:
        if self.why_not_comparable:
            return no_verdict(self.why_not_comparable)
        by_own, by_pool = self._shares_by_sample(labels)
        share = max(by_own, by_pool, key=lambda difference: difference.n_draws)
        precision, recall = rates = self._rates(labels, by_own, by_pool)
        intervals = [[rate.low, rate.high] if rate else None for rate in rates]
        verdict = verdict_of([share.interval, *intervals])
        advice = self.advice_to_correct(labels)
        # The estimate takes a bare "wrong" or a lapsed draw for a tie, which may flatter the model.
        is_only_bounded = advice or share.n_skipped > (1 - NEARLY_ALL) * share.n_draws
        return {
            "verdict": verdict,
            "difference": None if is_only_bounded else share.estimate,
            "difference_interval": share.interval,
            "sample": share.n_draws,
            "labels_needed": 0 if verdict else self._labels_needed(labels, by_own, rates, 0),
            "rows_maybe_learnt": self._count_maybe_learnt(labels),
            "training_is_known": self._evidence.is_training_known,
            "verdict_withheld": None,
            "precision_difference": precision.value if precision else None,
            "precision_difference_interval": intervals[0],
            "recall_difference": recall.value if recall else None,
            "recall_difference_interval": intervals[1],
            "corrections_needed": advice,
        }


def compare_models(
    rows: RunRows, evidence: Evidence, baseline: Baseline, labels: np.ndarray
) -> ModelComparison:
    """Return the comparison that suits a run's task."""
    return (RegionComparison if rows.task.has_regions else ModelComparison)(rows, evidence, baseline, labels)
