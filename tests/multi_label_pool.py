"""A simulated multi-label model, beside the truth about its pool."""

import numpy as np
from scipy.special import expit

CLASSES = np.array(["beach", "dog", "people", "night", "snow"])
_SHARES = [0.4, 0.3, 0.5, 0.15, 0.03]


def simulate(n_rows, skill=2.5, seed=0):
    """Return a model's (n, classes) probabilities, and the truth, which is the same for every model."""
    truth = np.random.default_rng(0).random((n_rows, len(CLASSES))) < _SHARES
    shared, own = (np.random.default_rng(number).normal(size=truth.shape) for number in (1, seed + 2))
    return expit(2 * (skill * (truth - 0.55) + 0.6 * shared + 0.4 * own)), truth
