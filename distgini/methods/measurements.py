"""Measuring the signals of `consensus` on the pool, before they are weighed.

A signal is an opinion on a row's class, and its errors are the probability that it gives to all classes but
the predicted one. The model's own signals are its output, its outputs for slightly changed views of the row,
and the row's neighbours in its features. Outside signals come from second opinions and from an embedder.

A *view* is an image shifted, blurred or mirrored. A *second opinion* is another classifier, and the
*embedder* is a pretrained encoder. Rows are measured a shard (a slice of the pool) at a time. Their `ties`
are hashes of their ids, by which a row is told from its own entry in an index.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.class_model import Candidates, candidates_of
from distgini.algorithms.outputs import probabilities
from distgini.core.types import EMBEDDINGS, FEATURES, VIEWS, Arrays, Cost, ShardRef, SharedRef, concatenate
from distgini.methods import datis, embedder, nns, reference
from distgini.methods.base import MethodInput
from distgini.methods.signals import error_probability_of
from distgini.tasks.single_label import SingleLabel

# The signals' names, which users see and under which their arrays are cached.
OUTPUT = "output"
POOL = "pool neighbours"
TRAINING = "training neighbours"
CLASSIFIER = "embedder's classifier"
EMBEDDED = "embedder's neighbours"
_DISAGREES = "disagrees: "  # followed by the name of an outside signal


@dataclass(frozen=True)
class OutsideOpinion:
    """What a second opinion or the embedder says of n rows, as (n,) arrays."""

    errors: np.ndarray
    disagrees: np.ndarray  # whether it predicts another class than the model


@dataclass(frozen=True)
class Measurements:
    """All that was measured on n rows. A signal whose inputs are missing is None, or absent."""

    predicted: np.ndarray  # (n,) classes
    model_errors: np.ndarray  # (n,) by the model's output
    view_errors: np.ndarray | None  # (n, views)
    neighbour_errors: dict[str, np.ndarray]  # (n,) under POOL and under TRAINING
    outside: dict[str, OutsideOpinion]
    sizes: np.ndarray  # (n, 0 to 3) squared length of the features, and squared distances to neighbours
    candidates: Candidates

    @classmethod
    def from_arrays(cls, arrays: Arrays, rows: np.ndarray) -> Self:
        """Take the given rows of the arrays that `measure_pool` returns."""
        outside_names = [name.removeprefix(_DISAGREES) for name in arrays if name.startswith(_DISAGREES)]
        outside = {
            name: OutsideOpinion(errors=arrays[name][rows], disagrees=arrays[_DISAGREES + name][rows])
            for name in outside_names
        }
        return cls(
            predicted=arrays["predicted"][rows],
            model_errors=arrays[OUTPUT][rows],
            view_errors=arrays[VIEWS][rows] if VIEWS in arrays else None,
            neighbour_errors={name: arrays[name][rows] for name in (POOL, TRAINING) if name in arrays},
            outside=outside,
            sizes=arrays["sizes"][rows],
            candidates=Candidates(arrays["candidates"][rows], arrays["candidate logits"][rows]),
        )


@dataclass(frozen=True)
class ShardMeasurer:
    """Measures one shard, given with its tie keys, and returns the arrays that `Measurements` reads."""

    task: SingleLabel
    logits: bool
    opinions: Sequence[str] = ()  # the columns that hold second opinions
    pool_index: SharedRef | None = None
    train_index: SharedRef | None = None
    embedding_index: SharedRef | None = None
    classifier: SharedRef | None = None  # on the embeddings

    def _own_opinions(self, shard: Arrays, ties: np.ndarray, p: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """Return the class probabilities by each of the model's own signals, and the rows' sizes."""
        opinions = {OUTPUT: p}
        sizes = []
        if VIEWS in shard:
            opinions[VIEWS] = probabilities(shard[VIEWS], self.logits)
        if self.pool_index:
            opinions[POOL], distance = nns.pool_opinion(self.pool_index, shard[FEATURES], ties, p)
            squared_length = np.square(shard[FEATURES], dtype=np.float64).sum(axis=1)
            sizes += [squared_length, distance]
        if self.train_index:
            opinions[TRAINING], distance = datis.train_opinion(self.train_index, shard[FEATURES], p.shape[1])
            sizes.append(distance)
        return opinions, np.array(sizes, np.float32).reshape(len(sizes), len(p)).T

    def _outside_opinions(self, shard: Arrays, ties: np.ndarray, p: np.ndarray) -> Arrays:
        """Return the class probabilities by each second opinion and by the embedder."""
        opinions = {name: shard[name] for name in self.opinions}
        if self.classifier:
            opinions[CLASSIFIER] = embedder.opinion(self.classifier, shard, ties)
        if self.embedding_index:
            opinions[EMBEDDED], _ = nns.pool_opinion(self.embedding_index, shard[EMBEDDINGS], ties, p)
        return opinions

    def __call__(self, item: tuple[ShardRef, np.ndarray]) -> Arrays:
        stored, ties = item
        shard = stored.load()
        p = probabilities(shard["outputs"], self.logits)
        predicted = self.task.predicted_classes(shard, self.logits, p).astype(np.int32)
        own_opinions, sizes = self._own_opinions(shard, ties, p)
        outside_opinions = self._outside_opinions(shard, ties, p)

        arrays = {}
        for name, opinion in (own_opinions | outside_opinions).items():
            arrays[name] = error_probability_of(opinion, predicted)
        for name, opinion in outside_opinions.items():
            votes = self.task.predicted_by_opinion(shard | {name: opinion}, name)
            arrays[_DISAGREES + name] = votes != predicted
        second_opinions = [shard[name] for name in self.opinions]
        candidates = candidates_of([p, *second_opinions], predicted)
        return arrays | {
            "predicted": predicted,
            "candidates": candidates.classes,
            "candidate logits": candidates.logits,
            "sizes": sizes,
        }


def has_embedder(inputs: MethodInput) -> bool:
    """Return whether the pool has embeddings from another encoder than the model itself."""
    return EMBEDDINGS in inputs.columns and not embedder.are_the_models_features(inputs)


def training_rows_have(inputs: MethodInput, column: str) -> bool:
    """Return whether there are training rows, and they hold this column."""
    return bool(inputs.train) and column in inputs.training.shards[0].load()


def _has_model_features(inputs: MethodInput) -> bool:
    """Return whether the pool has features, and they are not just an embedder's vectors standing in."""
    if FEATURES not in inputs.columns:
        return False
    if not inputs.shared(has_embedder):
        return True
    first_shard = inputs.pool.shards[0].load()
    return not np.array_equal(first_shard[FEATURES], first_shard[EMBEDDINGS])


