"""Comparing the model with each second opinion. Only the rows on which they disagree can tell them apart."""

from pathlib import Path
from typing import Any, cast

import numpy as np

from distgini.core import text
from distgini.core.types import UNKNOWN
from distgini.labels.estimates import estimate_difference
from distgini.methods import committee
from distgini.ranking.method_input import PoolSampler
from distgini.ranking.ranker import Ranker

_WORSE = "worse.csv"


def _disputed(ranker: Ranker) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pool indexes of the rows on which models disagree, their known classes, and the votes."""
    disputed = ranker.inputs.shared(committee.disputed_rows)
    rows = ranker.pool.pool_indexes[disputed.rows]
    known = np.full(len(rows), UNKNOWN)
    for classes in (ranker.labels.truth, ranker.labels.collected):
        if classes is not None:
            known = np.where(classes[rows] == UNKNOWN, known, classes[rows])
    return rows, known, disputed.votes


def compare(ranker: Ranker) -> list[dict[str, Any]]:
    """Return the summary's entry for each second opinion."""
    _, known, votes = _disputed(ranker)
    sample = cast(PoolSampler, ranker.inputs.sampler).samples["comparison"]
    margin = ranker.inputs.options.margin
    return [
        {"second_opinion": name.removeprefix("second opinion ")}
        | estimate_difference(sample, known, votes[:, 0], other_predicted, len(ranker.pool), margin)
        for name, other_predicted in zip(ranker.pool.opinions, votes[:, 1:].T, strict=True)
    ]


def write_comparison(stage: Path, ranker: Ranker) -> list[dict[str, Any]] | None:
    """List the rows that only a second opinion gets right, and return what `compare` does."""
    if not ranker.pool.opinions:
        return None
    entries = compare(ranker)
    rows, known, votes = _disputed(ranker)
    class_names, predicted, lines = ranker.labels.classes.titles, votes[:, 0], []
    for entry, other_predicted in zip(entries, votes[:, 1:].T, strict=True):
        worse = np.flatnonzero((predicted != other_predicted) & (known == other_predicted))
        worse = worse[np.argsort(rows[worse])]
        for row_id, index in zip(ranker.pool.row_names.ids(rows[worse]).to_pylist(), worse, strict=True):
            lines.append(
                (row_id, class_names[known[index]], class_names[predicted[index]], entry["second_opinion"])
            )
    text.write_csv(stage / _WORSE, ("id", "label", "predicted", "second_opinion"), lines)
    return entries
