"""`RegionFiles`: what a job needs from the files of a task with *regions*, which are boxes or spans.

Such files are no tables with a line for each row, so each of these tasks opens its own. If saved predictions
come with --inputs, the pool is the inputs, as it is for a model.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from distgini.data.dataset import Dataset
from distgini.inference.columns import Columns
from distgini.labels.files import LabelFile
from distgini.models.base import ModelFile
from distgini.options.ranking import QueueOptions
from distgini.storage.shards import Cache
from distgini.tasks.base import Task
from distgini.tasks.regions import RegionTask
from distgini.workflows.steps.datasets import Datasets


@dataclass(frozen=True)
class Opening:
    """All that is known when a job's files are to be opened."""

    options: QueueOptions
    model: ModelFile | None
    datasets: Datasets  # which opens images or texts
    file_names: dict[str, str]  # that earlier runs gave to the pool's files
    label_paths: Sequence[str]  # those of --labels that the task reads itself
    earlier: Task | None  # of the last night, or of the run whose collected labels are used
    cache: Cache | None  # to which nothing may be written yet
    earlier_reading: Sequence[dict[str, Any]] = ()  # the `reading` in that run's summary
    is_later_night: bool = False


class RegionFiles(ABC):
    """The opened pool, truth and labels of one job. Opening them loads no model, and writes nothing."""

    kind: ClassVar[type[RegionTask]]
    pool: Dataset
    truth: LabelFile | None = None
    labels: Sequence[LabelFile] = ()  # from `Opening.label_paths`

    @abstractmethod
    def __init__(self, opening: Opening) -> None: ...

    @staticmethod
    @abstractmethod
    def recognises(options: QueueOptions) -> bool:
        """Return whether the files show that they are of this task. Those of any other must not raise."""

    @staticmethod
    @abstractmethod
    def reads_labels(path: str) -> bool:
        """Return whether a value of --labels is in one of the task's own formats."""

    @abstractmethod
    def make_task(self, outputs: Columns | None) -> RegionTask | None:
        """Return the task, without its thresholds. `outputs` are the model's, if it has run.

        Return None if only those could tell the classes.
        """

    @abstractmethod
    def read_saved(self, start: int, stop: int) -> np.ndarray:
        """Return the ragged outputs of some rows of the pool from --predictions, once the task is made."""

    def check_labels(self, file: LabelFile, rows: np.ndarray, labels: np.ndarray) -> None:  # noqa: B027
        """Refuse a label that cannot be its row's. A file's entry has the row −1 if its label is not used."""

    def keep_parsed(self, cache: Cache) -> None:  # noqa: B027
        """Store what has been parsed in the cache of the locked folder, for later runs."""

    def write_facts(self, stage: Path) -> None:  # noqa: B027
        """Write into the folder of a run's unfinished results what only these files can tell of its rows."""

    def reading(self) -> list[dict[str, Any]]:
        """Return any further entries of the summary's `reading`, once the task is made."""
        return []
