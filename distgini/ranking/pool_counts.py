"""Counting a pool's rows, predictions and mistakes shard by shard, whatever method ranks them.

A *shard* is a block of rows. The *truth* is the true classes that came with the pool, and *collected* labels
are those that people have given since. An adversarial row names the *attack*, such as fgsm, that made it.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distgini.tasks.base import Outcomes, Predictions, Task

ORIGINAL = "none"  # the attack of a row that is not adversarial
ORIGINAL_CODE = 0
_MOST_PAIRS = 10_000  # where nearly every row may have a label of its own, the first shards have to do
_MOST_ATTACKS = 64  # any further ones are counted together, as "others"


@dataclass
class AttackCounts:
    """The ranked rows of one attack, which are those without a collected label."""

    code: int  # stands for the attack in the rankings' columns
    rows: int = 0
    with_truth: int = 0
    misclassified: int = 0


class PoolCounts:
    """The counts so far. They are whole once every shard has been added."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.rows = 0
        self.rows_by_group = np.zeros(len(task.group_names), np.int64)
        self._rows_by_class: list[np.ndarray] = []  # of each shard
        self.labelled = 0
        self.mistakes_labelled = 0
        self.with_truth = 0
        self.misclassified = 0
        self.confusion = Counter[tuple[int, int]]()  # of the original rows, by truth and prediction
        self.by_attack = {ORIGINAL: AttackCounts(ORIGINAL_CODE)}

    @property
    def ranked(self) -> int:
        return self.rows - self.labelled

    @property
    def rows_by_class(self) -> np.ndarray:
        """For each class, the number of rows for which it is predicted."""
        return np.asarray(np.sum(self._rows_by_class, axis=0))

    @property
    def attacks(self) -> dict[str, AttackCounts]:
        """The attacks that have ranked rows, by name. It is empty if no row is adversarial."""
        if len(self.by_attack) == 1:
            return {}
        return {name: counts for name, counts in sorted(self.by_attack.items()) if counts.rows}

    def _code_of(self, name: str) -> int:
        if name not in self.by_attack and len(self.by_attack) >= _MOST_ATTACKS:
            name = "others"
        return self.by_attack.setdefault(name, AttackCounts(code=len(self.by_attack))).code

    def attack_codes(self, attack_names: pa.Array | None, n_rows: int) -> np.ndarray:
        """Return a small number for each row's attack. None stands for rows that are all original."""
        if attack_names is None:
            return np.full(n_rows, ORIGINAL_CODE, np.int8)
        encoded = attack_names.dictionary_encode()
        codes = [self._code_of(name or ORIGINAL) for name in encoded.dictionary.to_pylist()]
        return np.array(codes, np.int8)[encoded.indices.to_numpy()]

    def add(
        self, predictions: Predictions, truth: np.ndarray, collected: Outcomes, attack_codes: np.ndarray
    ) -> None:
        """Count one shard. `collected` are its outcomes under the labels that have been collected."""
        by_truth = self._task.compare(predictions, truth)
        self.rows += len(predictions)
        self.rows_by_group += np.bincount(predictions.group, minlength=len(self.rows_by_group))
        self._rows_by_class.append(self._task.count_classes(predictions))
        self.labelled += collected.n_labelled
        self.mistakes_labelled += collected.n_mistakes
        self.with_truth += by_truth.n_labelled
        self.misclassified += by_truth.n_mistakes

        is_judged = by_truth.is_labelled & (attack_codes == ORIGINAL_CODE)
        if is_judged.any():
            self._add_to_confusion(truth[is_judged], predictions.key[is_judged])
        for counts in self.by_attack.values():
            is_ranked = (attack_codes == counts.code) & ~collected.is_labelled
            counts.rows += int(np.count_nonzero(is_ranked))
            counts.with_truth += int(np.count_nonzero(is_ranked & by_truth.is_labelled))
            counts.misclassified += int(np.count_nonzero(is_ranked & by_truth.is_mistake))

    def _add_to_confusion(self, truth: np.ndarray, keys: np.ndarray) -> None:
        # Each pair becomes one number, since counting numbers is many times quicker than counting pairs.
        if not self._task.has_one_class_a_row and len(self.confusion) > _MOST_PAIRS:
            return
        labels, label_indexes = np.unique(truth, return_inverse=True)
        distinct_keys, key_indexes = np.unique(keys, return_inverse=True)
        pair_numbers = label_indexes * len(distinct_keys) + key_indexes
        numbers, sizes = np.unique(pair_numbers, return_counts=True)
        for number, n_rows in zip(numbers.tolist(), sizes.tolist(), strict=True):
            label_index, key_index = divmod(number, len(distinct_keys))
            self.confusion[int(labels[label_index]), int(distinct_keys[key_index])] += n_rows
