"""Bayesian logistic regression."""

import numpy as np


def sigmoid(logits: np.ndarray) -> np.ndarray:
    """Return 1 / (1 + exp(−logits))."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-logits))


def log_odds(probability: np.ndarray) -> np.ndarray:
    """Return ln(p / (1 − p)) as float32, with p clipped so that the result is finite."""
    probability = probability.astype(np.float64).clip(1e-12, 1 - 1e-6)
    return (np.log(probability) - np.log1p(-probability)).astype(np.float32)


def posterior(
    design: np.ndarray, offset: np.ndarray, wrong: np.ndarray, counts: np.ndarray | int = 1
) -> tuple[np.ndarray, float]:
    """Fit P(wrong) = sigmoid(offset + design · w) under the prior w ~ N(0, I), by Newton's method.

    `design` is (n, d), and `offset` and `wrong` are (n,). Return the (d,) most probable weights, and the
    Laplace approximation of the log evidence, −loss − ½·ln det(Hessian) (Bishop, 2006, section 4.4).
    `counts` says how many rows each line stands for.
    """

    def loss(weights: np.ndarray) -> float:
        logits = offset + design @ weights
        losses = counts * np.logaddexp(0, (1 - 2 * wrong) * logits)  # −ln P(what was observed)
        return float(losses.sum() + weights @ weights / 2)

    weights = np.zeros(design.shape[1])
    for _ in range(100):
        probability = sigmoid(offset + design @ weights)
        hessian = (design.T * (counts * probability * (1 - probability))) @ design + np.eye(len(weights))
        gradient = design.T @ (counts * (probability - wrong)) + weights
        step = np.linalg.solve(hessian, gradient)
        # Newton's step can overshoot, so it is halved until the loss falls.
        while loss(weights - step) > loss(weights) and np.abs(step).max() > 1e-6:
            step /= 2
        weights -= step
        if np.abs(step).max() < 1e-5:
            break
    return weights, -loss(weights) - np.linalg.slogdet(hessian)[1] / 2
