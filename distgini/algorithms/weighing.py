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
_BANDS, _BAND_ROWS = 6, 150


def view_weights(view_errors: np.ndarray, model_error: np.ndarray) -> np.ndarray:
    """Return 1 / (1 + e / 0.05) for each column of the (n, views) error probabilities.

    e is the view's mean on the model's surer half. The model is right on most of those rows, so a view that
    suspects them is misleading.
    """
    return 1 / (
        1
        + view_errors[model_error <= np.median(model_error)].mean(axis=0, dtype=np.float64) / _VIEW_TOLERANCE
    )


def neighbour_weight(signal: np.ndarray, model_error: np.ndarray) -> float:
    """Return exp(−(e / 0.3)²), where e is the signal's mean excess over the model's on its surer half.

    With few rows of each class, a row's neighbours are of other classes, and they suspect every row.
    """
    excess = max((signal - model_error)[model_error <= np.median(model_error)].mean(), 0)
    return float(np.exp(-np.square(excess / _NEIGHBOUR_TOLERANCE)))


def ranks(values: np.ndarray) -> np.ndarray:
    """Return the (n,) mid-ranks of the values, scaled to lie between 0 and 1."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values))[inverse]


def rank_correlation(signal: np.ndarray, model_error: np.ndarray) -> float:
    """Return Spearman's correlation of two signals, or 0 if one is constant."""
    return (
        float(np.corrcoef(ranks(signal), ranks(model_error))[0, 1])
        if np.ptp(signal) and np.ptp(model_error)
        else 0.0
    )


def is_copy(signal: np.ndarray, model_error: np.ndarray) -> bool:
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
    surer = np.argsort(combined_error, kind="stable")[: max(len(model_error) * 3 // 4, 1)]
    bands = np.array_split(surer, int(np.clip(len(surer) // _BAND_ROWS, 1, _BANDS)))
    baseline, false_alarms = (
        min(float(values[band].mean()) for band in bands) for values in (signal, disagrees)
    )
    correlation = rank_correlation(signal, model_error)
    specificity = (float(model_error.mean()) + 0.01) / (baseline + 0.01) * max(1 - 1.5 * false_alarms, 0) ** 3
    merit = specificity * np.exp(1.55 - 6.4 * max(correlation, -0.15))
    # A very sure model orders its rows by tiny probabilities, which the opinion's baseline must not drown.
    ceiling = (
        (float(combined_error[surer[-1]]) + 1e-4)
        / (baseline + 1e-4)
        * np.exp(4 - 8 * correlation - 12 * baseline)
    )
    return float(min(merit, ceiling, _MAX_OPINION_WEIGHT))
