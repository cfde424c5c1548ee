"""Gaussians, and mixtures of them by expectation-maximisation."""

import numpy as np

from distgini.algorithms.outputs import probabilities

_RIDGE = 1e-6
_ROUNDS = 100
_TOLERANCE = 1e-3


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Rows times this have Mahalanobis distances for their lengths.

    Directions without variance are dropped.
    """
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > max(variances.max(), 1e-300) * 1e-10
    return directions * np.where(kept, 1 / np.sqrt(np.where(kept, variances, 1)), 0)


def k_means(vectors: np.ndarray, count: int, rounds: int = 20) -> np.ndarray:
    """Each row's cluster. It starts as k-means++ does, with a fixed seed."""
    random, lengths = np.random.default_rng(0), np.square(vectors).sum(axis=1)

    def squared(centres: np.ndarray) -> np.ndarray:
        return np.maximum(lengths[:, None] - 2 * vectors @ centres.T + np.square(centres).sum(axis=1), 0)

    centres = vectors[:1]
    while len(centres) < count and (nearest := squared(centres).min(axis=1).astype(np.float64)).sum() > 0:
        centres = np.r_[centres, vectors[[random.choice(len(vectors), p=nearest / nearest.sum())]]]
    for _ in range(rounds):
        clusters = np.unique(squared(centres).argmin(axis=1), return_inverse=True)[1]
        centres = np.array([vectors[clusters == one].mean(axis=0) for one in range(clusters.max() + 1)])
    return clusters


def log_densities(
    means: np.ndarray, whitenings: np.ndarray, offsets: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """(rows, components), with each component's share included."""
    distances = [
        np.square((vectors - mean) @ matrix).sum(axis=1)
        for mean, matrix in zip(means, whitenings, strict=True)
    ]
    return offsets - np.array(distances).T / 2


def fit(vectors: np.ndarray, components: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three arguments of `log_densities`."""
    clusters, before = k_means(vectors, components), -np.inf
    shares, width = np.eye(clusters.max() + 1)[clusters], vectors.shape[1]
    for _ in range(_ROUNDS):
        sizes = shares.sum(axis=0) + 1e-12
        means = shares.T @ vectors / sizes[:, None]
        covariances = [
            (own * (vectors - mean).T) @ (vectors - mean) / size
            for own, mean, size in zip(shares.T, means, sizes, strict=True)
        ]
        variances, directions = np.linalg.eigh(covariances)
        variances = np.maximum(variances, 0) + _RIDGE
        offsets = (
            np.log(sizes / len(vectors)) - (width * np.log(2 * np.pi) + np.log(variances).sum(axis=1)) / 2
        )
        mixture = means, directions / np.sqrt(variances)[:, None], offsets
        densities = log_densities(*mixture, vectors)
        shares = probabilities(densities, logits=True)
        likelihood = np.logaddexp.reduce(densities, axis=1).mean()
        if abs(likelihood - before) < _TOLERANCE:
            break
        before = likelihood
    return mixture
