"""The tests of `distgini check`. One that cannot tell fails, and says what it needs.

`collected` are the labels that people have given, and `truth` the true classes that came with the pool. The
`sample` is a fixed random order of the rows, from whose labelled start the accuracy is estimated. A *margin*
is the half width of that estimate's interval, in percentage points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.core.types import UNKNOWN
from distgini.findings.model_changes import PredictionChanges
from distgini.findings.row_pairs import pair_rows
from distgini.labels import estimates
from distgini.labels.known import labels_and_truth
from distgini.labels.sample import RandomSample
from distgini.methods.learner import Learner
from distgini.runs.ranked_rows import RankedRows
from distgini.tasks.base import Outcomes

_NARROWEST_MARGIN, _WIDEST_MARGIN = 0.5, 10.0  # points
_MARGIN_SHARE = 0.8  # of the distance to the threshold, which leaves room for the estimate to move
_LABELS_OF_CHANGED_ROWS = 30


@dataclass(frozen=True)
class Verdict:
    passed: bool
    message: str


def _counted_accuracy(outcomes: Outcomes, least: float) -> Verdict:
    accuracy = float(outcomes.is_right.mean())
    passed = accuracy >= least
    relation = "at least" if passed else "below"
    return Verdict(
        passed, f"{accuracy:.2%} on all {pluralize(len(outcomes), 'row')}, {relation} {least:.2%}."
    )


def _telling_margin(accuracy: float, least: float) -> float:
    """Return a margin, in points, at which the interval around `accuracy` would exclude the threshold."""
    margin = 100 * _MARGIN_SHARE * abs(accuracy - least)
    return round(float(np.clip(margin, _NARROWEST_MARGIN, _WIDEST_MARGIN)), 1)


def min_accuracy(rows: RankedRows, collected: np.ndarray, sample: RandomSample, least: float) -> Verdict:
    """Test the lower end of the accuracy's 95% interval, or the accuracy itself if all labels are known."""
    by_all_labels = rows.outcomes(labels_and_truth(collected, rows.truth, len(rows)))
    if by_all_labels.is_labelled.all():
        return _counted_accuracy(by_all_labels, least)

    outcomes = rows.outcomes(collected)
    learner = Learner(rows.task, rows.signals, rows.metadata.features())
    error_probability = sigmoid(learner.learn(collected).error_logits)

    def estimate_with(margin: float | None) -> Any:
        return estimates.estimate_accuracy(sample, outcomes, error_probability, margin)["estimate"]

    estimate = estimate_with(rows.run.margin)
    if estimate and estimate["accuracy"] is not None:
        accuracy = estimate["accuracy"]
        low, high = estimate["accuracy_interval"]
        sample_size = pluralize(estimate["sample"], "random label")
        figure = f"about {accuracy:.2%} (95% interval {low:.2%} to {high:.2%}) from {sample_size}"
        if low >= least:
            return Verdict(True, f"{figure}, so at least {least:.2%}.")
        if high < least:
            return Verdict(False, f"{figure}, so below {least:.2%}.")
    else:
        accuracy = 1 - float(error_probability.mean())  # a guess, which only sizes the advice
        figure = "no row of the random sample has a label"

    margin = _telling_margin(accuracy, least)
    n_needed = estimate_with(margin)["labels_needed"]
    if n_needed:
        advice = (
            f"It needs about {pluralize(n_needed, 'more label')}, from a queue made with --margin {margin:g}."
        )
    else:
        advice = f"It may need 0 more labels under --margin {margin:g}, whose interval is narrower."
    too_few = f"which is too few labels to tell whether it reaches {least:.2%}"
    return Verdict(False, f"{figure}, {too_few}. {advice}")


def compare_runs(
    rows: RankedRows, collected: np.ndarray, baseline: RankedRows, baseline_collected: np.ndarray
) -> PredictionChanges:
    """Compare the predictions of two runs under the labels of both. The later run's labels come first."""
    pairs = pair_rows(baseline, rows)
    labels = labels_and_truth(collected, rows.truth, len(rows))[pairs.indexes]
    old_labels = labels_and_truth(baseline_collected, baseline.truth, len(baseline))[pairs.indexes_before]
    old_labels = rows.task.translate_labels(old_labels, baseline.task)
    return PredictionChanges(pairs, np.where(labels == UNKNOWN, old_labels, labels))


def max_regressions(changes: PredictionChanges, most: int) -> Verdict:
    """Test the number of labelled rows that the baseline got right, and this run gets wrong."""
    counts = changes.summary()
    if not counts["rows_compared"]:
        return Verdict(False, "the run and its baseline have no row in common, so nothing can be compared.")

    n_changed, n_broken = counts["predictions_changed"], counts["broken"]
    n_changed_and_labelled = int(np.sum(changes.differs & changes.is_labelled))
    could_all_be_broken = n_changed > most and not n_changed_and_labelled
    if not counts["rows_labelled"] or could_all_be_broken:
        n_needed = max(min(n_changed, max(most + 1, _LABELS_OF_CHANGED_ROWS)), 1)
        return Verdict(
            False,
            f"{pluralize(n_changed, 'prediction')} changed, and none of those rows has a label, which is "
            f"too few to tell. At least {pluralize(n_needed, 'label')} needed: rank with the baseline's "
            "model as --second-opinion and --method disagreement, and label the queue.",
        )

    passed = n_broken <= most
    regressions = pluralize(n_broken, "regression")
    if n_broken:
        regressions += f" (such as {format_list(counts['broken_ids'][:3])})"
    relation = "at most" if passed else "more than"
    return Verdict(
        passed,
        f"{regressions} among {pluralize(counts['rows_labelled'], 'labelled row')}, {relation} {most:,}. "
        f"{counts['fixed']:,} fixed; {n_changed - n_changed_and_labelled:,} changed without a label.",
    )
