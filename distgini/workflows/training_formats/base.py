"""What the writer of each format is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from distgini.data.row_digests import DIGEST_COLUMN, format_digest
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs
from distgini.tasks.regions import RegionTask, in_blocks

TRAIN, VALIDATION = "train", "val"  # the splits, as trainers name them


@dataclass(frozen=True)
class TrainingRows:
    """A run's rows with their true regions. Each goes by its *run index*, its position among them."""

    rows: RankedRows
    task: RegionTask
    inputs: RunInputs | None  # None if the run has no images or texts, or if they are gone
    labels: np.ndarray  # (n,) full labels

    def with_regions(self, run_indexes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each of these rows with its true regions."""
        for block in in_blocks(len(run_indexes)):
            some = run_indexes[block]
            yield from zip(some.tolist(), self.task.regions_of(self.labels[some]).by_row(), strict=True)

    def digest_field(self, run_index: int) -> dict[str, str]:
        """Return the hash of a row's content, which keeps its label from being read back for another."""
        digests = self.rows.digests
        return {} if digests is None else {DIGEST_COLUMN: format_digest(int(digests[run_index]))}


class Writer(ABC):
    """Writes labelled rows into `stage`, a temporary folder."""

    task_name: ClassVar[str]
    # The endings of an --out that names the file of the training rows. Any other --out is a folder.
    suffixes: ClassVar[tuple[str, ...]]

    def __init__(self, source: TrainingRows, stage: Path, file_name: str | None) -> None:
        """`file_name` is that of --out, unless that is a folder."""
        self.source, self.stage, self.file_name = source, stage, file_name

    def name_of(self, split: str) -> str:
        """Return the name of a split's file. Beside labels.json, the validation rows are labels.val.json."""
        if self.file_name is None:
            return f"{split}{self.suffixes[0]}"
        stem, _, suffix = self.file_name.rpartition(".")
        return self.file_name if split == TRAIN else f"{stem}.{split}.{suffix}"

    @abstractmethod
    def write(self, split: str, run_indexes: np.ndarray) -> list[int]:
        """Write the rows of one split, and return those that are still in the pool and so were written."""

    @abstractmethod
    def finish(self) -> list[str]:
        """Write what the splits share, and return sentences on what the user should know of the files."""
