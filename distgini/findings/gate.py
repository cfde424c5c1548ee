"""The tests of `distgini check`. One that cannot tell fails, and says what it needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.core.types import UNKNOWN
from distgini.findings.model_changes import PredictionChanges, RowPairs, translate_classes
from distgini.findings.rows import labels_and_truth
from distgini.labels import estimates
from distgini.labels.sample import RandomSample
from distgini.methods.learner import Learner
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.summary import ModelChanges

_NARROWEST_MARGIN, _WIDEST_MARGIN = 0.5, 10.0  # points
_MARGIN_SHARE = 0.8  # of the distance to the threshold, which leaves room for the estimate to move
_LABELS_OF_CHANGED_ROWS = 30


@dataclass(frozen=True)
class Verdict:
    passed: bool
    message: str


def min_accuracy(rows: RankedRows, collected: np.ndarray, sample: RandomSample, least: float) -> Verdict:
    """Test the lower end of the accuracy's 95% interval, or the accuracy itself if all classes are known."""
    known = labels_and_truth(collected, rows.truth, len(rows))
    if (known != UNKNOWN).all():
        accuracy = float(np.mean(known == rows.predicted))
        relation = "at least" if accuracy >= least else "below"
        return Verdict(
            accuracy >= least, f"{accuracy:.2%} on all {pluralize(len(rows), 'row')}, {relation} {least:.2%}."
        )
    expected = sigmoid(Learner(rows.signals, rows.metadata.features()).learn(collected).error_logits)

    def estimate_with(margin: float | None) -> Any:
        return estimates.estimate_accuracy(sample, collected, rows.predicted, expected, margin)["estimate"]

    estimate = estimate_with(rows.run.margin)
    if estimate and estimate["accuracy"] is not None:
        accuracy, (low, high) = estimate["accuracy"], estimate["accuracy_interval"]
        figure = (
            f"about {accuracy:.2%} (95% interval {low:.2%} to {high:.2%}) from "
            f"{pluralize(estimate['sample'], 'random label')}"
        )
        if low >= least:
            return Verdict(True, f"{figure}, so at least {least:.2%}.")
        if high < least:
            return Verdict(False, f"{figure}, so below {least:.2%}.")
    else:
        accuracy, figure = 1 - float(expected.mean()), "no row of the random sample has a label"
    margin = float(np.clip(100 * _MARGIN_SHARE * abs(accuracy - least), _NARROWEST_MARGIN, _WIDEST_MARGIN))
    margin = round(margin, 1)
    if needed := estimate_with(margin)["labels_needed"]:
        advice = (
            f"It needs about {pluralize(needed, 'more label')}, from a queue made with --margin {margin:g}."
        )
    else:
        advice = f"It may need 0 more labels under --margin {margin:g}, whose interval is narrower."
    return Verdict(
        False, f"{figure}, which is too few labels to tell whether it reaches {least:.2%}. {advice}"
    )


def compare_runs(
    rows: RankedRows, collected: np.ndarray, baseline: RankedRows, baseline_collected: np.ndarray
) -> tuple[ModelChanges, int]:
    """Compare predictions under the labels of both runs. Also count the changed rows that have a label."""
    pairs = RowPairs(baseline, rows)
    labels = labels_and_truth(collected, rows.truth, len(rows))
    old_labels = labels_and_truth(baseline_collected, baseline.truth, len(baseline))[pairs.indexes_before]
    old_labels = translate_classes(old_labels, baseline.classes.titles, rows.classes.titles)
    labels[pairs.indexes] = np.where(labels[pairs.indexes] == UNKNOWN, old_labels, labels[pairs.indexes])
    changes = PredictionChanges(pairs, labels)
    return changes.summary(), int(np.sum(changes.differs & changes.is_labelled))


def max_regressions(changes: ModelChanges, changed_and_labelled: int, most: int) -> Verdict:
    """Test the number of labelled rows that the baseline got right, and this run gets wrong."""
    n_changed, n_broken = changes["predictions_changed"], changes["broken"]
    if not changes["rows_compared"]:
        return Verdict(False, "the run and its baseline have no row in common, so nothing can be compared.")
    if not changes["rows_labelled"] or (n_changed > most and not changed_and_labelled):
        needed = max(min(n_changed, max(most + 1, _LABELS_OF_CHANGED_ROWS)), 1)
        return Verdict(
            False,
            f"{pluralize(n_changed, 'prediction')} changed, and none of those rows has a label, which is too "
            f"few to tell. At least {pluralize(needed, 'label')} needed: rank with the baseline's model as "
            "--second-opinion and --method disagreement, and label the queue.",
        )
    examples = f" (such as {format_list(changes['broken_ids'][:3])})"
    return Verdict(
        n_broken <= most,
        f"{pluralize(n_broken, 'regression')}{examples if n_broken else ''} among "
        f"{pluralize(changes['rows_labelled'], 'labelled row')}, "
        f"{'at most' if n_broken <= most else 'more than'} "
        f"{most:,}. {changes['fixed']:,} fixed; {n_changed - changed_and_labelled:,} changed without a "
        "label.",
    )
