"""Which rows a retraining sweep adds (T), which it measures on (V), and which show forgetting.

T and V are parts of the pool. An adversarial row's *source* is the row from which it was made, and
rows of one source can be kept on one side. *Clean* rows are ordinary ones, on which the model
should stay as good as it was.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow.compute as pc

from distgini.algorithms.ties import scramble, tie_keys
from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.labels.truth import labels_in_dataset
from distgini.study.labelled_rows import LabelledRows
from distgini.tasks.base import Task

_MAX_TRAINING_ROWS_TESTED = 10_000


def groups(rows: Dataset, by_source: bool, seed: int) -> np.ndarray:
    """Return a hash for each row that is equal for rows that must stay on one side of the split."""
    keys = []
    for start, ids in rows.id_blocks():
        if by_source:  # an adversarial row goes with the row from which it was made
            ids = rows.source_ids(np.arange(start, start + len(ids)))
        keys.append(tie_keys(ids, seed))
    return scramble(scramble(np.concatenate(keys)))  # unrelated to other uses of the ids' hashes


@dataclass(frozen=True)
class Split:
    t: np.ndarray  # masks over the pool
    v: np.ndarray
    groups: np.ndarray  # each row's hash by `groups`
    is_even: bool  # T is a half, not the rows labelled so far

    @classmethod
    def even(cls, groups: np.ndarray, usable: np.ndarray) -> Self:
        """Split the usable rows into two halves, without separating a group."""
        if not usable.any():
            raise InputError("The pool has no labels to train on. Pass all as --truth, or some as --labels.")
        distinct = np.unique(groups[usable])
        if len(distinct) < 2:
            raise InputError(
                "The pool cannot be split into T and V: it has fewer than two labelled source rows. "
                "Label more, or pass the classes of all rows as --truth."
            )
        first = groups < distinct[len(distinct) // 2]
        return cls(usable & first, usable & ~first, groups, is_even=True)

    @classmethod
    def by_labels(cls, groups: np.ndarray, usable: np.ndarray, labelled: np.ndarray) -> Self:
        """Make the labelled rows T, and the usable rows of all other groups V."""
        if not labelled.any():
            raise InputError(
                "--labels labels no row yet, so there is nothing to add. "
                "Label the queue first, with `distgini label`."
            )
        return cls(labelled, usable & ~np.isin(groups, groups[labelled]), groups, is_even=False)

    def given_clean(self, clean: Dataset, task: Task, seed: int) -> tuple[str, LabelledRows]:
        """Return a description and the rows of --clean, without those from which T was made."""
        clean_labels = labels_in_dataset(clean, task)
        if clean_labels is None:
            raise InputError(
                f"--clean {clean.files[0]} holds no labels, so no accuracy can be measured on it. "
                "Pass rows with their labels, or leave out --clean."
            )
        keys = groups(clean, by_source=True, seed=seed)
        training_groups = self.groups[self.t]
        unseen = ~np.isin(keys, training_groups)
        if self.is_even and not unseen.all():
            # Only rows that the model had right are sources, so dropping just those would bias the rest.
            # T is the lower half of the hashes, so the rows above it are a fair sample without them.
            unseen = keys > training_groups.max()
        use_all = not unseen.any() or self.t is self.v  # T is V with --split none
        rows = None if use_all else np.flatnonzero(unseen)
        return "--clean", LabelledRows.from_dataset(clean, clean_labels, rows)

    def default_clean(
        self, pool: Dataset, truth: np.ndarray, train: Dataset, train_labels: np.ndarray
    ) -> tuple[str, LabelledRows]:
        """Return a description and the clean rows to use without --clean."""
        v_rows = np.flatnonzero(self.v)
        has_no_attack = pc.equal(pool.text("attack", v_rows), "").to_numpy(zero_copy_only=False)
        original = v_rows[has_no_attack]
        if 0 < len(original) < len(v_rows):
            return "the part of V that is not adversarial", LabelledRows.from_dataset(pool, truth, original)
        step = math.ceil(len(train) / _MAX_TRAINING_ROWS_TESTED)
        train_rows = np.arange(0, len(train), step)
        return "the training rows", LabelledRows.from_dataset(train, train_labels, train_rows)
