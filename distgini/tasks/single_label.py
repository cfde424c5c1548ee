"""The task of a classifier that gives each row one class. A label is the index of the row's true class."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from distgini.algorithms import impurity
from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN, Arrays
from distgini.tasks import single_label_checks
from distgini.tasks.base import SAVED_PREDICTIONS, Choice, Confusion, Predictions, Task, predictions_column

# Each column of classes, with the column of their probabilities.
_CLASS_COLUMNS = {"predicted": "confidence", "runner_up": "runner_up_confidence"}
_LEAST_PROBABILITY = 1e-12  # keeps the logarithm finite


class SingleLabel(Task):
    """The prediction is the likeliest class, unless a rule says otherwise. Any other label is a mistake."""

    name = "single-label"
    has_one_class_a_row = True
    ranking_columns = ("predicted", "confidence")
    queue_columns = ("runner_up", "runner_up_confidence")

    def decide(self, p: np.ndarray) -> np.ndarray:
        """Return the (…) predicted classes for (…, classes) probabilities. Of equal ones, the first wins."""
        return self.rule.decide(p) if self.rule else p.argmax(axis=-1)

    def rescale(self, p: np.ndarray) -> np.ndarray:
        """Return (…, classes) probabilities, rescaled to be equal on the model's decision boundary."""
        return self.rule.rescale(p) if self.rule else p

    def predicted_classes(self, arrays: Arrays, are_logits: bool, p: np.ndarray) -> np.ndarray:
        """Return the (n,) predictions for a shard's arrays, whose outputs give the probabilities `p`."""
        outputs = arrays["outputs"]
        if self.thresholds and not are_logits and outputs.dtype.kind == "f" and p.shape[1] == 2:
            # The model compares its own numbers with the threshold. Normalising them may change their last
            # digit, and a forest's votes often equal a threshold exactly.
            p = outputs if outputs.shape[1] == 2 else np.c_[1 - outputs, outputs]
        decided = self.decide(p)
        saved = arrays.get(SAVED_PREDICTIONS)
        return decided if saved is None else np.where(saved == UNKNOWN, decided, saved)

    def predicted_by_opinion(self, arrays: Arrays, name: str) -> np.ndarray:
        """Return the (n,) predictions of another classifier, whose probabilities a shard has under `name`."""
        own_predictions = arrays.get(predictions_column(name))
        return self.decide(arrays[name]) if own_predictions is None else own_predictions

    def reduce(self, outputs: np.ndarray, are_logits: bool) -> Arrays:
        return self.reduce_shard({"outputs": outputs}, are_logits)

    def reduce_shard(self, arrays: Arrays, are_logits: bool) -> Arrays:
        """Return each row's predicted class, the likeliest other class, and the probabilities of both."""
        p = probabilities(arrays["outputs"], are_logits)
        rows = np.arange(len(p))
        predicted = self.predicted_classes(arrays, are_logits, p)
        confidence = p[rows, predicted]
        p[rows, predicted] = -1
        runner_up = p.argmax(axis=1)
        return {
            "predicted": predicted.astype(self.label_type),
            "confidence": confidence,
            "runner_up": runner_up.astype(self.label_type),
            "runner_up_confidence": p[rows, runner_up],
        }

    def predictions(self, columns: Mapping[str, np.ndarray]) -> Predictions:
        return Predictions(columns["confidence"], group=columns["predicted"], key=columns["predicted"])

    def doubt(self, p: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Return DeepGini's score for (n, classes) probabilities, 1 − Σ p² (Feng et al., ISSTA 2020).

        That impurity is the probability of a mistake if the prediction were drawn from p, and knows nothing
        of a threshold. So under one, the score is the probability that the `predicted` class is wrong. It is
        highest for the rows that only just pass the decision boundary.
        """
        return impurity.least_confidence(p, predicted) if self.has_unequal_thresholds else impurity.gini(p)

    def expected_errors(self, arrays: Arrays, are_logits: bool) -> np.ndarray:
        """Return the probability that the predicted class is wrong."""
        p = probabilities(arrays["outputs"], are_logits)
        return impurity.least_confidence(p, self.predicted_classes(arrays, are_logits, p))

    def uncertainty(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        p = probabilities(outputs, are_logits)
        if not self.has_unequal_thresholds:  # which saves deciding
            return impurity.gini(p)
        return self.doubt(p, self.predicted_classes({"outputs": outputs}, are_logits, p))

    def decision_margin(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return the log of the ratio of the two largest probabilities, rescaled by any threshold."""
        p = self.rescale(probabilities(outputs, are_logits))
        second, first = np.log(np.partition(p, -2, axis=1)[:, -2:].clip(min=_LEAST_PROBABILITY)).T
        return np.asarray(first - second)

    def as_vectors(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return the log-probabilities, centred in each row. They are the logits, up to a constant."""
        log_p = np.log(probabilities(outputs, are_logits) + _LEAST_PROBABILITY)
        return log_p - log_p.mean(axis=1, keepdims=True)

    @property
    def label_type(self) -> np.dtype:
        return self.classes.index_type

    def is_label(self, number: int) -> bool:
        return 0 <= number < self.classes.count

    def parse_label(self, text: str) -> int | None:
        return self.classes.index_of(text)

    def parse_labels(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        return self.classes.indexes(values, describe_row)

    def count_errors(self, predictions: Predictions, labels: np.ndarray) -> np.ndarray:
        return (labels != predictions.key).astype(np.uint8)

    def translate_predictions(self, predictions: Predictions, origin: Task) -> Predictions:
        predicted = self.translate_labels(predictions.key, origin)
        return Predictions(predictions.confidence, group=predicted, key=predicted)

    def translate_labels(self, labels: np.ndarray, origin: Task) -> np.ndarray:
        """Match the classes by name. One that this model lacks gets an index beyond all of its own."""
        titles, old_titles = self.classes.titles, origin.classes.titles
        if titles == old_titles:
            return labels
        matches = [self.classes.index_of_name(title) for title in old_titles]
        new_indexes = [len(titles) + old if new is None else new for old, new in enumerate(matches)]
        return np.array([*new_indexes, UNKNOWN])[labels]  # UNKNOWN is −1, so it takes the last entry

    def warn_about_truth(self, confusion: Confusion) -> None:
        single_label_checks.warn_about_truth(confusion, self.classes, self.has_unequal_thresholds)

    @property
    def group_names(self) -> list[str]:
        return self.classes.titles

    def describe_predictions(self, predictions: Predictions) -> list[str]:
        return self.describe_labels(predictions.key)

    def describe_labels(self, labels: np.ndarray) -> list[str]:
        names = self.classes.names
        return [names[label] if names else str(label) for label in labels.tolist()]

    def describe_column(self, name: str, values: list[Any]) -> list[str] | None:
        are_only_numbered = self.classes.titles == [str(index) for index in range(self.classes.count)]
        if name not in _CLASS_COLUMNS or are_only_numbered:
            return None
        return self.describe_labels(np.array(values, int))

    def choices(self, row: Mapping[str, Any]) -> list[Choice]:
        return [
            (int(row[class_column]), float(row[probability_column]))
            for class_column, probability_column in _CLASS_COLUMNS.items()
            if class_column in row
        ]

    def choices_from_outputs(
        self, outputs: np.ndarray, are_logits: bool, most: int, key: int | None = None
    ) -> list[Choice]:
        """Return the predicted class, followed by the likeliest others."""
        p = probabilities(outputs, are_logits)
        predicted = self.predict(outputs[None], are_logits).key[0] if key is None else key
        likeliest = np.argsort(-p, kind="stable")
        offered = np.r_[predicted, likeliest[likeliest != predicted]][:most]
        return [(int(index), float(p[index])) for index in offered]
