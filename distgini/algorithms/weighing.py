"""How much a signal should count, judged without labels by how it behaves on the pool."""

import numpy as np

_TOLERATED = 0.05  # a view that doubts the model's surer rows this much counts half
_TOLERATED_OF_NEIGHBOURS = 0.3
_MOST = 3.0
_COPY = 0.999
_BANDS, _BAND_ROWS = 6, 150


def of_views(each_view: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The model is right on most of its surer half, so a view that doubts those rows misleads."""
    return 1 / (1 + each_view[own <= np.median(own)].mean(axis=0, dtype=np.float64) / _TOLERATED)


def of_neighbours(doubt: np.ndarray, own: np.ndarray) -> float:
    """Likewise. With few rows of each class, a row's neighbours are of other classes and doubt every row."""
    excess = max((doubt - own)[own <= np.median(own)].mean(), 0)
    return float(np.exp(-np.square(excess / _TOLERATED_OF_NEIGHBOURS)))


def ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to 1, and equal for equal values."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values))[places]


def likeness(doubt: np.ndarray, own: np.ndarray) -> float:
    """How alike two signals rank the rows: Spearman's correlation, or 0 if one is constant."""
    return float(np.corrcoef(ranks(doubt), ranks(own))[0, 1]) if np.ptp(doubt) and np.ptp(own) else 0.0


def is_copy(doubt: np.ndarray, own: np.ndarray) -> bool:
    return likeness(doubt, own) > _COPY


def of_opinion(doubt: np.ndarray, dissents: np.ndarray, own: np.ndarray, others: np.ndarray) -> float:
    """An opinion's weight, where the model's own signals together (`others`) have 1.

    Confident mistakes gather at some level of confidence, but false alarms are everywhere. So those are
    measured in the quietest band of the surer rows. An opinion that ranks rows as the model does adds
    little that is new. The constants were fitted to good, weak, random and copied opinions on the
    benchmark's tuning pools, and on SST-2.
    """
    if np.ptp(doubt) == 0:
        return 0.0
    surer = np.argsort(others, kind="stable")[: max(len(own) * 3 // 4, 1)]
    bands = np.array_split(surer, int(np.clip(len(surer) // _BAND_ROWS, 1, _BANDS)))
    idle_doubt, false_alarms = (min(float(one[band].mean()) for band in bands) for one in (doubt, dissents))
    alike = likeness(doubt, own)
    quietness = (float(own.mean()) + 0.01) / (idle_doubt + 0.01) * max(1 - 1.5 * false_alarms, 0) ** 3
    earned = quietness * np.exp(1.55 - 6.4 * max(alike, -0.15))
    # A very sure model orders its rows by tiny doubts, which an opinion's idle doubt must not drown.
    room = (float(others[surer[-1]]) + 1e-4) / (idle_doubt + 1e-4) * np.exp(4 - 8 * alike - 12 * idle_doubt)
    return float(min(earned, room, _MOST))
