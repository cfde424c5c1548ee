"""`RunRows`: what the findings need to know of a run's rows, whether it is stored or still being made."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
import pyarrow as pa

from distgini.algorithms.ties import tie_keys
from distgini.data.metadata.table import Metadata
from distgini.tasks.base import Outcomes, Predictions, Task


class RunRows(ABC):
    """All arrays are (n,) and in the pool's order, without the rows that could not be read.

    The properties take much time or memory in a large pool, so a subclass computes them when first used.
    """

    # With --screen, the (n,) mask of the rows that the model itself has seen, and not only its cheap copy.
    is_exact: np.ndarray | None = None
    predictions_are_exact = True  # the model has seen every row whose class such a copy could have got wrong

    def __init__(self, task: Task, predictions: Predictions, seed: int = 0) -> None:
        self.task = task
        self.predictions = predictions
        self._seed = seed
        self.hash_ids = cache(self._hash_ids)

    def __len__(self) -> int:
        return len(self.predictions)

    def outcomes(self, labels: np.ndarray | None) -> Outcomes:
        """Compare the predictions with (n,) labels. None stands for no label at all."""
        return self.task.compare(self.predictions, labels)

    def run_indexes(self, pool_indexes: np.ndarray) -> np.ndarray:
        """Convert positions in the pool to indexes into these arrays, with −1 for a row that is not here."""
        if self.pool_indexes[-1] == len(self) - 1:  # every row could be read, so nothing has to be searched
            return np.where((pool_indexes >= 0) & (pool_indexes < len(self)), pool_indexes, -1)
        indexes = np.searchsorted(self.pool_indexes, pool_indexes).clip(max=len(self) - 1)
        return np.where(self.pool_indexes[indexes] == pool_indexes, indexes, -1)

    def ids_of(self, run_indexes: np.ndarray) -> pa.Array:
        return self.ids.take(run_indexes)

    def _hash_ids(self, seed: int) -> np.ndarray:
        return tie_keys(self.ids, seed)

    @property
    def ties(self) -> np.ndarray:
        """The hashes of the ids under the run's seed, which fix its random orders."""
        return self.hash_ids(self._seed)

    @property
    def truth(self) -> np.ndarray | None:
        return None

    @property
    def digests_or_zeros(self) -> np.ndarray:
        return np.zeros(len(self), np.uint64) if self.digests is None else self.digests

    @property
    @abstractmethod
    def pool_indexes(self) -> np.ndarray: ...  # each row's position in the pool, counting unreadable rows

    @property
    @abstractmethod
    def ids(self) -> pa.Array: ...

    @property
    @abstractmethod
    def digests(self) -> np.ndarray | None:
        """The hash of each row's content, or None if that is not known, as for saved outputs."""

    @property
    @abstractmethod
    def metadata(self) -> Metadata: ...
