"""consensus: the mean error probability by the output, its views, the row's neighbours and other models.

The output of a confident mistake looks fine. But such a mistake seldom survives a shift of one pixel, sits
among neighbours that agree with it, and fools another model too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms import neighbours, weighing
from distgini.algorithms.class_model import Candidates, candidates_of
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
    concatenate,
)
from distgini.methods import datis, embedder, nns, reference, uncertainty
from distgini.methods.base import MethodInput, Scores, per_shard
from distgini.methods.signals import (
    SIGNAL_PRIOR,
    VIEW_PRIOR,
    Signals,
    error_probability_of,
    regression_features,
    standardised,
)
from distgini.tasks.single_label import SingleLabel

OUTPUT, POOL, TRAINING = "output", "pool neighbours", "training neighbours"
CLASSIFIER, EMBEDDED = "embedder's classifier", "embedder's neighbours"
# The weights were chosen on the pools of the four tuning models in benchmarks/quality.py.
_WEIGHTS = {OUTPUT: 0.1, POOL: 0.15, TRAINING: 0.2}  # the views share a weight of up to 1
_OUTPUT_WITHOUT_VIEWS = 1.0
_DISAGREES = "disagrees: "
_LABELS_PER_CLASS = 5  # for a classifier of their own
_REMEDIES = {
    VIEWS: "a model that takes images",
    POOL: "the model's features and FAISS (the `cpu` or `gpu` extra)",
    TRAINING: "those and training rows",
}


@dataclass(frozen=True)
class _SignalMeasurer:
    """Computes each signal's error probability for one shard.

    Signals from outside the model also give a mask of the rows for which they predict another class.
    """

    task: SingleLabel
    logits: bool
    opinions: Sequence[str] = ()
    pool: SharedRef | None = None
    train: SharedRef | None = None
    embedded: SharedRef | None = None
    classifier: SharedRef | None = None

    def __call__(self, item: tuple[ShardRef, np.ndarray]) -> Arrays:
        shard, ties = item[0].load(), item[1]
        p = probabilities(shard["outputs"], self.logits)
        predicted = self.task.decide(p).astype(np.int32)
        inside = {OUTPUT: p}
        sizes = []
        if (views := shard.get(VIEWS)) is not None:
            inside[VIEWS] = probabilities(views, self.logits)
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
        signals = {
            name: error_probability_of(opinion, predicted) for name, opinion in (inside | outside).items()
        }
        signals |= {
            _DISAGREES + name: self.task.decide(opinion) != predicted for name, opinion in outside.items()
        }
        candidates = candidates_of([p, *(shard[name] for name in self.opinions)], predicted)
        return signals | {
            "predicted": predicted,
            "candidates": candidates.classes,
            "candidate logits": candidates.logits,
            "sizes": np.array(sizes, np.float32).reshape(len(sizes), len(p)).T,
        }


def _has_embedder(inputs: MethodInput) -> bool:
    return EMBEDDINGS in inputs.columns and not embedder.are_the_models_features(inputs)


def _has_training_embeddings(inputs: MethodInput) -> bool:
    return inputs.train is not None and EMBEDDINGS in inputs.train.shards[0].load()


def _measure_signals(inputs: MethodInput) -> Arrays:
    """Measure every signal on the pool. This does not depend on labels, so later rounds reuse it."""
    measure = _SignalMeasurer(inputs.single_label, inputs.logits, inputs.opinions)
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
        f"signals {searches} {sets}",
        lambda: concatenate(inputs.runner.map(measure, nns.with_ties(inputs), cost)),
        here=True,
    ).load()


def tie_order(inputs: MethodInput) -> np.ndarray:
    """Return the indexes that sort the pool's rows from shard order into tie order."""
    return np.argsort(inputs.pool.ties)


