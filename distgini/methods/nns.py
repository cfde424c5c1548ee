"""nns (Bao et al., ISSTA 2023): Gini of the output, smoothed by the nearest pool rows' outputs."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.impurity import gini
from distgini.algorithms.neighbours import Index, unit
from distgini.algorithms.outputs import probabilities
from distgini.core.types import FEATURES, Arrays, ShardRef, SharedRef
from distgini.methods import reference
from distgini.methods.base import MethodInput, Scores
from distgini.methods.reference import Reference

_POOL_NEIGHBOURS = 10


def _pool_index(pool: Reference) -> Arrays:
    assert pool.probabilities is not None
    return neighbours.pack(unit(pool.features), pool.approximate) | {
        "p": pool.probabilities,
        "ties": pool.ties,
    }


def pool_index(inputs: MethodInput, column: str = FEATURES) -> SharedRef:
    return reference.derive(
        inputs, inputs.pool, f"pool neighbours in {column}", _pool_index, inputs.approximate, column
    )


def with_ties(inputs: MethodInput) -> Iterator[tuple[ShardRef, np.ndarray]]:
    """Yield each pool shard with its tie keys, which tell a row from its exact copies."""
    return zip(inputs.pool.shards, inputs.pool.split(inputs.pool.ties), strict=True)


def pool_opinion(
    index: SharedRef, features: np.ndarray, ties: np.ndarray, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, classes) mean output of each row's 10 nearest other pool rows by cosine.

    Also return the (n,) mean squared distance to them.
    """
    pool = index.load()
    squared, positions = Index.cached(pool).nearest(unit(features), _POOL_NEIGHBOURS + 1)
    others = (pool["ties"][positions] != ties[:, None]) & np.isfinite(squared)
    others &= np.cumsum(others, axis=1) <= _POOL_NEIGHBOURS
    counts = others.sum(axis=1)
    total = sum(pool["p"][positions[:, j]] * others[:, j, None] for j in range(positions.shape[1]))
    opinion = np.where(counts[:, None] > 0, total / np.maximum(counts, 1)[:, None], p)
    return opinion, np.where(others, squared, 0).sum(axis=1) / np.maximum(counts, 1)


def _nns(index: SharedRef, logits: bool, item: tuple[ShardRef, np.ndarray]) -> Arrays:
    """Score a shard by gini((p + the neighbours' mean p) / 2)."""
    shard = item[0].load()
    p = probabilities(shard["outputs"], logits)
    return {"score": gini((p + pool_opinion(index, shard["features"], item[1], p)[0]) / 2), "then": gini(p)}


def nns(inputs: MethodInput) -> Scores:
    score = partial(_nns, pool_index(inputs), inputs.logits)
    return Scores(inputs.runner.map(score, with_ties(inputs), cost="search"), notes=inputs.search_notes)
