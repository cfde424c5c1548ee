"""consensus: the mean error probability by the output, its views, the row's neighbours and other models.

The output of a confident mistake looks fine. But such a mistake seldom survives a shift of one pixel, sits
among neighbours that agree with it, and fools another model too. `measurements` measures those signals,
`signal_weights` weighs them, and this module combines them.

*Views* are slightly altered copies of an image, and the *embedder* is a pretrained encoder beside the model.
Arrays are stored in *shard order*, that of the files. They are combined in *tie order*, that of the seeded
hashes of the rows' ids, so that no sum depends on how the files are ordered.
"""

from dataclasses import replace

import numpy as np

from distgini.algorithms.logistic import log_odds
from distgini.core.types import EMBEDDINGS, UNKNOWN, VIEWS
from distgini.methods import measurements, multi_label_signals, region_signals, signal_weights, uncertainty
from distgini.methods.base import MethodInput, Scores, per_shard
from distgini.methods.measurements import EMBEDDED, POOL, TRAINING, Measurements
from distgini.methods.signals import VIEW_PRIOR, Signals, regression_features, standardised
from distgini.tasks.multi_label import MultiLabel
from distgini.tasks.regions import RegionTask

_LABELS_PER_CLASS = 5  # from this many on, a classifier is fitted to the labelled rows' embeddings
# What a signal needs, for the note that says why it was not used.
_REMEDIES = {
    VIEWS: "a model that takes images",
    POOL: "the model's features and FAISS (the `cpu` or `gpu` extra)",
    TRAINING: "those and training rows",
}


def tie_order(inputs: MethodInput) -> np.ndarray:
    """Return the indexes that sort the pool's rows from shard order into the order of their tie keys."""
    return np.argsort(inputs.pool.ties)


def compute_signals(inputs: MethodInput) -> Signals:
    """Measure the signals, weigh them, and combine them into one error probability a row, in tie order."""
    if isinstance(inputs.task, MultiLabel):
        return multi_label_signals.compute(inputs, inputs.task, inputs.shared(tie_order))
    if isinstance(inputs.task, RegionTask):
        return region_signals.compute(inputs, inputs.task, inputs.shared(tie_order))
    measured = Measurements.from_arrays(measurements.measure_pool(inputs), inputs.shared(tie_order))
    signals = signal_weights.weigh(measured)
    error_probability = signal_weights.weighted_mean(signals)

    features = signal_weights.features_to_learn_from(measured, signals)
    shares = {name: float(signal.weight) for name, signal in signals.items()}
    opinion_shares = [shares[name] for name in inputs.opinions]
    confidence = 1 - measured.model_errors
    return Signals(
        predictions=inputs.task.predictions({"predicted": measured.predicted, "confidence": confidence}),
        error_probability=error_probability,
        evidence=regression_features(error_probability, features),
        weights=shares,
        candidates=measured.candidates,
        classifier_weights=np.array([1 - sum(opinion_shares), *opinion_shares]),
    )


def with_labels(inputs: MethodInput, labels: np.ndarray) -> Signals:
    """Return the signals. Without training rows, add the embedder's classifier fitted to the labels."""
    signals = inputs.shared(compute_signals)
    if not inputs.task.has_one_class_a_row or np.sum(labels != UNKNOWN) < _LABELS_PER_CLASS * inputs.classes:
        return signals
    if not inputs.shared(measurements.has_embedder) or measurements.training_rows_have(inputs, EMBEDDINGS):
        return signals
    errors = measurements.measure_by_labels(inputs)[inputs.shared(tie_order)]
    new_feature = standardised(log_odds(errors), VIEW_PRIOR)
    return replace(signals, evidence=np.c_[signals.evidence, new_feature])


def _describe_weights(weights: dict[str, float]) -> str:
    """Say which signals were used, what each counts for, and what the others would need."""
    note = f"Used: {', '.join(weights)}."
    if len(weights) > 1:
        shares = ", ".join(f"{share:.0%}" for share in weights.values())
        note += f" They count for {shares}."
    unused = [f"{name} need {remedy}" for name, remedy in _REMEDIES.items() if name not in weights]
    if unused:
        note += f" Not used: {'; '.join(unused)}."
    return note


def scores_with_notes(inputs: MethodInput, signals: Signals, **columns: np.ndarray) -> Scores:
    """Turn columns in tie order into `Scores`, with a note on the signals used and their weights."""
    notes = [_describe_weights(signals.weights)] if inputs.task.has_one_class_a_row else []
    if POOL in signals.weights or EMBEDDED in signals.weights:
        notes += inputs.search_notes
    shard_order = np.argsort(inputs.shared(tie_order))
    shards = per_shard(inputs.pool, **{name: values[shard_order] for name, values in columns.items()})
    return Scores(shards, notes=notes, details={"signals": list(signals.weights), "weights": signals.weights})


def consensus(inputs: MethodInput) -> Scores:
    """Score each row by the signals' combined probability that it is a mistake."""
    signals = inputs.shared(compute_signals)
    scores = scores_with_notes(inputs, signals, score=signals.error_probability)
    if len(signals.weights) == 1:  # with the output as its only signal, this is DeepGini
        scores.shards = uncertainty.deepgini(inputs).shards
    return scores
