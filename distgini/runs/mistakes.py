"""A pool's labelled mistakes in groups, for the report and for the labelling server."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distgini.algorithms import groups
from distgini.algorithms.groups import Group
from distgini.algorithms.outputs import probabilities
from distgini.algorithms.projection import narrowed
from distgini.core.types import EMBEDDINGS, FEATURES, UNKNOWN, Arrays, Runner, ShardRef, concatenate
from distgini.inference.columns import Part

MAX_CANDIDATES = 30_000  # rows among which lookalikes are sought
_MAX_MISTAKES = 3000


def _vectors_and_predictions(are_logits: bool, shard: ShardRef) -> Arrays:
    """Represent each row by its features or, without any, by its centred log-probabilities."""
    arrays = shard.load()
    p = probabilities(arrays["outputs"], are_logits)
    vectors = arrays.get(FEATURES, arrays.get(EMBEDDINGS))
    if vectors is None:
        vectors = np.log(p + 1e-12) - np.log(p + 1e-12).mean(axis=1, keepdims=True)
    return {"vectors": narrowed(vectors), "predicted": p.argmax(axis=1)}


def _evenly_spaced(values: np.ndarray, limit: int) -> np.ndarray:
    return values[:: -(-max(len(values), 1) // limit)]


def group_mistakes(
    parts: Sequence[Part],
    *,
    are_logits: bool,
    mistakes: np.ndarray,
    labels: np.ndarray,
    candidates: np.ndarray,
    runner: Runner,
) -> list[Group]:
    """Group the `mistakes`, whose true classes are `labels`, and find lookalikes among the `candidates`.

    Rows are given and returned as pool indexes.
    """
    mistakes = _evenly_spaced(mistakes, _MAX_MISTAKES)
    labels = _evenly_spaced(labels, _MAX_MISTAKES)
    if len(mistakes) < 2:
        return []
    wanted = np.union1d(mistakes, _evenly_spaced(candidates, MAX_CANDIDATES))
    selected = []
    for part in parts:
        start, stop = np.searchsorted(wanted, [part.pool_indexes[0], part.pool_indexes[-1] + 1])
        if (mask := np.isin(part.rows, wanted[start:stop])).any():
            selected.append(part.only(mask))
    shards = [part.shard for part in selected]
    arrays = concatenate(runner.map(partial(_vectors_and_predictions, are_logits), shards, cost="light"))
    rows = np.concatenate([part.rows for part in selected])
    label_by_row = dict(zip(mistakes.tolist(), labels.tolist(), strict=True))
    known = np.array([label_by_row.get(row, UNKNOWN) for row in rows.tolist()])
    return [
        replace(group, mistakes=rows[group.mistakes], lookalikes=rows[group.lookalikes])
        for group in groups.find_groups(arrays["vectors"], arrays["predicted"], known, known == UNKNOWN)
    ]
