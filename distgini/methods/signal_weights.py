"""How much each signal counts in `consensus`, and which features of them `adaptive` may learn from.

There is one function for each kind of signal. The formulas that they call are in `algorithms.weighing`.

A *signal* is one estimate of each row's probability of being a mistake, called its `errors`. The model's own
signals are its output, its outputs for slightly altered images (*views*), and the row's neighbours in the
pool and in the training rows. *Outside* signals come from other models.
"""

from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms import weighing
from distgini.algorithms.logistic import log_odds
from distgini.core.types import VIEWS
from distgini.methods.measurements import OUTPUT, POOL, TRAINING, Measurements, OutsideOpinion
from distgini.methods.signals import SIGNAL_PRIOR, VIEW_PRIOR, Feature

# The weights were chosen on the pools of the four tuning models in benchmarks/quality.py.
_WEIGHTS = {OUTPUT: 0.1, POOL: 0.15, TRAINING: 0.2}  # the views share a weight of up to 1
_OUTPUT_WITHOUT_VIEWS = 1.0


@dataclass(frozen=True)
class WeightedSignal:
    errors: np.ndarray  # (n,) probabilities that the model is wrong
    weight: float
    prior: float | None = SIGNAL_PRIOR  # of its feature in `adaptive`, or None if it gives no feature


def _output_signal(measured: Measurements) -> WeightedSignal:
    """Weigh the model's output, which takes the place of the views where there are none."""
    weight = _OUTPUT_WITHOUT_VIEWS if measured.view_errors is None else _WEIGHTS[OUTPUT]
    return WeightedSignal(measured.model_errors, weight)


def _views_signal(view_errors: np.ndarray, model_errors: np.ndarray) -> WeightedSignal:
    """Average the (n, views) errors by each view's reliability. The weight is their mean reliability."""
    reliability = weighing.view_weights(view_errors, model_errors)
    errors = np.einsum("ij,j->i", view_errors, reliability / reliability.sum())
    return WeightedSignal(errors, reliability.mean())


def _neighbours_signal(name: str, errors: np.ndarray, model_errors: np.ndarray) -> WeightedSignal:
    """Weigh the pool or the training neighbours, which count for less if they suspect every row."""
    return WeightedSignal(errors, _WEIGHTS[name] * weighing.neighbour_weight(errors, model_errors))


def _outside_signal(
    opinion: OutsideOpinion, model_errors: np.ndarray, own_errors: np.ndarray
) -> WeightedSignal:
    """Weigh an outside signal against the model's own signals, whose combination is `own_errors`."""
    if weighing.is_copy(opinion.errors, model_errors):
        return WeightedSignal(opinion.errors, weight=0.0, prior=None)
    weight = weighing.opinion_weight(opinion.errors, opinion.disagrees, model_errors, own_errors)
    # Labels may redeem an opinion, but one that looks useless needs more of them.
    trust = float(np.clip(5 * weight**0.5, 0.1, 1))
    return WeightedSignal(opinion.errors, weight, prior=SIGNAL_PRIOR * trust)


def _normalised(signals: dict[str, WeightedSignal]) -> dict[str, WeightedSignal]:
    """Scale the weights so that they sum to 1."""
    total = sum(signal.weight for signal in signals.values())
    return {name: replace(signal, weight=signal.weight / total) for name, signal in signals.items()}


def weighted_mean(signals: dict[str, WeightedSignal]) -> np.ndarray:
    """Return the (n,) values of Σ weight · errors / Σ weight."""
    errors = [signal.errors for signal in signals.values()]
    weights = [signal.weight for signal in signals.values()]
    return np.average(errors, axis=0, weights=weights)


def weigh(measured: Measurements) -> dict[str, WeightedSignal]:
    """Return every signal by its name, with weights that sum to 1."""
    signals = {OUTPUT: _output_signal(measured)}
    if measured.view_errors is not None:
        signals[VIEWS] = _views_signal(measured.view_errors, measured.model_errors)
    for name, errors in measured.neighbour_errors.items():
        signals[name] = _neighbours_signal(name, errors, measured.model_errors)

    # An outside signal's weight is relative to the model's own signals, which together have 1.
    signals = _normalised(signals)
    own_errors = weighted_mean(signals)
    for name, opinion in measured.outside.items():
        signals[name] = _outside_signal(opinion, measured.model_errors, own_errors)
    return _normalised(signals)


def _view_features(view_errors: np.ndarray, model_errors: np.ndarray) -> list[Feature]:
    """Return the views' mean error logit, and how far each view's logit lies above the output's."""
    view_logits = log_odds(view_errors)
    model_logits = log_odds(model_errors)
    differences = [Feature(logits - model_logits, VIEW_PRIOR) for logits in view_logits.T]
    return [Feature(view_logits.mean(axis=1), SIGNAL_PRIOR), *differences]


def features_to_learn_from(measured: Measurements, signals: dict[str, WeightedSignal]) -> list[Feature]:
    """Return the logarithms of the sizes, the views' features, and each signal's error logit.

    The sizes are the squared length of a row's features, and its squared distances to its neighbours.
    """
    log_sizes = np.log(measured.sizes + 1e-6)
    features = [Feature(values, SIGNAL_PRIOR) for values in log_sizes.T]
    if measured.view_errors is not None:
        features += _view_features(measured.view_errors, measured.model_errors)
    for signal in signals.values():
        if signal.prior is not None:
            features.append(Feature(log_odds(signal.errors), signal.prior))
    return features
