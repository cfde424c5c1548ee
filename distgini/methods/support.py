"""NNS, DATIS and FAST: published methods that check the output against the features."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from distgini.methods import neighbours, reference
from distgini.methods.evidence import Arrays, Evidence, Scores, Stored
from distgini.methods.neighbours import Index, unit
from distgini.methods.outputs import probabilities
from distgini.methods.uncertainty import gini

_POOL_NEIGHBOURS = 10
_TRAIN_NEIGHBOURS = 100
_TEMPERATURE = 0.1
_SURE = 0.9
_PRUNED_SHARE = 0.05


def _pool_index(
    features: np.ndarray, p: np.ndarray | None, _labels: np.ndarray, ties: np.ndarray, approximate: bool
) -> Arrays:
    assert p is not None
    return neighbours.pack(unit(features), approximate) | {"p": p, "ties": ties}


def _train_index(
    features: np.ndarray, _p: np.ndarray | None, labels: np.ndarray, _ties: np.ndarray, approximate: bool
) -> Arrays:
    return neighbours.pack(unit(features), approximate) | {"labels": labels}


def pool_index(evidence: Evidence) -> Stored:
    return reference.derive(evidence, evidence.pool, "pool neighbours", _pool_index)


def train_index(evidence: Evidence) -> Stored:
    return reference.derive(evidence, evidence.training, "training neighbours", _train_index)


def with_ties(evidence: Evidence) -> Iterator[tuple[Stored, np.ndarray]]:
    """Each pool shard with its tie keys, which tell a row from its exact copies."""
    return zip(evidence.pool.shards, evidence.pool.split(evidence.pool.ties), strict=True)


def pool_opinion(
    index: Stored, features: np.ndarray, ties: np.ndarray, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean output of each row's nearest other pool rows, and the mean squared distance to them."""
    pool = index.load()
    squared, positions = Index.of(pool).nearest(unit(features), _POOL_NEIGHBOURS + 1)
    others = (pool["ties"][positions] != ties[:, None]) & np.isfinite(squared)
    others &= np.cumsum(others, axis=1) <= _POOL_NEIGHBOURS
    counts = others.sum(axis=1)
    total = sum(pool["p"][positions[:, j]] * others[:, j, None] for j in range(positions.shape[1]))
    opinion = np.where(counts[:, None] > 0, total / np.maximum(counts, 1)[:, None], p)
    return opinion, np.where(others, squared, 0).sum(axis=1) / np.maximum(counts, 1)


def train_opinion(index: Stored, features: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each class's share of the weight of the nearest training rows, and the nearest's squared distance."""
    train = index.load()
    squared, positions = Index.of(train).nearest(unit(features), _TRAIN_NEIGHBOURS)
    weights = np.exp(-squared / _TEMPERATURE)
    cells = np.arange(len(features))[:, None] * classes + train["labels"][positions]
    votes = np.bincount(cells.ravel(), weights.ravel(), len(features) * classes).reshape(-1, classes)
    return votes / votes.sum(axis=1, keepdims=True), squared[:, 0]


def _nns(index: Stored, logits: bool, item: tuple[Stored, np.ndarray]) -> Arrays:
    shard = item[0].load()
    p = probabilities(shard["outputs"], logits)
    return {"score": gini((p + pool_opinion(index, shard["features"], item[1], p)[0]) / 2), "then": gini(p)}


def nns(evidence: Evidence) -> Scores:
    """Bao et al., ISSTA 2023: Gini of the output, smoothed by the nearest pool rows' outputs."""
    score = partial(_nns, pool_index(evidence), evidence.logits)
    return Scores(evidence.runner.map(score, with_ties(evidence), cost="search"))


def _datis(index: Stored, logits: bool, stored: Stored) -> Arrays:
    shard = stored.load()
    p = probabilities(shard["outputs"], logits)
    votes = train_opinion(index, shard["features"], p.shape[1])[0]
    predicted = np.arange(len(p)), p.argmax(axis=1)
    support = votes[predicted]
    votes[predicted] = 0
    return {"score": votes.max(axis=1) / (support + 1e-15), "then": gini(p)}


def datis(evidence: Evidence) -> Scores:
    """Li et al., ISSTA 2024, first stage: how strongly the nearest training rows back another class."""
    score = partial(_datis, train_index(evidence), evidence.logits)
    return Scores(evidence.runner.map(score, evidence.pool.shards, cost="search"))


def _masks(
    stored_head: Stored,
    features: np.ndarray,
    p: np.ndarray | None,
    labels: np.ndarray,
    _ties: np.ndarray,
    _: bool,
) -> Arrays:
    """Per class, which features to keep: all but those whose removal lowers its probability least."""
    head = stored_head.load()
    kernel = head["kernel"].astype(np.float64)
    logits = features @ kernel + head["bias"]
    p = probabilities(logits, logits=True)
    sure = (p.argmax(axis=1) == labels) & (p.max(axis=1) > _SURE)
    keep = np.ones((p.shape[1], len(kernel)), bool)
    for label in np.unique(labels[sure]):
        rows = sure & (labels == label)
        own, own_logits = features[rows], logits[rows]
        left = [
            probabilities(own_logits - np.outer(own[:, j], kernel[j]), logits=True)[:, label].mean()
            for j in range(len(kernel))
        ]
        keep[label, np.argsort(-np.array(left), kind="stable")[: int(_PRUNED_SHARE * len(kernel))]] = False
    return {"keep": keep}


def _fast(masks: Stored, stored_head: Stored, logits: bool, stored: Stored) -> Arrays:
    shard, head = stored.load(), stored_head.load()
    p = probabilities(shard["outputs"], logits)
    pruned = shard["features"] * masks.load()["keep"][p.argmax(axis=1)]
    again = np.einsum("ij,jk->ik", pruned, head["kernel"], dtype=np.float64) + head["bias"]
    return {"score": gini(probabilities(again, logits=True)), "then": gini(p)}


def fast(evidence: Evidence) -> Scores:
    """Chen et al., ASE 2024: Gini of the output without the predicted class's least useful features."""
    assert evidence.head is not None
    masks = reference.derive(evidence, evidence.training, "fast", partial(_masks, evidence.head))
    score = partial(_fast, masks, evidence.head, evidence.logits)
    return Scores(evidence.runner.map(score, evidence.pool.shards))
