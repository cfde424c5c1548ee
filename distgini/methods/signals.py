"""A signal's doubt is the probability that it gives to all classes but the predicted one."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from distgini.algorithms.logistic import log_odds
from distgini.core.types import Arrays

# For adaptive, the standard deviation of its prior on the slope of each kind of standardised column.
SLOPE, SIGNAL, VIEW = 1.0, 0.7, 0.5


@dataclass(frozen=True)
class Signals:
    """Per row, in tie order, so that no sum depends on the order of the files."""

    predicted: np.ndarray
    doubt: np.ndarray  # of all signals together
    evidence: np.ndarray  # (rows, columns) to learn from; the first is that doubt
    weights: dict[str, float] = field(default_factory=dict)  # each signal's share in the doubt

    def arrays(self) -> Arrays:
        return {"predicted": self.predicted, "doubt": self.doubt, "evidence": self.evidence}


def doubt_of(opinion: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Summed over the other classes, since 1 − p would round every confident row to 0."""
    others = opinion.copy()
    others[np.arange(len(others)), ..., predicted] = 0
    return others.sum(axis=-1).astype(np.float32)


def standardised(values: np.ndarray, prior: float) -> np.ndarray:
    return ((values - values.mean()) / (values.std() + 1e-3) * prior).astype(np.float32)


def evidence_of(doubt: np.ndarray, columns: Iterable[tuple[np.ndarray, float]]) -> np.ndarray:
    """Each column comes with its prior."""
    return np.stack([standardised(*one) for one in [(log_odds(doubt), SLOPE), *columns]], axis=1)
