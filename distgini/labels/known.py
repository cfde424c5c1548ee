"""Everything that a run knows about its rows' classes."""

from dataclasses import dataclass

import numpy as np

from distgini.data.schema.classes import Classes


@dataclass(frozen=True)
class KnownLabels:
    """Each array has a class index for every row, with UNKNOWN for gaps, or is None without any."""

    classes: Classes
    truth: np.ndarray | None = None  # of the pool, used only to evaluate
    collected: np.ndarray | None = None  # of the pool, so far
    train: np.ndarray | None = None