def _embedders_classifier(inputs: MethodInput) -> SharedRef:
    """Fit a classifier to the training rows' embeddings, or else to the pool's and their predictions."""
    if training_rows_have(inputs, EMBEDDINGS):
        return embedder.classifier(inputs, inputs.training, inputs.training.labels)
    return embedder.classifier(inputs, inputs.pool, labels=None)


def _build_measurer(inputs: MethodInput, can_search: bool) -> ShardMeasurer:
    """Build the indexes and the classifier of every signal that the inputs allow."""
    measurer = ShardMeasurer(inputs.single_label, inputs.logits, inputs.opinions)
    if can_search and _has_model_features(inputs):
        measurer = replace(measurer, pool_index=nns.pool_index(inputs))
        if training_rows_have(inputs, FEATURES):
            measurer = replace(measurer, train_index=datis.train_index(inputs, inputs.approximate))
    if inputs.shared(has_embedder):
        measurer = replace(measurer, classifier=_embedders_classifier(inputs))
        if can_search:
            measurer = replace(measurer, embedding_index=nns.pool_index(inputs, EMBEDDINGS))
    return measurer


def measure_pool(inputs: MethodInput) -> Arrays:
    """Measure every signal, in shard order. That needs no labels of the pool, so later rounds reuse it."""
    can_search = neighbours.available()
    measurer = _build_measurer(inputs, can_search)
    cost: Cost = "search" if measurer.pool_index or measurer.embedding_index else "light"

    def measure_shards() -> Arrays:
        return concatenate(inputs.runner.map(measurer, nns.with_ties(inputs), cost))

    row_sets = [rows for rows in (inputs.pool, inputs.train) if rows]
    identities = [reference.identity(inputs, rows, inputs.approximate) for rows in row_sets]
    key = f"signals {can_search} {identities}"
    if inputs.task.rule:
        key += f" {inputs.task.rule}"
    return inputs.runner.derive(key, measure_shards, here=True).load()


def measure_by_labels(inputs: MethodInput) -> np.ndarray:
    """Return the (n,) errors, in shard order, by a classifier fitted to the labelled rows' embeddings."""
    classifier = embedder.classifier(inputs, inputs.pool, inputs.pool.labels, only_labelled=True)
    measurer = ShardMeasurer(inputs.single_label, inputs.logits, classifier=classifier)
    arrays = concatenate(inputs.runner.map(measurer, nns.with_ties(inputs), "light"))
    return arrays[CLASSIFIER]
