"""nns (Bao et al., ISSTA 2023): Gini of the output, smoothed by the nearest pool rows' outputs."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.neighbours import Index, unit
from distgini.algorithms.outputs import probabilities
from distgini.core.types import FEATURES, Arrays, ShardRef, SharedRef
from distgini.methods import reference
from distgini.methods.base import MethodInput, Scores
from distgini.methods.reference import Reference
from distgini.tasks.single_label import SingleLabel

_POOL_NEIGHBOURS = 10


def _pool_index(pool: Reference) -> Arrays:
    assert pool.probabilities is not None
    index = neighbours.pack(unit(pool.features), pool.approximate)
    return index | {"p": pool.probabilities, "ties": pool.ties}


def pool_index(inputs: MethodInput, column: str = FEATURES) -> SharedRef:
    """Return the index of the pool's unit vectors in `column`, with the rows' probabilities and id hashes."""
    name = f"pool neighbours in {column}"
    return reference.derive(inputs, inputs.pool, name, _pool_index, inputs.approximate, column)


def with_ties(inputs: MethodInput) -> Iterator[tuple[ShardRef, np.ndarray]]:
    """Yield each shard (slice of rows) with its ids' hashes, which tell a row from its exact copies."""
    return zip(inputs.pool.shards, inputs.pool.split(inputs.pool.ties), strict=True)


def pool_opinion(
    index: SharedRef, features: np.ndarray, ties: np.ndarray, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, classes) mean output of each row's 10 nearest other pool rows by cosine.

    Also return the (n,) mean squared distance to them.
    """
    pool = index.load()
    squared, positions = Index.cached(pool).nearest(unit(features), _POOL_NEIGHBOURS + 1)

    # A row is not its own neighbour, and an approximate search may find too few.
    is_neighbour = (pool["ties"][positions] != ties[:, None]) & np.isfinite(squared)
    is_neighbour &= np.cumsum(is_neighbour, axis=1) <= _POOL_NEIGHBOURS
    counts = is_neighbour.sum(axis=1)
    divisors = np.maximum(counts, 1)

    # Summing one neighbour at a time avoids an (n, neighbours, classes) array.
    total = sum(pool["p"][positions[:, j]] * is_neighbour[:, j, None] for j in range(positions.shape[1]))
    opinion = np.where(counts[:, None] > 0, total / divisors[:, None], p)  # a lone row keeps its own output
    mean_distance = np.where(is_neighbour, squared, 0).sum(axis=1) / divisors
    return opinion, mean_distance


def _nns(index: SharedRef, task: SingleLabel, logits: bool, item: tuple[ShardRef, np.ndarray]) -> Arrays:
    """Score a shard by gini((p + the neighbours' mean p) / 2). `then` orders equal scores."""
    stored, ties = item
    shard = stored.load()
    p = probabilities(shard["outputs"], logits)
    neighbours_p, _ = pool_opinion(index, shard["features"], ties, p)
    predicted = task.predicted_classes(shard, logits, p)
    return {"score": task.doubt((p + neighbours_p) / 2, predicted), "then": task.doubt(p, predicted)}


def nns(inputs: MethodInput) -> Scores:
    score = partial(_nns, pool_index(inputs), inputs.single_label, inputs.logits)
    return Scores(inputs.runner.map(score, with_ties(inputs), cost="search"), notes=inputs.search_notes)
