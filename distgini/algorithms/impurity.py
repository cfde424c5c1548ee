"""Uncertainty scores. Each maps (n, classes) probabilities to (n,) scores, where higher means less sure.

They work from the mass outside the top class. Subtracting from 1 instead would round every confident row to
the same 0, and confident rows are most of a pool.
"""

import numpy as np


def _others(p: np.ndarray, top: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return `p` with each row's top class set to zero, and the (n,) sums of what is left."""
    others = p.copy()
    others[np.arange(len(p)), p.argmax(axis=1) if top is None else top] = 0
    return others, np.einsum("ij->i", others)


def gini(p: np.ndarray) -> np.ndarray:
    """Return the Gini impurity 1 − Σp², which is DeepGini's score (Feng et al., ISSTA 2020)."""
    others, rest = _others(p)
    # The top class has p = 1 − rest, so 1 − p² = rest·(2 − rest). The other squares are then subtracted.
    return rest * (2 - rest) - np.einsum("ij,ij->i", others, others)


def entropy(p: np.ndarray) -> np.ndarray:
    """Return the Shannon entropy −Σ p·ln p."""
    others, rest = _others(p)
    logs = np.log(others, out=np.zeros_like(others), where=others > 0)
    # The first term is the top class's, whose p is 1 − rest. The second sums over the other classes.
    return -(1 - rest) * np.log1p(-rest) - np.einsum("ij,ij->i", others, logs)


def margin(p: np.ndarray) -> np.ndarray:
    """Return 1 − (largest p − second largest p) (Scheffer et al., 2001)."""
    others, rest = _others(p)
    return rest + others.max(axis=1)


def least_confidence(p: np.ndarray, predicted: np.ndarray | None = None) -> np.ndarray:
    """Return 1 − the p of the (n,) predicted classes, by default the likeliest (Lewis and Gale, 1994)."""
    return _others(p, predicted)[1]
