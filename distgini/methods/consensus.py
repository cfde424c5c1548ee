"""consensus: how much the output, its views and the row's neighbours together doubt the predicted class.

A signal's doubt is the probability that it gives to all other classes. A confident mistake has none of
its own, but it seldom survives a shift of one pixel, or sits among neighbours that agree with it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.outputs import probabilities
from distgini.core.types import VIEWS, Arrays, Cost, ShardRef, SharedRef, joined
from distgini.methods import datis, nns, reference, uncertainty
from distgini.methods.base import MethodInput, Scores, per_shard

OUTPUT, POOL, TRAINING = "output", "pool neighbours", "training neighbours"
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


def _shard_signals(
    pool: SharedRef | None, train: SharedRef | None, logits: bool, item: tuple[ShardRef, np.ndarray]
) -> Arrays:
    shard, ties = item[0].load(), item[1]
    p = probabilities(shard["outputs"], logits)
    predicted = p.argmax(axis=1).astype(np.int32)
    signals = {"predicted": predicted, OUTPUT: _doubt(p, predicted)}
    if "views" in shard:
        signals[VIEWS] = _doubt(probabilities(shard["views"], logits), predicted)
    sizes = [np.square(shard["features"], dtype=np.float64).sum(axis=1)] if pool else []
    if pool:
        opinion, distance = nns.pool_opinion(pool, shard["features"], ties, p)
        signals[POOL], sizes = _doubt(opinion, predicted), [*sizes, distance]
    if train:
        opinion, distance = datis.train_opinion(train, shard["features"], p.shape[1])
        signals[TRAINING], sizes = _doubt(opinion, predicted), [*sizes, distance]
    return signals | {"sizes": np.array(sizes, np.float32).reshape(len(sizes), len(p)).T}


@dataclass(frozen=True)
class Signals:
    """Per row, in tie order, so that no sum depends on the order of the files."""

    rows: np.ndarray  # their places in shard order
    predicted: np.ndarray
    doubts: Arrays  # by signal, with the views as one
    each_view: np.ndarray  # (rows, views)
    sizes: np.ndarray  # (rows, up to 3): the squared length of the features, and distances to neighbours
    doubt: np.ndarray  # of all together

    def in_shard_order(self, values: np.ndarray) -> np.ndarray:
        placed = np.empty_like(values)
        placed[self.rows] = values
        return placed

    def scores(self, inputs: MethodInput, **columns: np.ndarray) -> Scores:
        """With a note on what was and was not used."""
        note = f"Used: {', '.join(self.doubts)}."
        if unused := [
            f"{name} need {remedy}" for name, remedy in _REMEDIES.items() if name not in self.doubts
        ]:
            note += f" Not used: {'; '.join(unused)}."
        placed = {name: self.in_shard_order(values) for name, values in columns.items()}
        return Scores(per_shard(inputs.pool, **placed), notes=[note], details={"signals": list(self.doubts)})


def _stored_signals(inputs: MethodInput) -> Arrays:
    """It does not depend on --labels and is stored, so that the next round of labelling searches nothing."""
    searches = "features" in inputs.columns and neighbours.available()
    pool = nns.pool_index(inputs) if searches else None
    train = datis.train_index(inputs, inputs.approximate) if searches and inputs.train else None
    measure = partial(_shard_signals, pool, train, inputs.logits)
    cost: Cost = "search" if searches else "light"
    sets = [inputs.pool, *([inputs.training] if train else [])]
    return inputs.runner.derive(
        f"signals {searches} {[reference.identity(inputs, rows, inputs.approximate) for rows in sets]}",
        lambda: joined(inputs.runner.map(measure, nns.with_ties(inputs), cost)),
        here=True,
    ).load()


def signals_of(inputs: MethodInput) -> Signals:
    rows = np.argsort(inputs.pool.ties)
    doubts = {name: values[rows] for name, values in _stored_signals(inputs).items()}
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
    return Signals(rows, predicted, doubts, each_view, sizes, doubt)


def consensus(inputs: MethodInput) -> Scores:
    signals = inputs.shared(signals_of)
    scores = signals.scores(inputs, score=signals.doubt)
    if len(signals.doubts) == 1:  # with the output as its only signal, this is DeepGini
        scores.shards = uncertainty.deepgini(inputs).shards
    return scores
