"""What a random sample says: a model's accuracy, or its difference from another model's.

Where the sample supports no figure, there is none, and a sentence says why and what to label.
"""

from typing import Any

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.labels.sample import RandomSample
from distgini.runs.summary import Estimate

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
    sample: RandomSample,
    labels: np.ndarray,
    predicted: np.ndarray,
    error_probability: np.ndarray,
    margin: float | None = None,
) -> dict[str, Any]:
    """Return the summary's `estimate`, and `estimate_withheld`, which says why there is no accuracy yet.

    All arrays are (n,). With a `margin` in points there is always an `estimate`, for its `labels_needed`.
    """
    labelled = labels != UNKNOWN
    is_wrong = np.where(labelled, labels != predicted, np.nan)
    n_rows, n_found = len(labels), int(np.nansum(is_wrong))
    mistakes = sample.total(is_wrong, error_probability, half_width=margin and margin / 100 * n_rows)
    withheld = None
    if not mistakes.sample and not labelled.all():
        withheld = _why_withheld(sample, labelled, "Label the queue's random rows to get an estimate.")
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
    sample: RandomSample,
    labels: np.ndarray,
    predicted: np.ndarray,
    error_probability: np.ndarray,
    margin: float | None,
) -> dict[str, Any]:
    """Like `estimate_accuracy`, but add to a wide interval how many labels the usual margin would take."""
    figures = estimate_accuracy(sample, labels, predicted, error_probability, margin)
    if (
        not margin
        and (estimate := figures["estimate"])
        and 50 * np.ptp(estimate["accuracy_interval"]) > USUAL_MARGIN
    ):
        usual = estimate_accuracy(sample, labels, predicted, error_probability, USUAL_MARGIN)
        estimate["labels_for_3_points"] = usual["estimate"]["labels_needed"]
    return figures


def estimate_difference(
    sample: RandomSample,
    labels: np.ndarray,
    predicted: np.ndarray,
    other_predicted: np.ndarray,
    n_rows: int,
    margin: float | None = None,
) -> dict[str, Any]:
    """Compare a model with another on a pool of `n_rows`. The arrays cover the sample's population.

    A row on which the two disagree scores 1 if only the model is right, 0 if only the other is, and ½ if
    neither is. With m such rows, the difference in accuracy is (2·Σ scores − m) / n_rows.
    """
    differs = predicted != other_predicted
    labelled = labels != UNKNOWN
    better, worse = differs & (labels == predicted), differs & (labels == other_predicted)
    n_disagreements = int(differs.sum())
    scores = np.where(labelled, (1 + better.astype(float) - worse) / 2, np.nan)
    total = sample.total(scores, np.full(len(scores), 0.5), differs, margin and margin / 200 * n_rows)
    difference, low, high = (
        (2 * score - n_disagreements) / n_rows for score in (total.estimate, total.low, total.high)
    )
    withheld = None
    if not total.sample and not labelled[differs].all():
        remedy = "To learn which is better, label the queue of --method disagreement."
        withheld = _why_withheld(sample, labelled, remedy)
    return {
        "disagreements": n_disagreements,
        "labelled": int(np.sum(labelled & differs)),
        "better": int(better.sum()),
        "worse": int(worse.sum()),
        "difference": None if withheld else difference,
        "difference_interval": [low, high],
        "difference_withheld": withheld,
    } | ({"margin": margin, "labels_needed": total.labels_needed} if margin else {})
