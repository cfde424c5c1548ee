"""Which rows a retraining sweep adds (T), which it measures on (V), and which show forgetting."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow.compute as pc

from distgini.algorithms.ties import scramble, tie_keys
from distgini.core.errors import InputError
from distgini.data import labels
from distgini.data.classes import Classes
from distgini.data.dataset import Dataset
from distgini.study.labelled_rows import LabelledRows

_MOST_TRAINING_ROWS_TESTED = 10_000


def groups(rows: Dataset, by_source: bool, seed: int) -> np.ndarray:
    """A hash for each row, equal for rows that must stay on one side."""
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
        if not labelled.any():
            raise InputError("--labels labels no row yet, so there is nothing to add.")
        return cls(labelled, usable & ~np.isin(groups, groups[labelled]), groups, is_even=False)

    def given_clean(self, clean: Dataset, classes: Classes, seed: int) -> tuple[str, LabelledRows]:
        """The rows of --clean, without the sources of T."""
        if (own := labels.own(clean, classes)) is None:
            raise InputError(
                f"--clean {clean.files[0]} holds no labels, so no accuracy can be measured on it."
            )
        keys, taught = groups(clean, True, seed), self.groups[self.t]
        unseen = ~np.isin(keys, taught)
        if self.is_even and not unseen.all():
            # Only rows that the model had right are sources, so dropping just those would bias the rest.
            unseen = keys > taught.max()
        whole = not unseen.any() or self.t is self.v
        return "--clean", LabelledRows.of(clean, own, None if whole else np.flatnonzero(unseen))

    def default_clean(
        self, pool: Dataset, truth: np.ndarray, train: Dataset, train_labels: np.ndarray
    ) -> tuple[str, LabelledRows]:
        rows = np.flatnonzero(self.v)
        original = rows[pc.equal(pool.text("attack", rows), "").to_numpy(zero_copy_only=False)]
        if 0 < len(original) < len(rows):
            return "the part of V that is not adversarial", LabelledRows.of(pool, truth, original)
        rows = np.arange(0, len(train), -(-len(train) // _MOST_TRAINING_ROWS_TESTED))
        return "the training rows", LabelledRows.of(train, train_labels, rows)
