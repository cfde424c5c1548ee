"""What the labels say of a detector's boxes or a tagger's spans, which are both called *regions*.

The counts of errors are facts about the labelled rows, most of which were chosen for being hard. So the
precision and recall are counted only if nearly every row has a label, and else come from the random *draws*.
A *batch* is the rows that one run saw first, and the rates cover the same batches as the estimate of
accuracy.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distgini.algorithms.matching import Fate
from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.core.types import UNKNOWN
from distgini.runs.class_summary import (
    ClassErrors,
    ErrorCounts,
    Rates,
    RegionErrors,
    RegionEstimate,
    SizeErrors,
)
from distgini.runs.rows import RunRows
from distgini.sampling import region_counts
from distgini.sampling.accuracy import NEARLY_ALL, TRAINED_ON_ADVICE
from distgini.sampling.evidence import Evidence
from distgini.sampling.region_counts import ALL, ERRORS, LEARNT, Judged, RegionCounts
from distgini.sampling.region_rates import FEWEST_DRAWS, MEASURES, RegionRates
from distgini.sampling.region_sample import RegionSample
from distgini.tasks.regions import RegionTask

LISTED_IDS = 20
_NO_DRAWS = "An estimate takes labels of random rows, which --margin or --random-share puts in the queue."
_NO_RATES: Rates = {
    "precision": None,
    "precision_interval": None,
    "recall": None,
    "recall_interval": None,
    "basis": None,
}


def correction_advice(n_rows: int, ids: Sequence[str], plural: str) -> str:
    """Ask for the corrections of rows that were only called wrong. `plural` is "boxes" or "spans"."""
    examples = format_list(ids[:3]) + (f" and {n_rows - 3:,} more" if n_rows > 3 else "")
    return (
        f"The verdict “wrong” does not say how many {plural} are false or missed. Correct the {plural} of "
        f"{pluralize(n_rows, 'row')} with that verdict ({examples}), in `distgini label` or a file of labels."
    )


def with_truth_for_verdicts(task: RegionTask, labels: np.ndarray, truth: np.ndarray | None) -> np.ndarray:
    """Put the truth in the place of each bare "wrong", since it tells more."""
    return labels if truth is None else np.where(task.lack_regions(labels) & (truth >= 0), truth, labels)


class RegionFindings:
    """`labels` are (n,), and None stands for no label at all. A run without draws has no `evidence`."""

    def __init__(self, rows: RunRows, labels: np.ndarray | None, evidence: Evidence | None) -> None:
        task = rows.task
        assert isinstance(task, RegionTask)
        self._rows, self._task, self._evidence = rows, task, evidence
        labels = np.full(len(rows), UNKNOWN) if labels is None else labels
        self._outcomes = rows.outcomes(labels)
        labels = np.where(self._outcomes.is_labelled, labels, UNKNOWN)
        may_be_learnt = np.zeros(len(rows), bool)
        if evidence:
            labels[evidence.record.present.has_stale_label] = UNKNOWN
            may_be_learnt = evidence.may_be_learnt
        labels = with_truth_for_verdicts(task, labels, rows.truth)
        # A verdict quotes the prediction as it was, which another device may since have rounded otherwise.
        verdicts = np.flatnonzero(task.are_verdicts(labels))
        labels[verdicts] = task.verdicts_on(rows.predictions.key[verdicts], labels[verdicts])
        self._judged = Judged(task, rows.predictions.key, labels, may_be_learnt)

    def count_rows(self, window: int | None) -> int:
        """Return the number of rows in the last `window` batches, or in all."""
        return int(self._evidence.sample.in_last_batches(window).sum()) if self._evidence else len(self._rows)

    def covered_rows(self, window: int | None = None) -> np.ndarray:
        """Return the rows of the last `window` batches, or of all, of which the labels say anything."""
        if self._evidence:
            return self._evidence.accuracy(self._outcomes, window).covered_rows
        return np.arange(len(self._rows) if self._outcomes.is_labelled.mean() >= NEARLY_ALL else 0)

    def rates(self, covered: np.ndarray) -> RegionRates:
        """Return the rates on some rows, which are whole batches."""
        sample = RegionSample.without_draws(covered)
        if self._evidence:
            progress = self._evidence.sample.progress(self._outcomes.is_labelled)
            sample = RegionSample.of(self._evidence.sample, progress, covered, self._judged.is_known)
        return RegionRates(
            self._judged, sample, self._rows.predictions.confidence, np.ones(len(self._rows), bool)
        )

    @cached_property
    def _rates(self) -> RegionRates:
        return self.rates(self.covered_rows())

    def advice(self, rates: RegionRates) -> list[str]:
        """Say what keeps some rates from being known, apart from the number of draws."""
        sentences = []
        if len(rates.to_correct):
            ids = self._rows.ids_of(rates.to_correct[:LISTED_IDS]).to_pylist()
            sentences.append(correction_advice(len(rates.to_correct), ids, self._task.form.plural))
        if len(rates.unlabelled):
            ids = self._rows.ids_of(rates.unlabelled[:3]).to_pylist()
            rows = pluralize(len(rates.unlabelled), "row")
            sentences.append(
                f"The figures rest on {rows} without a label, such as {format_list(ids)}. That happens when "
                "a draw is skipped, or a verdict lapses. Label those first."
            )
        if self._evidence:
            witnesses = rates.sample.witnesses
            is_learnt = self._judged.may_be_learnt[witnesses] & self._judged.is_known[witnesses]
            if is_learnt.any():
                rows = pluralize(int(is_learnt.sum()), "labelled row")
                sentences.append(f"The model may have learnt {rows}, so what it finds there proves nothing.")
                sentences += [] if self._evidence.is_training_known else [TRAINED_ON_ADVICE]
        return sentences

    def why_withheld(self, rates: RegionRates) -> str:
        """Say what it takes to get a figure that some rates lack."""
        if not len(rates.sample):
            return _NO_DRAWS
        if sentences := self.advice(rates):
            return " ".join(sentences)
        plural = self._task.form.plural
        if len(rates.sample.drawn):
            return f"Each takes {FEWEST_DRAWS} labelled random rows that have {plural}."
        return f"The rows have no predicted {plural}, or no true ones."

    def estimate(self, window: int | None = None) -> RegionEstimate:
        """Return the precision and recall of the last `window` batches, or of all."""
        rates = self.rates(self.covered_rows(window)) if window else self._rates
        figures = _figures(rates, ALL)
        are_known = figures["precision"] is not None and figures["recall"] is not None
        return {
            **figures,
            "rows": len(rates.sample),
            "sample": rates.n_draws,
            "withheld": None if are_known else self.why_withheld(rates),
            "rows_to_correct": len(rates.to_correct),
            "ids_to_correct": self._ids(rates.to_correct[:LISTED_IDS]),
            "rows_skipped": len(rates.unlabelled),
        }

    def _ids(self, rows: np.ndarray) -> list[str]:
        return list(self._rows.ids_of(rows).to_pylist()) if len(rows) else []

    @cached_property
    def _counts_outside(self) -> RegionCounts:
        """The regions of the labelled rows that the rates do not cover."""
        sample, is_outside = self._rates.sample, self._judged.is_known
        is_outside[sample.witnesses] = is_outside[sample.undrawn] = False
        rows = np.flatnonzero(is_outside)
        return RegionCounts(self._judged, rows, np.zeros(len(rows), int), n_lines=1)

    def _error_counts(self, group: int) -> ErrorCounts:
        inside, outside = self._rates.counts.of(group), self._counts_outside.of(group)
        predicted = inside.predicted.sum(axis=0) + outside.predicted[0]
        true = inside.true.sum(axis=0) + outside.true[0]
        return {
            "right": int(predicted[Fate.RIGHT] + predicted[LEARNT]),
            "false": int(predicted[ERRORS].sum()),
            "missed": int(true[ERRORS].sum()),
            "wrong_class": int(predicted[Fate.WRONG_CLASS]),
            "badly_placed": int(predicted[Fate.BADLY_PLACED]),
        }

    def summary(self, window: int | None = None) -> RegionErrors:
        names = enumerate(region_counts.SIZE_NAMES[self._task.form], region_counts.FIRST_SIZE)
        sizes: list[SizeErrors] = [
            {"name": name, **self._error_counts(group), **_figures(self._rates, group)}
            for group, name in names
        ]
        return {
            **self.estimate(),
            **self._error_counts(ALL),
            "rows_counted": int(self._judged.is_known.sum()),
            "sizes": sizes,
            "recent": self.estimate(window) if window else None,
        }

    def by_class(self, n_predicted: Sequence[int]) -> list[ClassErrors]:
        """Return an entry for each class, given the number of its regions in the whole pool."""
        entries: list[ClassErrors] = []
        for index, name in enumerate(self._task.classes.titles):
            group = region_counts.FIRST_CLASS + index
            counts, figures = self._error_counts(group), _figures(self._rates, group)
            entries.append({"name": name, "predicted": n_predicted[index], **counts, **figures})
        return entries


def _figures(rates: RegionRates, group: int) -> Rates:
    if not len(rates.sample):
        return _NO_RATES
    precision, recall = (rates.rate(measure, group) for measure in MEASURES)
    if not (precision or recall):
        return _NO_RATES
    return {
        "precision": precision.value if precision else None,
        "precision_interval": [precision.low, precision.high] if precision else None,
        "recall": recall.value if recall else None,
        "recall_interval": [recall.low, recall.high] if recall else None,
        "basis": "sample" if len(rates.sample.drawn) else "counted",
    }
