"""Weights for the signals of `consensus`, judged without labels by how each behaves on the pool.

A signal is an (n,) array of error probabilities, and `model_error` is that of the model's own output. The
formulas are distgini's own. Their constants were fitted to the clean, noisy and attacked pools of the four
tuning models in benchmarks/quality.py.
"""

import numpy as np

_VIEW_TOLERANCE = 0.05  # a view with this mean error probability on the surer rows counts half
_NEIGHBOUR_TOLERANCE = 0.3
_MAX_OPINION_WEIGHT = 3.0
_COPY_CORRELATION = 0.999
_BANDS, _BAND_ROWS = 6, 150  # the most bands of confidence, and the fewest rows in one


def _surer_half(model_error: np.ndarray) -> np.ndarray:
    return model_error <= np.median(model_error)


def view_weights(view_errors: np.ndarray, model_error: np.ndarray) -> np.ndarray:
    """Return 1 / (1 + e / 0.05) for each column of the (n, views) error probabilities.

    e is the view's mean on the model's surer half. The model is right on most of those rows, so a view that
    suspects them is misleading.
    """
    suspicion = view_errors[_surer_half(model_error)].mean(axis=0, dtype=np.float64)
    return 1 / (1 + suspicion / _VIEW_TOLERANCE)


def neighbour_weight(signal: np.ndarray, model_error: np.ndarray) -> float:
    """Return exp(−(e / 0.3)²), where e is the signal's mean excess over the model's on its surer half.

    With few rows of each class, a row's neighbours are of other classes, and they suspect every row.
    """
    excess = max((signal - model_error)[_surer_half(model_error)].mean(), 0)
    return float(np.exp(-np.square(excess / _NEIGHBOUR_TOLERANCE)))


def ranks(values: np.ndarray) -> np.ndarray:
    """Return the (n,) mid-ranks of the values, scaled to lie between 0 and 1."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    mid_ranks = np.cumsum(counts) - counts / 2  # of each distinct value
    return (mid_ranks / len(values))[inverse]


def rank_correlation(signal: np.ndarray, model_error: np.ndarray) -> float:
    """Return Spearman's correlation of two signals, or 0 if one is constant."""
    if np.ptp(signal) == 0 or np.ptp(model_error) == 0:
        return 0.0
    return float(np.corrcoef(ranks(signal), ranks(model_error))[0, 1])


def is_copy(signal: np.ndarray, model_error: np.ndarray) -> bool:
    """Return whether a signal orders the rows as the model does, so that it adds nothing."""
    return rank_correlation(signal, model_error) > _COPY_CORRELATION


def opinion_weight(
    signal: np.ndarray, disagrees: np.ndarray, model_error: np.ndarray, combined_error: np.ndarray
) -> float:
    """Return a second opinion's weight, where the model's own signals together (`combined_error`) have 1.

    Confident mistakes gather at some level of confidence, but false alarms are everywhere. So the opinion's
    baseline error probability and its false alarms (`disagrees`) are measured in the band of the surer rows
    where they are lowest. The weight falls with both, and with the opinion's rank correlation with the model,
    since an opinion that ranks alike adds little. The constants were fitted to good, weak, random and copied
    opinions on the tuning pools, and on SST-2.
    """
    if np.ptp(signal) == 0:
        return 0.0
    # Split the surest three quarters of the rows into bands of like confidence.
    n_surer = max(len(model_error) * 3 // 4, 1)
    surer = np.argsort(combined_error, kind="stable")[:n_surer]
    n_bands = int(np.clip(n_surer // _BAND_ROWS, 1, _BANDS))
    bands = np.array_split(surer, n_bands)
    baseline = min(float(signal[band].mean()) for band in bands)
    false_alarms = min(float(disagrees[band].mean()) for band in bands)
    correlation = rank_correlation(signal, model_error)

    # An opinion has merit if it leaves the right rows alone, and orders the rows in its own way.
    false_alarm_discount = max(1 - 1.5 * false_alarms, 0) ** 3
    specificity = (float(model_error.mean()) + 0.01) / (baseline + 0.01) * false_alarm_discount
    merit = specificity * np.exp(1.55 - 6.4 * max(correlation, -0.15))

    # A very sure model orders its rows by tiny probabilities, which the opinion's baseline must not drown.
    largest_surer_error = float(combined_error[surer[-1]])
    headroom = (largest_surer_error + 1e-4) / (baseline + 1e-4)
    ceiling = headroom * np.exp(4 - 8 * correlation - 12 * baseline)
    return float(min(merit, ceiling, _MAX_OPINION_WEIGHT))