def compute_signals(inputs: MethodInput) -> Signals:
    """Weigh the signals by `algorithms.weighing`, and combine them as Σ weight · signal / Σ weight."""
    rows = inputs.shared(tie_order)
    errors = {name: values[rows] for name, values in _measure_signals(inputs).items()}
    predicted, model_error = errors.pop("predicted"), errors[OUTPUT]
    candidates = Candidates(errors.pop("candidates"), errors.pop("candidate logits"))
    columns = [(size, SIGNAL_PRIOR) for size in np.log(errors.pop("sizes") + 1e-6).T]
    disagreements = {
        name.removeprefix(_DISAGREES): errors.pop(name)
        for name in list(errors)
        if name.startswith(_DISAGREES)
    }
    weights = {name: _WEIGHTS.get(name, 0.0) for name in errors if name not in disagreements}
    for name in weights.keys() & {POOL, TRAINING}:
        weights[name] *= weighing.neighbour_weight(errors[name], model_error)
    if (view_errors := errors.get(VIEWS)) is None:
        weights[OUTPUT] = _OUTPUT_WITHOUT_VIEWS
    else:
        reliability, view_logits = weighing.view_weights(view_errors, model_error), log_odds(view_errors)
        errors[VIEWS] = np.einsum("ij,j->i", view_errors, reliability / reliability.sum())
        weights[VIEWS] = reliability.mean()
        columns += [
            (view_logits.mean(axis=1), SIGNAL_PRIOR),
            *((view - log_odds(model_error), VIEW_PRIOR) for view in view_logits.T),
        ]
    columns += [(log_odds(errors[name]), SIGNAL_PRIOR) for name in weights]
    weights = {name: weight / sum(weights.values()) for name, weight in weights.items()}
    inside = np.average([errors[name] for name in weights], axis=0, weights=list(weights.values()))
    for name, disagrees in disagreements.items():
        if weighing.is_copy(errors[name], model_error):
            weights[name] = 0.0
            continue
        weights[name] = weighing.opinion_weight(errors[name], disagrees, model_error, inside)
        # Labels may redeem an opinion, but one that looks useless needs more of them.
        columns.append(
            (log_odds(errors[name]), SIGNAL_PRIOR * float(np.clip(5 * weights[name] ** 0.5, 0.1, 1)))
        )
    shares = {name: float(weight / sum(weights.values())) for name, weight in weights.items()}
    error_probability = np.average([errors[name] for name in shares], axis=0, weights=list(shares.values()))
    opinion_shares = [shares[name] for name in inputs.opinions]
    return Signals(
        inputs.task.predictions({"predicted": predicted, "confidence": 1 - model_error}),
        error_probability,
        regression_features(error_probability, columns),
        shares,
        candidates,
        classifier_weights=np.array([1 - sum(opinion_shares), *opinion_shares]),
    )


def with_labels(inputs: MethodInput, labels: np.ndarray) -> Signals:
    """Return the signals. Without training rows, add the embedder's classifier fitted to the labels."""
    signals = inputs.shared(compute_signals)
    if (
        np.sum(labels != UNKNOWN) < _LABELS_PER_CLASS * inputs.classes
        or not inputs.shared(_has_embedder)
        or _has_training_embeddings(inputs)
    ):
        return signals
    measure = _SignalMeasurer(
        inputs.single_label,
        inputs.logits,
        classifier=embedder.classifier(inputs, inputs.pool, inputs.pool.labels, only_labelled=True),
    )
    error_probability = concatenate(inputs.runner.map(measure, nns.with_ties(inputs), "light"))[CLASSIFIER][
        inputs.shared(tie_order)
    ]
    return replace(
        signals, evidence=np.c_[signals.evidence, standardised(log_odds(error_probability), VIEW_PRIOR)]
    )


def scores_with_notes(inputs: MethodInput, signals: Signals, **columns: np.ndarray) -> Scores:
    """Turn columns in tie order into `Scores`, with a note on the signals used and their weights."""
    note = f"Used: {', '.join(signals.weights)}."
    if len(signals.weights) > 1:
        note += f" They count for {', '.join(f'{share:.0%}' for share in signals.weights.values())}."
    if unused := [
        f"{name} need {remedy}" for name, remedy in _REMEDIES.items() if name not in signals.weights
    ]:
        note += f" Not used: {'; '.join(unused)}."
    searched = inputs.search_notes if signals.weights.keys() & {POOL, EMBEDDED} else []
    shard_order = np.argsort(inputs.shared(tie_order))
    shards = per_shard(inputs.pool, **{name: values[shard_order] for name, values in columns.items()})
    return Scores(
        shards,
        notes=[note, *searched],
        details={"signals": list(signals.weights), "weights": signals.weights},
    )


def consensus(inputs: MethodInput) -> Scores:
    signals = inputs.shared(compute_signals)
    scores = scores_with_notes(inputs, signals, score=signals.error_probability)
    if len(signals.weights) == 1:  # with the output as its only signal, this is DeepGini
        scores.shards = uncertainty.deepgini(inputs).shards
    return scores
