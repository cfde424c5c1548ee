"""Which rows a retraining sweep adds (T), which it measures on (V), and which show forgetting."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow.compute as pc

from distgini.algorithms.ties import scramble, tie_keys
from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.data.schema.classes import Classes
from distgini.labels.truth import labels_in_dataset
from distgini.study.labelled_rows import LabelledRows

_MAX_TRAINING_ROWS_TESTED = 10_000


def groups(rows: Dataset, by_source: bool, seed: int) -> np.ndarray:
    """Return a hash for each row that is equal for rows that must stay on one side of the split."""
    keys = [
        tie_keys(rows.source_ids(np.arange(start, start + len(ids))) if by_source else ids, seed)
        for start, ids in rows.id_blocks()
    ]
    return scramble(scramble(np.concatenate(keys)))  # unrelated to the tie order and to adaptive's sample


@dataclass(frozen=True)
class Split:
    t: np.ndarray  # masks over the pool
    v: np.ndarray
    groups: np.ndarray
    is_even: bool  # T is a half, not the rows labelled so far

    @classmethod
    def even(cls, groups: np.ndarray, usable: np.ndarray) -> Self:
        """Split the usable rows into two halves, without separating a group."""
        if not usable.any():
            raise InputError("The pool has no labels to train on. Pass all as --truth, or some as --labels.")
        distinct = np.unique(groups[usable])
        if len(distinct) < 2:
            raise InputError(
                "The pool cannot be split into T and V: it has fewer than two labelled source rows."
            )
        first = groups < distinct[len(distinct) // 2]
        return cls(usable & first, usable & ~first, groups, is_even=True)

    @classmethod
    def by_labels(cls, groups: np.ndarray, usable: np.ndarray, labelled: np.ndarray) -> Self:
        """Make the labelled rows T, and the usable rows of all other groups V."""
        if not labelled.any():
            raise InputError("--labels labels no row yet, so there is nothing to add.")
        return cls(labelled, usable & ~np.isin(groups, groups[labelled]), groups, is_even=False)

    def given_clean(self, clean: Dataset, classes: Classes, seed: int) -> tuple[str, LabelledRows]:
        """Return a description and the rows of --clean, without those from which T was made."""
        if (clean_labels := labels_in_dataset(clean, classes)) is None:
            raise InputError(
                f"--clean {clean.files[0]} holds no labels, so no accuracy can be measured on it."
            )
        keys, training_groups = groups(clean, True, seed), self.groups[self.t]
        unseen = ~np.isin(keys, training_groups)
        if self.is_even and not unseen.all():
            # Only rows that the model had right are sources, so dropping just those would bias the rest.
            unseen = keys > training_groups.max()
        use_all = not unseen.any() or self.t is self.v
        return "--clean", LabelledRows.from_dataset(
            clean, clean_labels, None if use_all else np.flatnonzero(unseen)
        )

    def default_clean(
        self, pool: Dataset, truth: np.ndarray, train: Dataset, train_labels: np.ndarray
    ) -> tuple[str, LabelledRows]:
        """Return a description and the clean rows to use without --clean."""
        rows = np.flatnonzero(self.v)
        original = rows[pc.equal(pool.text("attack", rows), "").to_numpy(zero_copy_only=False)]
        if 0 < len(original) < len(rows):
            return "the part of V that is not adversarial", LabelledRows.from_dataset(pool, truth, original)
        rows = np.arange(0, len(train), -(-len(train) // _MAX_TRAINING_ROWS_TESTED))
        return "the training rows", LabelledRows.from_dataset(train, train_labels, rows)
