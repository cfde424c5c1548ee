"""`SeenPool`: a pool as one run sees it, which is all that its record needs to know of that run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distgini.labels.trained_on import ID_SEED
from distgini.tasks.base import Predictions, Task


@dataclass(frozen=True)
class SeenPool:
    """The arrays are (n,), in the pool's order. The functions are slow, and remember their results."""

    task: Task
    predictions: Predictions
    hash_ids: Callable[[int], np.ndarray]  # gives the hashes of the rows' ids under a seed
    digests: np.ndarray  # the hashes of the rows' content, or 0 for saved outputs
    is_labelled: np.ndarray
    guess_errors: Callable[[], np.ndarray]  # gives each row's probability of being a mistake, without labels
    file_starts: np.ndarray  # the index of each file's first row
    seed: int
    has_truth: np.ndarray | bool = False
    has_lapsed_label: np.ndarray | bool = False  # a verdict on a prediction that the row no longer has
    model_digest: str | None = None  # a hash of the model's files
    trained_on: np.ndarray | None = None  # hashes of the ids or contents that it has learnt, if anything says
    # Under --screen, a cheap copy of the model has made the predictions of some rows, which are *rough*.
    is_rough: np.ndarray | None = None
    copys_predictions: Predictions | None = None  # of all rows

    @property
    def id_hashes(self) -> np.ndarray:
        """The hashes by which the record knows the rows, whatever the run's seed."""
        return self.hash_ids(ID_SEED)

    @property
    def has_had_label(self) -> np.ndarray:
        return self.is_labelled | self.has_lapsed_label

    def __len__(self) -> int:
        return len(self.predictions)
