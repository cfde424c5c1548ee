"""Bayesian logistic regression."""

import numpy as np


def sigmoid(odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -odds))


def log_odds(doubt: np.ndarray) -> np.ndarray:
    doubt = doubt.astype(np.float64).clip(1e-12, 1 - 1e-6)
    return (np.log(doubt) - np.log1p(-doubt)).astype(np.float32)


def posterior(design: np.ndarray, offset: np.ndarray, wrong: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest weights under a standard normal prior, by Newton's method, and Laplace's log evidence."""

    def loss(weights: np.ndarray) -> float:
        return float(
            np.logaddexp(0, (1 - 2 * wrong) * (offset + design @ weights)).sum() + weights @ weights / 2
        )

    weights = np.zeros(design.shape[1])
    for _ in range(100):
        chance = sigmoid(offset + design @ weights)
        curvature = (design.T * (chance * (1 - chance))) @ design + np.eye(len(weights))
        step = np.linalg.solve(curvature, design.T @ (chance - wrong) + weights)
        while loss(weights - step) > loss(weights) and np.abs(step).max() > 1e-6:
            step /= 2
        weights -= step
        if np.abs(step).max() < 1e-5:
            break
    return weights, -loss(weights) - np.linalg.slogdet(curvature)[1] / 2
