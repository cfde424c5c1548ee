"""What a random sample says: a model's accuracy, or its difference from another model's.

Where the sample supports no figure, there is none, and a sentence says why and what to label.

The sample is a fixed random order of the rows, of which the start has been labelled. A `margin` is the half
width that the user wants of the 95% interval, in percentage points.
"""

from typing import Any

import numpy as np

from distgini.labels.sample import RandomSample
from distgini.runs.summary import Estimate
from distgini.tasks.base import Outcomes

USUAL_MARGIN = 3.0  # points


def _why_withheld(sample: RandomSample, labelled: np.ndarray, remedy: str) -> str:
    if sample.why_new:
        cause = f"A new random sample began, because {sample.why_new}, and none of its rows has a label yet."
    elif labelled.any():
        cause = "None of the labels so far is a random sample for this model and this pool."
    else:
        cause = "No row of the random sample has a label yet."
    return f"{cause} {remedy}"


def estimate_accuracy(
    sample: RandomSample, outcomes: Outcomes, error_probability: np.ndarray, margin: float | None = None
) -> dict[str, Any]:
    """Return the summary's `estimate`, and `estimate_withheld`, which says why there is no accuracy yet.

    `outcomes` and the (n,) `error_probability` cover the sample's population. With a `margin` in points
    there is always an `estimate`, for its `labels_needed`.
    """
    n_rows, n_found = len(outcomes), outcomes.n_mistakes
    margin_in_rows = margin / 100 * n_rows if margin else None
    mistakes = sample.total(outcomes.mistake_indicator(), error_probability, half_width=margin_in_rows)
    withheld = None
    if not mistakes.sample and not outcomes.is_labelled.all():
        remedy = "Label the queue's random rows to get an estimate."
        withheld = _why_withheld(sample, outcomes.is_labelled, remedy)
        if not margin:
            return {"estimate": None, "estimate_withheld": withheld}
    estimate: Estimate = {
        "sample": mistakes.sample,
        "accuracy": None if withheld else 1 - round(mistakes.estimate) / n_rows,
        "accuracy_interval": [1 - mistakes.high / n_rows, 1 - mistakes.low / n_rows],
        "mistakes_found": n_found,
        "mistakes_left": None if withheld else round(mistakes.estimate) - n_found,
        "mistakes_left_interval": [int(mistakes.low) - n_found, int(mistakes.high) - n_found],
    }
    if margin:
        estimate["margin"] = margin
        estimate["labels_needed"] = mistakes.labels_needed or 0
    return {"estimate": estimate, "estimate_withheld": withheld}


def with_advice(
    sample: RandomSample, outcomes: Outcomes, error_probability: np.ndarray, margin: float | None
) -> dict[str, Any]:
    """Like `estimate_accuracy`, but add to a wide interval how many labels the usual margin would take."""
    figures = estimate_accuracy(sample, outcomes, error_probability, margin)
    estimate = figures["estimate"]
    if margin or estimate is None:
        return figures
    half_width_in_points = 50 * np.ptp(estimate["accuracy_interval"])
    if half_width_in_points > USUAL_MARGIN:
        usual = estimate_accuracy(sample, outcomes, error_probability, USUAL_MARGIN)
        estimate["labels_for_3_points"] = usual["estimate"]["labels_needed"]
    return figures


def estimate_difference(
    sample: RandomSample,
    outcomes: Outcomes,
    other_outcomes: Outcomes,
    differs: np.ndarray,
    n_rows: int,
    margin: float | None = None,
) -> dict[str, Any]:
    """Compare a model with another on a pool of `n_rows`, by their outcomes under the same labels.

    Both outcomes cover the sample's population, as does `differs`, the mask of the rows on which the two
    disagree. Such a row scores 1 if only the model is right, 0 if only the other is, and otherwise ½. With m
    such rows, the difference in accuracy is (2·Σ scores − m) / n_rows.
    """
    is_labelled = outcomes.is_labelled
    is_better = outcomes.is_right & other_outcomes.is_mistake
    is_worse = outcomes.is_mistake & other_outcomes.is_right
    scores = np.select([is_better, is_worse, is_labelled], [1, 0, 0.5], default=np.nan)
    n_disagreements = int(differs.sum())

    def as_difference(sum_of_scores: float) -> float:
        return (2 * sum_of_scores - n_disagreements) / n_rows

    margin_in_scores = margin / 200 * n_rows if margin else None
    total = sample.total(scores, np.full(len(scores), 0.5), differs, margin_in_scores)
    withheld = None
    if not total.sample and not is_labelled[differs].all():
        remedy = "To learn which is better, label the queue of --method disagreement."
        withheld = _why_withheld(sample, is_labelled, remedy)
    figures: dict[str, Any] = {
        "disagreements": n_disagreements,
        "labelled": int(np.sum(is_labelled & differs)),
        "better": int(is_better.sum()),
        "worse": int(is_worse.sum()),
        "difference": None if withheld else as_difference(total.estimate),
        "difference_interval": [as_difference(total.low), as_difference(total.high)],
        "difference_withheld": withheld,
    }
    if margin:
        figures |= {"margin": margin, "labels_needed": total.labels_needed}
    return figures
