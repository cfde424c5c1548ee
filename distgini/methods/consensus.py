"""consensus: how much the output, its views, the row's neighbours and other models doubt the predicted class.

A confident mistake has no doubt of its own, but it seldom survives a shift of one pixel, sits among
neighbours that agree with it, and fools another model too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms import neighbours, weighing
from distgini.algorithms.logistic import log_odds
from distgini.algorithms.outputs import probabilities
from distgini.core.types import (
    EMBEDDINGS,
    FEATURES,
    UNKNOWN,
    VIEWS,
    Arrays,
    Cost,
    ShardRef,
    SharedRef,
    joined,
)
from distgini.methods import datis, embedder, nns, reference, uncertainty
from distgini.methods.base import MethodInput, Scores, per_shard
from distgini.methods.signals import SIGNAL, VIEW, Signals, doubt_of, evidence_of, standardised

OUTPUT, POOL, TRAINING = "output", "pool neighbours", "training neighbours"
CLASSIFIER, EMBEDDED = "embedder's classifier", "embedder's neighbours"
_WEIGHTS = {OUTPUT: 0.1, POOL: 0.15, TRAINING: 0.2}  # the views share a weight of up to 1
_OUTPUT_WITHOUT_VIEWS = 1.0
_DISSENT = "dissent of "
_OF_SEVEN_VIEWS = [2, 4, 6]  # shards of earlier releases hold seven
_LABELS_PER_CLASS = 5  # for a classifier of their own
_REMEDIES = {
    VIEWS: "a model that takes images",
    POOL: "the model's features and FAISS (the `cpu` or `gpu` extra)",
    TRAINING: "those and training rows",
}


@dataclass(frozen=True)
class _Measure:
    """Every signal's doubt for one shard.

    Those from outside the model also say where they would choose otherwise.
    """

    logits: bool
    opinions: Sequence[str] = ()
    pool: SharedRef | None = None
    train: SharedRef | None = None
    embedded: SharedRef | None = None
    classifier: SharedRef | None = None

    def __call__(self, item: tuple[ShardRef, np.ndarray]) -> Arrays:
        shard, ties = item[0].load(), item[1]
        p = probabilities(shard["outputs"], self.logits)
        predicted = p.argmax(axis=1).astype(np.int32)
        inside = {OUTPUT: p}
        sizes = []
        if (views := shard.get(VIEWS)) is not None:
            inside[VIEWS] = probabilities(
                views[:, _OF_SEVEN_VIEWS] if views.shape[1] == 7 else views, self.logits
            )
        if self.pool:
            inside[POOL], distance = nns.pool_opinion(self.pool, shard[FEATURES], ties, p)
            sizes += [np.square(shard[FEATURES], dtype=np.float64).sum(axis=1), distance]
        if self.train:
            inside[TRAINING], distance = datis.train_opinion(self.train, shard[FEATURES], p.shape[1])
            sizes.append(distance)
        outside = {name: shard[name] for name in self.opinions}
        if self.classifier:
            outside[CLASSIFIER] = embedder.opinion(self.classifier, shard, ties)
        if self.embedded:
            outside[EMBEDDED] = nns.pool_opinion(self.embedded, shard[EMBEDDINGS], ties, p)[0]
        found = {name: doubt_of(opinion, predicted) for name, opinion in (inside | outside).items()}
        found |= {_DISSENT + name: opinion.argmax(axis=1) != predicted for name, opinion in outside.items()}
        return found | {
            "predicted": predicted,
            "sizes": np.array(sizes, np.float32).reshape(len(sizes), len(p)).T,
        }


def _has_embedder(inputs: MethodInput) -> bool:
    return EMBEDDINGS in inputs.columns and not embedder.are_the_models_features(inputs)


def _has_training_embeddings(inputs: MethodInput) -> bool:
    return inputs.train is not None and EMBEDDINGS in inputs.train.shards[0].load()


def _measured(inputs: MethodInput) -> Arrays:
    """It does not depend on --labels and is stored, so that the next round of labelling searches nothing."""
    measure = _Measure(inputs.logits, inputs.opinions)
    searches = neighbours.available()
    embeds = inputs.shared(_has_embedder)
    first = inputs.pool.shards[0].load() if embeds and FEATURES in inputs.columns else None
    if (
        searches
        and FEATURES in inputs.columns
        and not (first and np.array_equal(first[FEATURES], first[EMBEDDINGS]))
    ):
        has_train = inputs.train and FEATURES in inputs.train.shards[0].load()
        measure = replace(
            measure,
            pool=nns.pool_index(inputs),
            train=datis.train_index(inputs, inputs.approximate) if has_train else None,
        )
    if embeds:
        rows, labels = (
            (inputs.training, inputs.training.labels)
            if _has_training_embeddings(inputs)
            else (inputs.pool, None)
        )
        measure = replace(
            measure,
            classifier=embedder.classifier(inputs, rows, labels),
            embedded=nns.pool_index(inputs, EMBEDDINGS) if searches else None,
        )
    cost: Cost = "search" if measure.pool or measure.embedded else "light"
    sets = [
        reference.identity(inputs, rows, inputs.approximate) for rows in (inputs.pool, inputs.train) if rows
    ]
    return inputs.runner.derive(
        f"doubts {searches} {sets}",
        lambda: joined(inputs.runner.map(measure, nns.with_ties(inputs), cost)),
        here=True,
    ).load()


def tie_order(inputs: MethodInput) -> np.ndarray:
    return np.argsort(inputs.pool.ties)


def signals_of(inputs: MethodInput) -> Signals:
    rows = inputs.shared(tie_order)
    doubts = {name: values[rows] for name, values in _measured(inputs).items()}
    predicted, own = doubts.pop("predicted"), doubts[OUTPUT]
    columns = [(size, SIGNAL) for size in np.log(doubts.pop("sizes") + 1e-6).T]
    dissents = {
        name.removeprefix(_DISSENT): doubts.pop(name) for name in list(doubts) if name.startswith(_DISSENT)
    }
    weights = {name: _WEIGHTS.get(name, 0.0) for name in doubts if name not in dissents}
    for name in weights.keys() & {POOL, TRAINING}:
        weights[name] *= weighing.of_neighbours(doubts[name], own)
    if (each_view := doubts.get(VIEWS)) is None:
        weights[OUTPUT] = _OUTPUT_WITHOUT_VIEWS
    else:
        trust, odds = weighing.of_views(each_view, own), log_odds(each_view)
        doubts[VIEWS] = np.einsum("ij,j->i", each_view, trust / trust.sum())
        weights[VIEWS] = trust.mean()
        columns += [(odds.mean(axis=1), SIGNAL), *((view - log_odds(own), VIEW) for view in odds.T)]
    columns += [(log_odds(doubts[name]), SIGNAL) for name in weights]
    weights = {name: weight / sum(weights.values()) for name, weight in weights.items()}
    inside = np.average([doubts[name] for name in weights], axis=0, weights=list(weights.values()))
    for name, dissent in dissents.items():
        if weighing.is_copy(doubts[name], own):
            weights[name] = 0.0
            continue
        weights[name] = weighing.of_opinion(doubts[name], dissent, own, inside)
        # Labels may redeem an opinion, but one that looks useless needs more of them.
        columns.append((log_odds(doubts[name]), SIGNAL * float(np.clip(5 * weights[name] ** 0.5, 0.1, 1))))
    shares = {name: float(weight / sum(weights.values())) for name, weight in weights.items()}
    doubt = np.average([doubts[name] for name in shares], axis=0, weights=list(shares.values()))
    return Signals(predicted, doubt, evidence_of(doubt, columns), shares)


def with_labels(inputs: MethodInput, labels: np.ndarray) -> Signals:
    """Where there are no training rows, the embedder's classifier is fitted again to the labels so far."""
    signals = inputs.shared(signals_of)
    if (
        np.sum(labels != UNKNOWN) < _LABELS_PER_CLASS * inputs.classes
        or not inputs.shared(_has_embedder)
        or _has_training_embeddings(inputs)
    ):
        return signals
    measure = _Measure(
        inputs.logits,
        classifier=embedder.classifier(inputs, inputs.pool, inputs.pool.labels, only_labelled=True),
    )
    doubt = joined(inputs.runner.map(measure, nns.with_ties(inputs), "light"))[CLASSIFIER][
        inputs.shared(tie_order)
    ]
    return replace(signals, evidence=np.c_[signals.evidence, standardised(log_odds(doubt), VIEW)])


def scores_of(inputs: MethodInput, signals: Signals, **columns: np.ndarray) -> Scores:
    """From columns in tie order, with a note on what was used and what it counted for."""
    note = f"Used: {', '.join(signals.weights)}."
    if len(signals.weights) > 1:
        note += f" They count for {', '.join(f'{share:.0%}' for share in signals.weights.values())}."
    if unused := [
        f"{name} need {remedy}" for name, remedy in _REMEDIES.items() if name not in signals.weights
    ]:
        note += f" Not used: {'; '.join(unused)}."
    searched = inputs.search_notes if signals.weights.keys() & {POOL, EMBEDDED} else []
    back = np.argsort(inputs.shared(tie_order))
    shards = per_shard(inputs.pool, **{name: values[back] for name, values in columns.items()})
    return Scores(
        shards,
        notes=[note, *searched],
        details={"signals": list(signals.weights), "weights": signals.weights},
    )


def consensus(inputs: MethodInput) -> Scores:
    signals = inputs.shared(signals_of)
    scores = scores_of(inputs, signals, score=signals.doubt)
    if len(signals.weights) == 1:  # with the output as its only signal, this is DeepGini
        scores.shards = uncertainty.deepgini(inputs).shards
    return scores
