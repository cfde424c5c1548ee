"""A small classifier on embeddings: scikit-learn's linear discriminant, cross-fitted and calibrated."""

import warnings

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN, Arrays

FOLDS = 4
# Chosen on CIFAR-10 with DINOv2 and SST-2 with MiniLM, in benchmarks/quality.py.
_SHRINKAGE = 0.3 / 1.3
_INVERSE_TEMPERATURES = np.geomspace(0.01, 3, 18) * (1 - _SHRINKAGE)
_MAX_CALIBRATION_ROWS = 4000
_NEVER = -1e30  # the logit of a class that has no rows


def _fit_discriminant(vectors: np.ndarray, labels: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the (d + 1, classes) kernel of the discriminant with equal priors. Its last row is the bias."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    present = np.unique(labels)
    kernel = np.zeros((vectors.shape[1] + 1, n_classes))
    kernel[-1] = _NEVER
    kernel[-1, present] = 0
    if 1 < len(present) < len(labels):
        with warnings.catch_warnings(action="ignore"):  # of a class with one row
            fitted = LinearDiscriminantAnalysis("lsqr", _SHRINKAGE).fit(vectors.astype(np.float64), labels)
        weights = np.vstack([fitted.coef_.T, fitted.intercept_])
        # For two classes, scikit-learn gives only the second one's logit, relative to the first.
        fitted_classes = present[1:] if len(present) == 2 else present
        kernel[:, fitted_classes] = weights
        kernel[-1, present] -= np.log(fitted.priors_)  # which makes the priors equal
    return kernel


def _logits(kernels: np.ndarray, vectors: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Return the (n, classes) logits of (n, d) vectors, each by the kernel of its own fold."""
    logits = np.empty((len(vectors), kernels.shape[2]))
    for fold, kernel in enumerate(kernels):
        logits[folds == fold] = vectors[folds == fold] @ kernel[:-1] + kernel[-1]
    return logits


def fit(vectors: np.ndarray, labels: np.ndarray, folds: np.ndarray, n_classes: int) -> Arrays:
    """Fit one classifier per fold to the other folds, so that no row is judged by its own label.

    `vectors` is (n, d), and `labels` and `folds` are (n,). The logits are scaled so that the mean confidence
    on held-out rows equals the accuracy on them.
    """
    known = labels != UNKNOWN
    vectors, labels, folds = vectors[known], labels[known], folds[known]
    fold_kernels = []
    for fold in range(FOLDS):
        in_other_fold = folds != fold
        fold_kernels.append(_fit_discriminant(vectors[in_other_fold], labels[in_other_fold], n_classes))
    kernels = np.stack(fold_kernels)

    logits = _logits(kernels, vectors[:_MAX_CALIBRATION_ROWS], folds[:_MAX_CALIBRATION_ROWS])
    # This is the accuracy of the probe itself, whose prediction is always its likeliest class.
    accuracy = np.mean(logits.argmax(axis=1) == labels[:_MAX_CALIBRATION_ROWS])
    gaps = [
        abs(probabilities(logits * scale, logits=True).max(axis=1).mean() - accuracy)
        for scale in _INVERSE_TEMPERATURES
    ]
    return {"kernels": kernels * _INVERSE_TEMPERATURES[np.argmin(gaps)]}


def predict(fitted: Arrays, vectors: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Return (n, classes) probabilities, each row's from the classifier that has not seen its fold."""
    return probabilities(_logits(fitted["kernels"], vectors, folds), logits=True)
