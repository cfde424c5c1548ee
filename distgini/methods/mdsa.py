"""mdsa (Kim et al., FSE 2020) and mlsa (Kim and Yoo, AST 2021): surprise under each class's Gaussians."""

from collections.abc import Callable
from functools import partial

import numpy as np

from distgini.algorithms import mixtures
from distgini.core.types import Arrays, ShardRef, SharedRef, concatenate
from distgini.methods import reference, surprise
from distgini.methods.base import MethodInput
from distgini.methods.reference import Reference
from distgini.methods.surprise import Surprise, by_prediction, unseen_class_notes

_COMPONENTS = 2
_MIN_ROWS = 3
_ALL = -1  # stands for a class: all training rows together
_PARTS = ("means", "whitenings", "offsets")
Fit = Callable[[np.ndarray], tuple[np.ndarray, ...]]


def _one_gaussian(vectors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit one Gaussian to (n, d) vectors, scaled so that −ln density is the squared Mahalanobis distance."""
    covariance = np.atleast_2d(np.cov(vectors.T, bias=True))
    return vectors.mean(axis=0)[None], mixtures.whitening(covariance)[None] * 2**0.5, np.zeros(1)


def _fitted(fit: Fit, classes: int, train: Reference) -> Arrays:
    """Fit each class's training rows, and all rows together if a class has too few."""
    features = train.features.astype(np.float64)
    counts = np.bincount(train.labels, minlength=classes)
    groups = {int(label): features[train.labels == label] for label in np.flatnonzero(counts >= _MIN_ROWS)}
    if len(groups) < classes:
        groups[_ALL] = features
    return {
        f"{label}/{name}": part
        for label, rows in groups.items()
        for name, part in zip(_PARTS, fit(rows), strict=True)
    }


def _surprise(stored: SharedRef, logits: bool, shard: ShardRef) -> Arrays:
    """Score a shard by −ln Σₖ exp(log-density of component k), under the predicted class's Gaussians."""
    fitted = stored.load()
    values = np.empty(len(shard.load()["outputs"]))
    unseen_classes = []
    for label, rows, features in by_prediction(shard, logits):
        if f"{label}/means" not in fitted:
            unseen_classes.append(label)
            label = _ALL
        means, whitenings, offsets = (fitted[f"{label}/{name}"] for name in _PARTS)
        values[rows] = -np.logaddexp.reduce(
            mixtures.log_densities(means, whitenings, offsets, features), axis=1
        )
    return {"surprise": values, "strays": np.array(unseen_classes, int)}


def _measure(name: str, fit: Fit, inputs: MethodInput) -> Surprise:
    fitted = reference.derive(inputs, inputs.training, name, partial(_fitted, fit, inputs.classes))
    results = concatenate(inputs.runner.map(partial(_surprise, fitted, inputs.logits), inputs.pool.shards))
    return results["surprise"], unseen_class_notes(results)


mdsa = surprise.ranked(partial(_measure, "mdsa", _one_gaussian))
mlsa = surprise.ranked(partial(_measure, "mlsa", partial(mixtures.fit, components=_COMPONENTS)))
