"""The signals that `consensus` combines and `adaptive` learns from.

A *signal* is an opinion on a row's class, such as that of its neighbours or of another classifier (a *second
opinion*). Its error probability is the probability that it gives to all classes but the predicted one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distgini.algorithms.class_calibration import Decisions
from distgini.algorithms.class_model import Candidates
from distgini.algorithms.logistic import log_odds
from distgini.tasks.base import Predictions

# The standard deviation of adaptive's prior on the slope of each kind of standardised feature. They were
# chosen on the pools of the four tuning models in benchmarks/quality.py.
COMBINED_PRIOR, SIGNAL_PRIOR, VIEW_PRIOR = 1.0, 0.7, 0.5


class Feature(NamedTuple):
    """One input of the regression that `adaptive` fits."""

    values: np.ndarray  # (n,)
    prior: float  # the standard deviation of the prior on its slope, once it is standardised


@dataclass(frozen=True)
class MetadataFeatures:
    """The rows' metadata, with a byte for each value."""

    codes: np.ndarray  # (rows, columns)
    are_ordered: np.ndarray  # (columns,) whether its codes are quantiles of numbers, or only name values

    def __getitem__(self, rows: np.ndarray | slice) -> "MetadataFeatures":
        return MetadataFeatures(self.codes[rows], self.are_ordered)


@dataclass(frozen=True)
class Signals:
    """Per-row signals. The rows are sorted by their ids' hashes, so no sum depends on the files' order."""

    predictions: Predictions
    error_probability: np.ndarray  # of all signals together
    evidence: np.ndarray  # (rows, features) to learn from; the first is the error probability's logit
    weights: dict[str, float] = field(default_factory=dict)  # each signal's share of the combination
    # Each row's likeliest classes by the model and by each second opinion, where their outputs are known.
    candidates: Candidates | None = None
    # How much the model and each second opinion count before any label.
    classifier_weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    decisions: Decisions | None = None  # of a multi-label model, in place of the candidates

    def take(self, rows: np.ndarray) -> "Signals":
        return replace(
            self,
            predictions=self.predictions[rows],
            error_probability=self.error_probability[rows],
            evidence=self.evidence[rows],
            candidates=self.candidates[rows] if self.candidates else None,
            decisions=self.decisions[rows] if self.decisions else None,
        )

    @property
    def has_more_than_outputs(self) -> bool:
        """Whether there is evidence beyond the classifiers' outputs, such as a row's neighbours."""
        n_output_features = 1 + len(self.classifier_weights)  # the combination, and each classifier
        return not self.decisions and bool(self.evidence.shape[1] > n_output_features)


def error_probability_of(opinion: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Sum (n, …, classes) probabilities over all classes but the predicted one.

    Computing 1 − p instead would round every confident row to 0, and float32 the most confident ones.
    """
    others = opinion.copy()
    others[np.arange(len(others)), ..., predicted] = 0
    return others.sum(axis=-1, dtype=np.float64)


def standardised(values: np.ndarray, prior: float) -> np.ndarray:
    """Return (values − mean) / standard deviation · prior, so that a N(0, 1) weight has that prior."""
    return ((values - values.mean()) / (values.std() + 1e-3) * prior).astype(np.float32)


def regression_features(
    error_probability: np.ndarray, columns: Iterable[tuple[np.ndarray, float]]
) -> np.ndarray:
    """Stack the logit of the error probability and the (values, prior) columns as (n, features)."""
    features = [Feature(log_odds(error_probability), COMBINED_PRIOR), *columns]
    return np.stack([standardised(values, prior) for values, prior in features], axis=1)
