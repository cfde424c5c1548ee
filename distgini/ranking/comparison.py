"""Comparing the model with each second opinion. Only the rows on which they disagree can tell them apart.

A *second opinion* is another classifier of the same pool. The difference in accuracy is estimated from a
random sample of the disputed rows. A *pool index* is a row's position among all inputs.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from distgini.algorithms import estimate
from distgini.core import text
from distgini.labels.known import labels_and_truth
from distgini.methods import committee
from distgini.ranking.method_input import ComparisonSampler
from distgini.ranking.ranker import Ranker
from distgini.sampling.accuracy import mistake_values
from distgini.sampling.difference import Difference
from distgini.tasks.base import Outcomes, Predictions

_WORSE = "worse.csv"


@dataclass(frozen=True)
class Dispute:
    """The m rows on which any second opinion differs from the model."""

    pool_indexes: np.ndarray
    labels: np.ndarray  # collected, or else true
    by_model: Predictions
    by_opinion: dict[str, Predictions]  # under the name that the user gave


def find_dispute(ranker: Ranker) -> Dispute:
    disputed = ranker.inputs.shared(committee.disputed_rows)
    rows = ranker.pool.pool_indexes[disputed.rows]
    collected, truth = ranker.labels.collected, ranker.labels.truth
    labels = labels_and_truth(
        None if collected is None else collected[rows], None if truth is None else truth[rows], len(rows)
    )
    by_model, *by_opinions = disputed.predictions
    names = [column.removeprefix("second opinion ") for column in ranker.pool.opinions]
    return Dispute(rows, labels, by_model, dict(zip(names, by_opinions, strict=True)))


def _figures(
    difference: Difference, outcomes: Outcomes, other: Outcomes, margin: float | None
) -> dict[str, Any]:
    """Describe a difference. The outcomes are those of the two models on its sample's rows."""
    withheld = None
    if difference.estimate is None:
        remedy = "To learn which is better, label the queue of --method disagreement."
        withheld = f"{difference.sample.why_no_draws(outcomes.is_labelled)} {remedy}"
    figures = {
        "disagreements": len(difference.disputed),
        "labelled": len(difference.disputed) - difference.n_unlabelled,
        "better": int(np.sum(outcomes.is_right & other.is_mistake)),
        "worse": int(np.sum(outcomes.is_mistake & other.is_right)),
        "difference": difference.estimate,
        "difference_interval": difference.interval,
        "difference_withheld": withheld,
    }
    if margin:
        figures |= {"margin": margin, "labels_needed": difference.labels_for_margin(margin)}
    return figures


def compare(
    ranker: Ranker, dispute: Dispute, may_be_learnt: np.ndarray | None = None
) -> list[dict[str, Any]]:
    """Return the summary's entry for each second opinion. `may_be_learnt` is a mask of the dispute's rows."""
    task, margin = ranker.task, ranker.inputs.options.margin
    sample = cast(ComparisonSampler, ranker.inputs.sampler).sample
    assert sample is not None, "finding the dispute opens its sample"
    outcomes = task.compare(dispute.by_model, dispute.labels)
    entries = []
    for name, predictions in dispute.by_opinion.items():
        other = task.compare(predictions, dispute.labels)
        difference = Difference(
            sample,
            mistakes=mistake_values(outcomes, may_be_learnt),
            other_mistakes=mistake_values(other),
            disputed=np.flatnonzero(dispute.by_model.differ_from(predictions)),
            n_rows=len(ranker.pool),
            # With a margin, the study stops at a width that was set beforehand, and not at a result.
            quantile=estimate.for_one_look if margin else estimate.for_every_look,
        )
        entries.append({"second_opinion": name} | _figures(difference, outcomes, other, margin))
    return entries


def write_worse_rows(stage: Path, ranker: Ranker, dispute: Dispute) -> None:
    """List the labelled rows that only a second opinion gets right, in the pool's order."""
    task = ranker.task
    is_mistake = task.compare(dispute.by_model, dispute.labels).is_mistake
    lines = []
    for name, predictions in dispute.by_opinion.items():
        worse = np.flatnonzero(is_mistake & task.compare(predictions, dispute.labels).is_right)
        worse = worse[np.argsort(dispute.pool_indexes[worse])]
        ids = ranker.pool.row_names.ids(dispute.pool_indexes[worse]).to_pylist()
        labels = task.describe_labels(dispute.labels[worse])
        predicted = task.describe_predictions(dispute.by_model[worse])
        lines += [(*cells, name) for cells in zip(ids, labels, predicted, strict=True)]
    text.write_csv(stage / _WORSE, ("id", "label", "predicted", "second_opinion"), lines)
