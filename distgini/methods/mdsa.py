"""mdsa (Kim et al., FSE 2020) and mlsa (Kim and Yoo, AST 2021): surprise under each class's Gaussians."""

from collections.abc import Callable
from functools import partial

import numpy as np

from distgini.algorithms import mixtures
from distgini.algorithms.mixtures import Mixture
from distgini.core.types import Arrays, ShardRef, SharedRef, concatenate
from distgini.methods import reference, surprise
from distgini.methods.base import MethodInput
from distgini.methods.reference import Reference
from distgini.methods.surprise import Surprise, by_prediction, unseen_class_notes
from distgini.tasks.single_label import SingleLabel

_COMPONENTS = 2
_MIN_ROWS = 3
_ALL = -1  # stands for a class: all training rows together
Fit = Callable[[np.ndarray], Mixture]  # from (n, d) vectors


def _one_gaussian(vectors: np.ndarray) -> Mixture:
    """Fit one Gaussian to (n, d) vectors, scaled so that −ln density is the squared Mahalanobis distance."""
    covariance = np.atleast_2d(np.cov(vectors.T, bias=True))
    whitening = mixtures.whitening(covariance) * 2**0.5  # which cancels the ½ in the density's exponent
    return Mixture(means=vectors.mean(axis=0)[None], whitenings=whitening[None], offsets=np.zeros(1))


def _fitted(fit: Fit, classes: int, train: Reference) -> Arrays:
    """Fit each class's training rows, and all rows together if a class has too few."""
    features = train.features.astype(np.float64)
    counts = np.bincount(train.labels, minlength=classes)
    groups = {int(label): features[train.labels == label] for label in np.flatnonzero(counts >= _MIN_ROWS)}
    if len(groups) < classes:
        groups[_ALL] = features
    arrays = {}
    for label, vectors in groups.items():
        for name, values in fit(vectors)._asdict().items():
            arrays[f"{label}/{name}"] = values
    return arrays


def _surprise(stored: SharedRef, task: SingleLabel, logits: bool, shard: ShardRef) -> Arrays:
    """Score a shard by −ln Σₖ exp(log-density of component k), under the predicted class's Gaussians."""
    fitted = stored.load()
    values = np.empty(len(shard.load()["outputs"]))
    unseen_classes = []
    for label, rows, features in by_prediction(shard, task, logits):
        if f"{label}/means" not in fitted:
            unseen_classes.append(label)
            label = _ALL
        mixture = Mixture(*(fitted[f"{label}/{name}"] for name in Mixture._fields))
        values[rows] = -np.logaddexp.reduce(mixture.log_densities(features), axis=1)
    return {"surprise": values, "strays": np.array(unseen_classes, int)}


def _measure(name: str, fit: Fit, inputs: MethodInput) -> Surprise:
    fitted = reference.derive(inputs, inputs.training, name, partial(_fitted, fit, inputs.classes))
    measure = partial(_surprise, fitted, inputs.single_label, inputs.logits)
    results = concatenate(inputs.runner.map(measure, inputs.pool.shards))
    return Surprise(results["surprise"], unseen_class_notes(results))


mdsa = surprise.ranked(partial(_measure, "mdsa", _one_gaussian))
mlsa = surprise.ranked(partial(_measure, "mlsa", partial(mixtures.fit, components=_COMPONENTS)))
