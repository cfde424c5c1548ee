"""consensus: how much the output, its views and the row's neighbours together doubt the predicted class.

A witness's doubt is the probability that it gives to all other classes. A confident mistake has none of
its own, but it seldom survives a shift of one pixel, or sits among neighbours that agree with it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distgini.methods import neighbours, reference, support, uncertainty
from distgini.methods.evidence import Arrays, Evidence, Scores, Stored, joined, per_shard
from distgini.methods.outputs import probabilities

OUTPUT, VIEWS, POOL, TRAINING = "output", "views", "pool neighbours", "training neighbours"
_WEIGHTS = {OUTPUT: 0.1, POOL: 0.15, TRAINING: 0.2}  # the views share a weight of up to 1
_OUTPUT_WITHOUT_VIEWS = 1.0
_TOLERATED = 0.05  # a view that doubts the model's surer rows this much counts half
_REMEDIES = {
    VIEWS: "a model that takes images",
    POOL: "features and FAISS (the `cpu` or `gpu` extra)",
    TRAINING: "features, FAISS and --train",
}


def _doubt(opinion: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Summed over the other classes, since 1 − p would round every confident row to 0."""
    others = opinion.copy()
    others[np.arange(len(others)), ..., predicted] = 0
    return others.sum(axis=-1).astype(np.float32)


def _hear(pool: Stored | None, train: Stored | None, logits: bool, item: tuple[Stored, np.ndarray]) -> Arrays:
    shard, ties = item[0].load(), item[1]
    p = probabilities(shard["outputs"], logits)
    predicted = p.argmax(axis=1).astype(np.int32)
    heard = {"predicted": predicted, OUTPUT: _doubt(p, predicted)}
    if "views" in shard:
        heard[VIEWS] = _doubt(probabilities(shard["views"], logits), predicted)
    sizes = [np.square(shard["features"], dtype=np.float64).sum(axis=1)] if pool else []
    if pool:
        opinion, distance = support.pool_opinion(pool, shard["features"], ties, p)
        heard[POOL], sizes = _doubt(opinion, predicted), [*sizes, distance]
    if train:
        opinion, distance = support.train_opinion(train, shard["features"], p.shape[1])
        heard[TRAINING], sizes = _doubt(opinion, predicted), [*sizes, distance]
    return heard | {"sizes": np.array(sizes, np.float32).reshape(len(sizes), len(p)).T}


@dataclass(frozen=True)
class Hearing:
    """Per row, in tie order, so that no sum depends on the order of the files."""

    rows: np.ndarray  # their places in shard order
    predicted: np.ndarray
    doubts: Arrays  # by witness, with the views as one
    each_view: np.ndarray  # (rows, views)
    sizes: np.ndarray  # (rows, up to 3): the squared length of the features, and distances to neighbours
    doubt: np.ndarray  # of all together

    def in_shard_order(self, values: np.ndarray) -> np.ndarray:
        placed = np.empty_like(values)
        placed[self.rows] = values
        return placed

    def scores(self, evidence: Evidence, **columns: np.ndarray) -> Scores:
        """With a note on what was and was not heard."""
        note = f"Used: {', '.join(self.doubts)}."
        if unheard := [
            f"{name} need {remedy}" for name, remedy in _REMEDIES.items() if name not in self.doubts
        ]:
            note += f" Not used: {'; '.join(unheard)}."
        placed = {name: self.in_shard_order(values) for name, values in columns.items()}
        return Scores(
            per_shard(evidence.pool, **placed), notes=[note], details={"signals": list(self.doubts)}
        )


def _testimony(evidence: Evidence) -> Arrays:
    """It does not depend on --labels and is stored, so that the next round of labelling searches nothing."""
    searches = "features" in evidence.columns and neighbours.available()
    pool = support.pool_index(evidence) if searches else None
    train = support.train_index(evidence) if searches and evidence.train else None
    hear, cost = partial(_hear, pool, train, evidence.logits), "search" if searches else "light"
    sets = [evidence.pool, *([evidence.training] if train else [])]
    return evidence.runner.derive(
        f"testimony {searches} {[reference.identity(evidence, rows) for rows in sets]}",
        lambda: joined(evidence.runner.map(hear, support.with_ties(evidence), cost)),
        here=True,
    ).load()


def hearing(evidence: Evidence) -> Hearing:
    rows = np.argsort(evidence.pool.ties)
    doubts = {name: values[rows] for name, values in _testimony(evidence).items()}
    predicted, sizes = doubts.pop("predicted"), doubts.pop("sizes")
    each_view, weights = doubts.get(VIEWS, np.empty((len(rows), 0))), dict(_WEIGHTS)
    if VIEWS in doubts:
        # The model is right on most of its surer half, so a view that doubts those rows misleads.
        surer = doubts[OUTPUT] <= np.median(doubts[OUTPUT])
        trust = 1 / (1 + each_view[surer].mean(axis=0, dtype=np.float64) / _TOLERATED)
        doubts[VIEWS], weights[VIEWS] = np.einsum("ij,j->i", each_view, trust / trust.sum()), trust.mean()
    else:
        weights[OUTPUT] = _OUTPUT_WITHOUT_VIEWS
    doubt = np.average(list(doubts.values()), axis=0, weights=[weights[name] for name in doubts])
    return Hearing(rows, predicted, doubts, each_view, sizes, doubt)


def consensus(evidence: Evidence) -> Scores:
    heard = evidence.shared(hearing)
    scores = heard.scores(evidence, score=heard.doubt)
    if len(heard.doubts) == 1:  # with the output as its only witness, this is DeepGini
        scores.shards = uncertainty.by(uncertainty.gini, evidence).shards
    return scores
