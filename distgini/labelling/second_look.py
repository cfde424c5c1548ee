"""How strongly the classifiers contradict a label. A wrong label is counted as a mistake of the model.

The classifiers are the model and any *second opinion*, another classifier of the same rows. A label's
*support* is the probability that a classifier gives it. All rows go by *run index*, their position among the
run's rows.
"""

from functools import cached_property

import numpy as np

from distgini.algorithms.class_model import uncompress
from distgini.runs import second_opinions
from distgini.runs.ranked_rows import RankedRows
from distgini.tasks.base import Predictions


class Support:
    """Where a run has kept too little to tell a label's support, this gives the most that it can be."""

    def __init__(self, rows: RankedRows) -> None:
        self._rows = rows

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

    def _by_outputs(self, run_indexes: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the (m, classifiers) support by those classifiers whose likeliest classes the run has."""
        candidates = self._rows.signals.candidates
        if candidates is None:
            return self._by_predictions(self._rows.predictions[run_indexes], labels)[:, None]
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
