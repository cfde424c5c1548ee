"""How strongly the classifiers contradict a label. A wrong label is counted as a mistake of the model.

The classifiers are the model and any *second opinion*, another classifier of the same rows. A label's
*support* is the probability that a classifier gives it. All rows go by *run index*, their position among the
run's rows.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from distgini.algorithms.class_model import uncompress
from distgini.core.errors import InputError, RunError
from distgini.core.types import UNKNOWN
from distgini.inference.columns import gather
from distgini.report.editors import editor_for
from distgini.runs import second_opinions
from distgini.runs.ranked_rows import RankedRows
from distgini.tasks.base import Predictions


class Support:
    """Where a run has kept too little to tell a label's support, this gives the most that it can be."""

    def __init__(self, rows: RankedRows) -> None:
        self._rows = rows
        # What has been worked out from the outputs: for each row a label, and the model's support of it.
        self._known: dict[int, tuple[int, float]] = {}

    @cached_property
    def _opinions(self) -> tuple[np.ndarray, list[Predictions]]:
        """Each row's index into the opinions' predictions, which is −1 without a dispute, and those."""
        pool_indexes, opinions = second_opinions.read(self._rows.run)
        indexes = np.full(len(self._rows), -1, np.int32)
        indexes[self._rows.run_indexes(pool_indexes)] = np.arange(len(pool_indexes))
        return indexes, opinions

    def _by_predictions(self, predictions: Predictions, labels: np.ndarray) -> np.ndarray:
        is_contradicted = self._rows.task.compare(predictions, labels).is_mistake
        return np.where(is_contradicted, 1 - predictions.confidence, predictions.confidence)

    def _by_model(self, run_indexes: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the (m,) support by the model's outputs, of which each row's are read once for a label."""
        rows = self._rows
        pairs = list(zip(run_indexes.tolist(), labels.tolist(), strict=True))
        is_new = np.array([self._known.get(row, (UNKNOWN,))[0] != label for row, label in pairs], bool)
        if is_new.any():
            new_rows, new_labels = run_indexes[is_new], labels[is_new]
            support = self._by_predictions(rows.predictions[new_rows], new_labels)
            if parts := rows.parts:
                with suppress(RunError, InputError, OSError):  # a later run may have removed them
                    outputs = gather(parts, "outputs", rows.pool_indexes[new_rows])
                    are_logits = rows.run.summary["outputs"] == "logits"
                    support = editor_for(rows.task).support(outputs, are_logits, new_labels)
            entries = zip(new_labels.tolist(), support.tolist(), strict=True)
            self._known.update(zip(new_rows.tolist(), entries, strict=True))
        return np.array([self._known[row][1] for row, _ in pairs])

    def _by_outputs(self, run_indexes: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the (m, classifiers) support by those classifiers whose likeliest classes the run has."""
        candidates = self._rows.signals.candidates
        if candidates is None or not self._rows.task.has_one_class_a_row:
            return self._by_model(run_indexes, labels)[:, None]
        candidates = candidates[run_indexes]
        is_label = candidates.classes == labels[:, None]
        # The last candidate stands for all classes that are not listed.
        places = np.where(is_label.any(axis=1), is_label.argmax(axis=1), -1)
        weights = np.exp(uncompress(candidates.logits))  # (m, candidates, classifiers)
        return weights[np.arange(len(labels)), places] / weights.sum(axis=1)

    def of(self, run_indexes: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the (m, classifiers) support of m rows' labels. The model is the first classifier."""
        support = self._by_outputs(run_indexes, labels)
        if support.shape[1] > 1:
            return support
        all_indexes, opinions = self._opinions
        indexes = all_indexes[run_indexes]
        is_disputed = indexes >= 0
        support = np.repeat(support, 1 + len(opinions), axis=1)  # as an opinion that agrees with the model
        for column, predictions in enumerate(opinions, start=1):
            disputed = predictions[indexes[is_disputed]]
            support[is_disputed, column] = self._by_predictions(disputed, labels[is_disputed])
        return support
