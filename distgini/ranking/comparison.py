"""Comparing the model with each second opinion. Only the rows on which they disagree can tell them apart.

A *second opinion* is another classifier of the same pool. The difference in accuracy is estimated from a
random sample of the disputed rows. A *pool index* is a row's position among all inputs.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from distgini.core import text
from distgini.labels.estimates import estimate_difference
from distgini.labels.known import labels_and_truth
from distgini.methods import committee
from distgini.ranking.method_input import PoolSampler
from distgini.ranking.ranker import Ranker
from distgini.tasks.base import Predictions

_WORSE = "worse.csv"


@dataclass(frozen=True)
class _Dispute:
    """The m rows on which any second opinion differs from the model."""

    pool_indexes: np.ndarray
    labels: np.ndarray  # collected, or else true
    by_model: Predictions
    by_opinion: dict[str, Predictions]  # under the name that the user gave


def _dispute(ranker: Ranker) -> _Dispute:
    disputed = ranker.inputs.shared(committee.disputed_rows)
    rows = ranker.pool.pool_indexes[disputed.rows]
    collected, truth = ranker.labels.collected, ranker.labels.truth
    labels = labels_and_truth(
        None if collected is None else collected[rows], None if truth is None else truth[rows], len(rows)
    )
    by_model, *by_opinions = disputed.predictions
    names = [column.removeprefix("second opinion ") for column in ranker.pool.opinions]
    return _Dispute(rows, labels, by_model, dict(zip(names, by_opinions, strict=True)))


def compare(ranker: Ranker) -> list[dict[str, Any]]:
    """Return the summary's entry for each second opinion."""
    task, dispute = ranker.task, _dispute(ranker)
    sample = cast(PoolSampler, ranker.inputs.sampler).samples["comparison"]
    outcomes = task.compare(dispute.by_model, dispute.labels)
    entries = []
    for name, predictions in dispute.by_opinion.items():
        figures = estimate_difference(
            sample,
            outcomes,
            other_outcomes=task.compare(predictions, dispute.labels),
            differs=dispute.by_model.differ_from(predictions),
            n_rows=len(ranker.pool),
            margin=ranker.inputs.options.margin,
        )
        entries.append({"second_opinion": name} | figures)
    return entries


def write_worse_rows(stage: Path, ranker: Ranker) -> None:
    """List the labelled rows that only a second opinion gets right, in the pool's order."""
    task, dispute = ranker.task, _dispute(ranker)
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
