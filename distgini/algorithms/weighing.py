"""How much a signal should count, judged without labels by how it behaves on the pool."""

import numpy as np

_TOLERATED = 0.05  # a view that doubts the model's surer rows this much counts half
_MOST = 3.0
_BANDS, _BAND_ROWS = 6, 150


def of_views(each_view: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The model is right on most of its surer half, so a view that doubts those rows misleads."""
    return 1 / (1 + each_view[own <= np.median(own)].mean(axis=0, dtype=np.float64) / _TOLERATED)


def ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to 1, and equal for equal values."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values))[places]


def of_opinion(doubt: np.ndarray, dissents: np.ndarray, own: np.ndarray, others: np.ndarray) -> float:
    """An opinion's weight, where the model's own signals together (`others`) have 1.

    Confident mistakes gather at some level of confidence, but false alarms are everywhere. So those are
    measured in the quietest band of the surer rows. An opinion that ranks rows as the model does adds
    nothing new. The constants were fitted to good, weak, random and copied opinions on the benchmark's
    tuning pools.
    """
    surer = np.argsort(others, kind="stable")[: max(len(own) * 3 // 4, 1)]
    bands = np.array_split(surer, int(np.clip(len(surer) // _BAND_ROWS, 1, _BANDS)))
    idle_doubt, false_alarms = (min(float(one[band].mean()) for band in bands) for one in (doubt, dissents))
    if np.ptp(doubt) == 0:
        return 0.0
    likeness = np.corrcoef(ranks(doubt), ranks(own))[0, 1] if np.ptp(own) else 0.0
    quietness = (float(own.mean()) + 0.01) / (idle_doubt + 0.01) * max(1 - 1.5 * false_alarms, 0) ** 3
    return float(min(quietness * np.exp(1.55 - 6.4 * max(likeness, -0.15)), _MOST))
