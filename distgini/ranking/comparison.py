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


def write_comparison(stage: Path, ranker: Ranker) -> list[dict[str, Any]] | None:
    """List the rows that only a second opinion gets right. Return the summary's entry for each opinion."""
    pool, labels, inputs = ranker.pool, ranker.labels, ranker.inputs
    if not pool.opinions:
        return None
    disputed = inputs.shared(committee.disputed_rows)
    sample = cast(PoolSampler, inputs.sampler).samples["comparison"]
    rows = pool.pool_indexes[disputed.rows]
    known = np.full(len(rows), UNKNOWN)
    for classes in (labels.truth, labels.collected):
        if classes is not None:
            known = np.where(classes[rows] == UNKNOWN, known, classes[rows])
    class_names = labels.classes.titles
    predicted = disputed.votes[:, 0]
    entries, lines = [], []
    for name, other_predicted in zip(pool.opinions, disputed.votes[:, 1:].T, strict=True):
        title = name.removeprefix("second opinion ")
        figures = estimate_difference(sample, known, predicted, other_predicted, len(pool))
        entries.append({"second_opinion": title} | figures)
        worse = np.flatnonzero((predicted != other_predicted) & (known == other_predicted))
        worse = worse[np.argsort(rows[worse])]
        for row_id, index in zip(pool.row_names.ids(rows[worse]).to_pylist(), worse, strict=True):
            lines.append((row_id, class_names[known[index]], class_names[predicted[index]], title))
    text.write_csv(stage / _WORSE, ("id", "label", "predicted", "second_opinion"), lines)
    return entries
