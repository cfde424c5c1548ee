"""`RunRows`: what the findings need to know of a run's rows, whether it is stored or still being made."""

from abc import ABC, abstractmethod

import numpy as np
import pyarrow as pa

from distgini.data.metadata.table import Metadata
from distgini.tasks.base import Outcomes, Predictions, Task


class RunRows(ABC):
    """All arrays are (n,) and in the pool's order, without the rows that could not be read.

    The properties take much time or memory in a large pool, so a subclass computes them when first used.
    """

    def __init__(self, task: Task, predictions: Predictions) -> None:
        self.task = task
        self.predictions = predictions

    def __len__(self) -> int:
        return len(self.predictions)

    def outcomes(self, labels: np.ndarray | None) -> Outcomes:
        """Compare the predictions with (n,) labels. None stands for no label at all."""
        return self.task.compare(self.predictions, labels)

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
