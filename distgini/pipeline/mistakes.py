"""A pool's labelled mistakes in groups, for the report and for the labelling server."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distgini.algorithms import groups
from distgini.algorithms.groups import Group
from distgini.algorithms.outputs import probabilities
from distgini.core.types import EMBEDDINGS, FEATURES, UNKNOWN, Arrays, Runner, ShardRef, joined
from distgini.pipeline.columns import Part

MOST_ROWS = 30_000  # among which lookalikes are sought
_MOST_MISTAKES = 3000
_WIDTH = 64


def _describe(logits: bool, shard: ShardRef) -> Arrays:
    """A row's place is given by its features or, without any, by its outputs."""
    arrays = shard.load()
    p = probabilities(arrays["outputs"], logits)
    vectors = arrays.get(FEATURES, arrays.get(EMBEDDINGS))
    if vectors is None:
        vectors = np.log(p + 1e-12) - np.log(p + 1e-12).mean(axis=1, keepdims=True)
    if vectors.shape[1] > _WIDTH:  # a random projection keeps distances nearly
        vectors = vectors @ np.random.default_rng(0).standard_normal((vectors.shape[1], _WIDTH), np.float32)
    return {"vectors": vectors.astype(np.float32), "predicted": p.argmax(axis=1)}


def _spread(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: -(-max(len(rows), 1) // most)]


def grouped(
    parts: Sequence[Part],
    logits: bool,
    wrong: np.ndarray,
    labels: np.ndarray,
    others: np.ndarray,
    runner: Runner,
) -> list[Group]:
    """By row number: the mistakes with their labels, and the unlabelled rows that may look like them."""
    wrong = _spread(wrong, _MOST_MISTAKES)
    labels = _spread(labels, _MOST_MISTAKES)
    others = _spread(others, MOST_ROWS)
    if len(wrong) < 2:
        return []
    wanted, some = np.union1d(wrong, others), []
    for part in parts:
        inside = wanted[
            np.searchsorted(wanted, part.numbers[0]) : np.searchsorted(wanted, part.numbers[-1], "right")
        ]
        if (mask := np.isin(part.rows, inside)).any():
            some.append(part.only(mask))
    found = joined(runner.map(partial(_describe, logits), [part.shard for part in some], cost="light"))
    rows = np.concatenate([part.rows for part in some])
    by_row = dict(zip(wrong.tolist(), labels.tolist(), strict=True))
    known = np.array([by_row.get(row, UNKNOWN) for row in rows.tolist()])
    return [
        replace(one, mistakes=rows[one.mistakes], lookalikes=rows[one.lookalikes])
        for one in groups.find(found["vectors"], found["predicted"], known, known == UNKNOWN)
    ]
