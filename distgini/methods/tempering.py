"""Putting the confidence of any model on one scale, before labels are used to correct it.

An *error logit* is the log-odds that a row is a mistake. The learner compresses extreme logits, so that a few
labels can overrule them. A very confident model has little but extreme logits. Compressing those would leave
most of its pool nearly tied, and the slightest learned correction would then shuffle it. So the logits are
first divided by a *temperature*, which changes no order and needs no labels.
"""

import numpy as np

# No pool's median logit stays below this. With each data set left out, benchmarks/learning.py finds little to
# choose between this and −2.5, which is slower to find the attacked rows of benchmarks/quality.py.
_LOWEST_MEDIAN = -5.0
_COMPRESSION = 3.0  # a logit beyond this counts for less and less
_COARSEST_ROUNDING = 1e-4  # a probability of 0 is taken to be below this, whatever the other rows have


def error_logits(error_probability: np.ndarray) -> np.ndarray:
    """Return the (n,) log-odds ln(p / (1 − p)), keeping the order of even the smallest probabilities.

    A probability of 0 has been rounded or has underflowed. It counts as half the smallest of the others.
    """
    p = error_probability.astype(np.float64)
    smallest = p.min(where=p > 0, initial=_COARSEST_ROUNDING)
    logs = np.log(p.clip(min=smallest)) - np.log(2) * (p <= 0)
    return logs - np.log1p(-p.clip(max=1 - 1e-6))


def temperature(logits: np.ndarray) -> float:
    """Return what to divide a pool's (n,) error logits by. It is 1 unless the model is very confident."""
    return max(1.0, float(np.median(logits)) / _LOWEST_MEDIAN)


def compress(logits: np.ndarray) -> np.ndarray:
    """Return c · arcsinh(logits / c), which leaves small logits as they are and shrinks extreme ones."""
    return _COMPRESSION * np.arcsinh(logits / _COMPRESSION)
