"""A small classifier on embeddings: linear discriminant analysis, which has a closed form."""

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN, Arrays

FOLDS = 4
_SHRINKAGE = 0.3
_SHARPNESS = np.geomspace(0.01, 3, 18)
_MOST_CALIBRATED = 4000


def _fit(vectors: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
    """The kernel, with the bias as its last row. A class without rows is never predicted."""
    counts = np.bincount(labels, minlength=classes)
    means = np.zeros((classes, vectors.shape[1]), np.float32)
    np.add.at(means, labels, vectors)
    means /= np.maximum(counts, 1)[:, None]
    spread = vectors - means[labels]
    covariance = (spread.T @ spread).astype(np.float64) / max(len(vectors), 1)
    covariance += (
        _SHRINKAGE * np.trace(covariance) / len(covariance) + 1e-6 * np.square(means).mean() + 1e-12
    ) * np.eye(len(covariance))
    kernel = np.linalg.solve(covariance, means.T)
    return np.vstack([kernel, np.where(counts > 0, -np.einsum("ij,ji->i", means, kernel) / 2, -1e30)])


def _logits(kernels: np.ndarray, vectors: np.ndarray, folds: np.ndarray) -> np.ndarray:
    logits = np.empty((len(vectors), kernels.shape[2]))
    for fold, kernel in enumerate(kernels):
        logits[folds == fold] = vectors[folds == fold] @ kernel[:-1] + kernel[-1]
    return logits


def fit(vectors: np.ndarray, labels: np.ndarray, folds: np.ndarray, classes: int) -> Arrays:
    """A classifier for each fold, made from the other folds, so that no row is judged by its own label.

    It is made as sure as it is right on those rows.
    """
    vectors, folds, labels = (one[labels != UNKNOWN] for one in (vectors.astype(np.float32), folds, labels))
    kernels = np.stack(
        [_fit(vectors[folds != fold], labels[folds != fold], classes) for fold in range(FOLDS)]
    )
    logits = _logits(kernels, vectors[:_MOST_CALIBRATED], folds[:_MOST_CALIBRATED])
    accuracy = np.mean(logits.argmax(axis=1) == labels[:_MOST_CALIBRATED])
    gaps = [abs(probabilities(logits * one, logits=True).max(axis=1).mean() - accuracy) for one in _SHARPNESS]
    return {"kernels": kernels * _SHARPNESS[np.argmin(gaps)]}


def predict(fitted: Arrays, vectors: np.ndarray, folds: np.ndarray) -> np.ndarray:
    return probabilities(_logits(fitted["kernels"], vectors, folds), logits=True)
