"""Learning from labels which rows are mistakes, for `adaptive` and the labelling server.

Up to three models are fitted to the labels: a recalibration of the classes, trees on the metadata, and a
regression on the signals. Each is mixed into `consensus` only as far as it predicts held-out labels better.
The exception is a pool whose random draws hold more confident mistakes than `consensus` allows. Held-out
labels cannot confirm the first few of those, so the regression then takes over the share of `consensus`.

`consensus` is each row's probability of being a mistake as it is judged without labels, and the
*signals* are what it was combined from, such as the votes of a row's neighbours. An *error logit* is
the log-odds of a mistake. For a multi-label model, its own probability of any error stands for `consensus`,
and for a detector or a tagger the number of errors that it expects stands for the odds.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from distgini.algorithms import class_calibration, class_model
from distgini.algorithms.logistic import posterior
from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN
from distgini.methods import confident_mistakes, metadata_trees, signal_regression, tempering
from distgini.methods.signals import MetadataFeatures, Signals
from distgini.tasks.base import Task

CLASSES, METADATA, SIGNALS = "classes", "metadata", "signals"
_DESCRIPTIONS = {
    CLASSES: "a recalibration of the classes",
    METADATA: "trees on the metadata",
    SIGNALS: "new weights for the signals",
}
_PRIOR_ON_CONSENSUS = 0.25  # chosen with each data set left out in benchmarks/learning.py
# The trees fit noise easily, so any share for them starts this far behind. See benchmarks/metadata.py.
_METADATA_HANDICAP = 6.0
_SHARES = (0, 0.25, 0.5, 0.75, 1)  # that each model may have in a mixture
_LEAST_SHARE = 0.01  # a model with less is not fitted to all labels
_FOLDS = 3
_FEWEST_LABELS = 10
_MOST_CLASS_LABELS = 2000  # more would slow a refit, and add little to so small a model
_INTERCEPT_PRIOR, _SLOPE_PRIOR = 3.0, 0.5  # standard deviations
_LEAST_SLOPE = 0.1

Rows = np.ndarray | slice
Predict = Callable[[Rows], np.ndarray]  # gives the error logits of some rows


@dataclass(frozen=True)
class Learned:
    error_logits: np.ndarray  # (n,) log-odds of being a mistake
    shares: dict[str, float] = field(default_factory=dict)  # of each fitted model; the rest is `consensus`
    held_out_gain: float = 0  # in log-likelihood, of the best mixture over `consensus`
    share_by_draws: float = 0  # the part of the regression's share that it owes to confident mistakes

    def explanation(self, n_labels: int) -> str:
        """Say how far the labels have moved the order, and why."""
        moved = sum(self.shares.values())
        if moved < 0.1:
            return f"The {n_labels:,} labels show no better order than that of consensus, so it is kept."
        used = [f"{share:.0%} to {_DESCRIPTIONS[name]}" for name, share in self.shares.items() if share]
        parts = " and ".join(used)
        reason = f"On held-out labels that gains up to {self.held_out_gain:.1f} in log-likelihood."
        if self.share_by_draws > moved / 2:
            reason = "The random rows hold more confident mistakes than consensus allows."
        elif self.held_out_gain < 1:
            reason = "Held-out labels neither confirm that yet, nor speak clearly against it."
        return f"The labels moved the order {moved:.0%} of the way from consensus: {parts}. {reason}"


class _Calibration(NamedTuple):
    intercept: float
    slope: float
    log_evidence: float  # how well the calibrated logits explain the labels


def _calibrate(logits: np.ndarray, wrong: np.ndarray) -> _Calibration:
    """Fit P(wrong) = sigmoid(intercept + slope · logits) to (n,) rows, with a prior around slope 1.

    The slope stays positive: what holds among the least sure rows must not turn the order of all upside down.
    """
    centred = logits - logits.mean()
    intercept_column = np.full((len(logits), 1), _INTERCEPT_PRIOR)
    design = np.c_[intercept_column, _SLOPE_PRIOR * centred]
    weights, log_evidence = posterior(design, centred, wrong)
    slope = 1 + _SLOPE_PRIOR * weights[1]
    if slope < _LEAST_SLOPE:
        # Fit the intercept alone, and charge what the prior asks for so low a slope.
        slope = _LEAST_SLOPE
        weights, log_evidence = posterior(intercept_column, slope * centred, wrong)
        log_evidence -= ((1 - slope) / _SLOPE_PRIOR) ** 2 / 2
    intercept = _INTERCEPT_PRIOR * weights[0] - slope * logits.mean()
    return _Calibration(float(intercept), float(slope), log_evidence)


def _mixtures(n_models: int) -> np.ndarray:
    """Return the (mixtures, 1 + models) shares of `consensus` and each model. The first row is (1, 0, …)."""
    grid = [shares for shares in product(_SHARES, repeat=n_models) if sum(shares) <= 1]
    return np.array([(1 - sum(shares), *shares) for shares in grid])


class Learner:
    """Learns from labels which rows of one pool are mistakes.

    In its methods, `labels` is (n,) for all rows, and `known` holds the indexes of the rows to fit.
    """

    def __init__(self, task: Task, signals: Signals, metadata: MetadataFeatures | None = None) -> None:
        self._task = task
        self._signals = signals
        self._metadata = metadata
        self._untempered = tempering.error_logits(signals.error_probability)
        temperature = tempering.temperature(self._untempered)
        self._consensus = tempering.compress(self._untempered / temperature)
        self._candidates = signals.candidates.tempered(temperature) if signals.candidates else None
        self._fitters: dict[str, Callable[[np.ndarray, np.ndarray], Predict]] = {}
        if self._candidates:
            self._fitters[CLASSES] = self._fit_classes
        if signals.decisions:
            self._fitters[CLASSES] = self._fit_each_class
        if metadata:
            self._fitters[METADATA] = self._fit_metadata
        self._fitters[SIGNALS] = self._fit_signals

    def _are_mistakes(self, known: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return whether each of the rows `known` is a mistake, by the (n,) labels."""
        return self._task.compare(self._signals.predictions[known], labels[known]).is_mistake

    def _fit_classes(self, known: np.ndarray, labels: np.ndarray) -> Predict:
        candidates = self._candidates
        assert candidates
        step = 1 + len(known) // _MOST_CLASS_LABELS
        known = known[::step]
        model = class_model.fit(candidates[known], labels[known], self._signals.classifier_weights)
        return lambda rows: tempering.compress(model.error_logits(candidates[rows]))

    def _fit_each_class(self, known: np.ndarray, labels: np.ndarray) -> Predict:
        task, decisions = self._task, self._signals.decisions
        assert decisions
        known = known[:: 1 + len(known) // _MOST_CLASS_LABELS]
        is_wrong = task.decode(self._signals.predictions.key[known]) != task.decode(labels[known])
        model = class_calibration.fit(decisions[known], is_wrong)
        return lambda rows: tempering.compress(model.error_logits(decisions[rows]))

    def _fit_metadata(self, known: np.ndarray, labels: np.ndarray) -> Predict:
        metadata = self._metadata
        assert metadata
        predicted = self._signals.predictions.group
        logits = self._consensus
        is_mistake = self._are_mistakes(known, labels)
        has_two_classes = self._task.has_one_class_a_row and self._task.classes.count == 2
        binary_labels = labels[known] if has_two_classes else None
        predict = metadata_trees.fit(
            metadata[known], predicted[known], logits[known], is_mistake, binary_labels
        )
        return lambda rows: predict(metadata[rows], predicted[rows], logits[rows])

    def _fit_signals(self, known: np.ndarray, labels: np.ndarray) -> Predict:
        features = self._signals.evidence
        predicted = self._signals.predictions.group
        offset = self._consensus
        is_mistake = self._are_mistakes(known, labels)
        model = signal_regression.fit(features[known], predicted[known], offset[known], is_mistake)
        return lambda rows: offset[rows] + model.corrections(features[rows], predicted[rows])

    def _held_out_logits(self, known: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the (labels, 1 + models) logits of `consensus`, and of each model fitted without them."""
        logits = np.repeat(self._consensus[known, None], 1 + len(self._fitters), axis=1)
        folds = np.arange(len(known)) % _FOLDS
        for column, fit in enumerate(self._fitters.values(), start=1):
            for fold in range(_FOLDS):
                is_held_out = folds == fold
                predict = fit(known[~is_held_out], labels)
                logits[is_held_out, column] = predict(known[is_held_out])
        return logits

    def _log_priors(self, mixtures: np.ndarray) -> np.ndarray:
        """Return each mixture's log-probability before any label, up to a constant."""
        priors = np.full(len(mixtures), (1 - _PRIOR_ON_CONSENSUS) / (len(mixtures) - 1))
        priors[0] = _PRIOR_ON_CONSENSUS
        log_priors = np.log(priors)
        share_of = dict(zip(self._fitters, mixtures[:, 1:].T, strict=True))
        if METADATA in share_of:
            log_priors -= _METADATA_HANDICAP * (share_of[METADATA] > 0)
        return log_priors

    def _choose_shares(self, held_out: np.ndarray, wrong: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the (models,) shares, and the best mixture's gain in log evidence over `consensus`.

        The shares are the mean of all mixtures, each weighed by its posterior on the held-out logits.
        """
        mixtures = _mixtures(len(self._fitters))
        log_evidences = np.array([_calibrate(held_out @ mixture, wrong).log_evidence for mixture in mixtures])
        log_posteriors = log_evidences + self._log_priors(mixtures)
        shares = probabilities(log_posteriors, logits=True) @ mixtures[:, 1:]
        shares[shares < _LEAST_SHARE] = 0
        return shares, float(log_evidences.max() - log_evidences[0])

    def _doubt_in_consensus(self, known: np.ndarray, wrong: np.ndarray, is_draw: np.ndarray) -> float:
        """Return how far the draws refute `consensus`, from 0 to 1.

        That is 1 − 1 / B for a Bayes factor B in favour of confident mistakes, and 0 unless B is above 1.
        It is also 0 with only outputs to go by. The regression then cannot tell a confident mistake from
        other sure rows, and would merely move them all forward.
        """
        if self._task.has_regions or not self._signals.has_more_than_outputs:
            return 0.0
        log_evidence = confident_mistakes.log_evidence(self._consensus[known], wrong > 0, is_draw)
        return 1 - float(np.exp(-max(log_evidence, 0)))

    def learn(self, labels: np.ndarray, draw_probabilities: np.ndarray | None = None) -> Learned:
        """Return every row's error logit, by the mixture of models that the (n,) labels so far support.

        `draw_probabilities` is (n,). It holds each labelled random draw's probability of having been drawn,
        and 0 for every other row. None means that there are no draws.
        """
        known = np.flatnonzero(labels != UNKNOWN)
        if len(known) < _FEWEST_LABELS:
            return Learned(tempering.compress(self._untempered))
        # Sort the labelled rows by their content, so that the folds do not depend on the rows' order.
        by_content = np.lexsort([labels[known], self._consensus[known]])
        known = known[by_content]

        wrong = self._are_mistakes(known, labels).astype(np.float64)
        held_out = self._held_out_logits(known, labels)
        shares, gain = self._choose_shares(held_out, wrong)

        # As far as the draws refute `consensus`, its share goes to the regression, which is the last model.
        is_draw = np.zeros(len(known), bool) if draw_probabilities is None else draw_probabilities[known] > 0
        share_by_draws = float(1 - shares.sum()) * self._doubt_in_consensus(known, wrong, is_draw)
        shares[-1] += share_by_draws
        consensus_share = 1 - shares.sum()
        calibration = _calibrate(held_out @ np.r_[consensus_share, shares], wrong)

        # Fit the models that have a share to all labels, and mix their logits for all rows.
        share_of = dict(zip(self._fitters, shares.tolist(), strict=True))
        logits = calibration.intercept + calibration.slope * consensus_share * self._consensus
        for name, share in share_of.items():
            if share:
                predict = self._fitters[name](known, labels)
                logits += calibration.slope * share * predict(slice(None))
        return Learned(logits, share_of, gain, share_by_draws)
