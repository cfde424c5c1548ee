"""Everything that a run knows about its rows' labels."""

from dataclasses import dataclass

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.tasks.base import Task


@dataclass(frozen=True)
class KnownLabels:
    """Each array of labels has one for every row, with UNKNOWN for gaps, or is None without any."""

    task: Task  # which knows what the labels mean
    truth: np.ndarray | None = None  # of the pool, used only to evaluate
    collected: np.ndarray | None = None  # of the pool, so far
    train: np.ndarray | None = None
    unsure_rows: np.ndarray | None = None  # the pool indexes of the rows that were answered "cannot tell"


def labels_or_truth(collected: np.ndarray | None, truth: np.ndarray | None) -> np.ndarray | None:
    """Return the collected labels or, while there are none, the truth."""
    has_any = collected is not None and (collected != UNKNOWN).any()
    return collected if has_any else truth


def labels_and_truth(collected: np.ndarray | None, truth: np.ndarray | None, n_rows: int) -> np.ndarray:
    """Return every known label. Where the truth differs from a collected label, the latter is used."""
    known = np.full(n_rows, UNKNOWN, np.int32)  # `where` widens it for labels that need more
    for labels in (truth, collected):
        if labels is not None:
            known = np.where(labels == UNKNOWN, known, labels)
    return known
