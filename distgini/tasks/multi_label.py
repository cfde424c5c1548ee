"""The task of a classifier that gives each row any number of classes.

Each class is a decision of its own: it is *said* if its probability reaches its threshold. A row is a mistake
if any decision is wrong. A label, like a prediction's key, is the integer that `ClassSets` gives a set.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN, Arrays
from distgini.tasks import class_lists, class_sets, multi_label_parsing
from distgini.tasks.base import Choice, Confusion, OpenFile, Predictions, Task
from distgini.tasks.class_sets import ClassSets
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import USUAL_THRESHOLD, DecisionRule

_PACKED_SETS = "packed sets"  # beside the reduced columns, it takes the sets from a worker to the table
_LEAST_PROBABILITY = 1e-7  # keeps the log-odds finite
_FEWEST_ROWS_ALL_RIGHT = 50
_NOT_STORED = "(other classes)"  # for a set that only a run which has been deleted had in its table


class MultiLabel(Task):
    """A row's group is the only class said of it, or else says that there are none or several."""

    name = "multi-label"
    has_one_class_a_row = False
    default_method = "expected-errors"
    ranking_columns = ("predicted", "confidence", "predicted_group")
    queue_columns = ("doubtful", "doubtful_probability")  # the class whose decision is most likely wrong

    def __init__(self, classes: Classes, rule: DecisionRule | None = None) -> None:
        super().__init__(classes, rule)
        self._sets = ClassSets()

    def with_rule(self, rule: DecisionRule | None) -> Self:
        task = super().with_rule(rule)
        task._sets = self._sets
        return task

    def with_classes(self, titles: Sequence[str]) -> Self:
        task = super().with_classes(titles)
        task._sets = self._sets
        return task

    def write_annotations(self, path: Path, earlier_keys: Sequence[np.ndarray]) -> None:
        self._sets.write(path)

    def restore_annotations(self, open_file: OpenFile) -> None:
        self._sets = ClassSets(open_file)

    def include_annotations(self, other: Task) -> None:
        if isinstance(other, MultiLabel):
            self._sets.include(other._sets)

    @property
    def class_thresholds(self) -> np.ndarray:
        """The threshold of each class, also where nothing has set one."""
        return np.array(self.thresholds or [USUAL_THRESHOLD] * self.classes.count)

    @property
    def has_unequal_thresholds(self) -> bool:
        return bool((self.class_thresholds != USUAL_THRESHOLD).any())

    # Sets of classes.

    def encode(self, has_class: np.ndarray) -> np.ndarray:
        """Convert (n, classes) truth values to (n,) labels."""
        words = class_sets.pack(has_class)
        labels = class_sets.codes_of(words)
        self._sets.remember(labels, words)
        return labels

    def decode(self, labels: np.ndarray) -> np.ndarray:
        words, _ = self._sets.look_up(labels)
        return class_sets.unpack(words, self.classes.count)

    def label_of(self, indexes: Sequence[int]) -> int:
        """Return the label of a row that has the classes at these indexes."""
        return int(self.encode(np.isin(np.arange(self.classes.count), indexes)[None])[0])

    def classes_in(self, label: int) -> list[int]:
        """Return the indexes of the classes in a label, or in a prediction's key."""
        indexes: list[int] = np.flatnonzero(self.decode(np.array([label]))[0]).tolist()
        return indexes

    # From outputs to predictions.

    def probabilities(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return each class's own probability, in the shape of the outputs. Logits go through a sigmoid."""
        if not are_logits:
            return outputs.astype(np.result_type(outputs.dtype, np.float32), copy=False)
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-outputs.astype(np.float64)))

    def decide(self, p: np.ndarray) -> np.ndarray:
        """Return which of (…, classes) probabilities are said."""
        # In float32, 0.7 lies below the threshold 0.7, unless that is rounded in the same way.
        return p >= self.class_thresholds.astype(p.dtype)

    def _decisions(self, outputs: np.ndarray, are_logits: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return which classes are said, and the model's probability that each decision is wrong."""
        p = self.probabilities(outputs, are_logits)
        is_said = self.decide(p)
        doubts = p - is_said
        return is_said, np.abs(doubts, out=doubts)

    def _groups(self, is_said: np.ndarray, words: np.ndarray) -> np.ndarray:
        n_classes, n_said = self.classes.count, np.bitwise_count(words).sum(axis=1)
        groups = np.where(n_said == 1, is_said.argmax(axis=1), n_classes + (n_said > 1))
        return groups.astype(np.min_scalar_type(-n_classes - 2))

    def reduce(self, outputs: np.ndarray, are_logits: bool) -> Arrays:
        """The confidence is the probability that every decision is right, if they are independent."""
        is_said, doubts = self._decisions(outputs, are_logits)
        words = class_sets.pack(is_said)
        doubtful = doubts.argmax(axis=1)
        doubtful_outputs = outputs[np.arange(len(outputs)), doubtful]
        return {
            "predicted": class_sets.codes_of(words),
            "confidence": np.subtract(1, doubts, out=doubts).prod(axis=1).astype(np.float64),
            "predicted_group": self._groups(is_said, words),
            "doubtful": doubtful.astype(self.classes.index_type),
            "doubtful_probability": self.probabilities(doubtful_outputs, are_logits).astype(np.float64),
            _PACKED_SETS: words,
        }

    def predictions(self, columns: Mapping[str, np.ndarray]) -> Predictions:
        if _PACKED_SETS in columns:
            self._sets.remember(columns["predicted"], columns[_PACKED_SETS])
        return Predictions(columns["confidence"], columns["predicted_group"], columns["predicted"])

    def count_classes(self, predictions: Predictions) -> np.ndarray:
        n_classes = self.classes.count
        counts = np.bincount(predictions.group, minlength=n_classes)[:n_classes]
        return counts + self.decode(predictions.key[predictions.group > n_classes]).sum(axis=0)

    def expected_errors(self, arrays: Arrays, are_logits: bool) -> np.ndarray:
        """Return the sum over the classes of 1 − p for one that is said, and of p for any other."""
        _, doubts = self._decisions(arrays["outputs"], are_logits)
        return np.einsum("ij->i", doubts, dtype=np.float64)

    def uncertainty(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        return self.expected_errors({"outputs": outputs}, are_logits)

    def decision_margin(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return how far, in log-odds, the class that is nearest to its threshold lies from it."""
        distances = self.as_vectors(outputs, are_logits) - _log_odds(self.class_thresholds)
        return np.abs(distances).min(axis=1)

    def as_vectors(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return each class's log-odds."""
        return _log_odds(self.probabilities(outputs, are_logits))

    # Labels.

    @property
    def label_type(self) -> np.dtype:
        return np.min_scalar_type(-(1 << min(self.classes.count, 63)))

    def is_label(self, number: int) -> bool:
        return 0 <= number < 1 << 63 and self.label_of(self.classes_in(number)) == number

    def parse_labels(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        """Convert a matrix of 0 and 1, or a list of classes for each row. A blank is UNKNOWN."""
        return self._labels(multi_label_parsing.read(values, self.classes, describe_row))

    def parse_truth(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        """Like `parse_labels`, but an empty cell may be the list of no class."""
        return self._labels(multi_label_parsing.read(values, self.classes, describe_row, is_truth=True))

    def _labels(self, read: multi_label_parsing.ReadSets) -> np.ndarray:
        labels = np.where(read.is_blank, UNKNOWN, self.encode(read.has_class))
        return labels.astype(self.label_type)[read.of_row]

    # Comparing.

    def count_errors(self, predictions: Predictions, labels: np.ndarray) -> np.ndarray:
        """Return the number of classes that are false or missed."""
        errors = np.zeros(len(labels), np.min_scalar_type(self.classes.count))
        wrong = np.flatnonzero((labels != predictions.key) & (labels != UNKNOWN))
        if len(wrong):
            words, _ = self._sets.look_up(np.r_[predictions.key[wrong], labels[wrong]])
            said, true = np.split(words, 2)
            errors[wrong] = np.bitwise_count(said ^ true).sum(axis=1).clip(min=1)
        return errors

    def translate_predictions(self, predictions: Predictions, origin: Task) -> Predictions:
        keys = self.translate_labels(predictions.key, origin)
        if origin.classes.titles == self.classes.titles:
            return predictions
        is_said = self.decode(keys)
        return Predictions(predictions.confidence, self._groups(is_said, class_sets.pack(is_said)), keys)

    def translate_labels(self, labels: np.ndarray, origin: Task) -> np.ndarray:
        """Match the classes by name. One that this model lacks is left out."""
        if not isinstance(origin, MultiLabel):
            raise InputError(f"A {origin.name} model cannot be compared with a {self.name} one.")
        if origin.classes.titles == self.classes.titles:
            self.include_annotations(origin)
            return labels
        distinct, of_row = np.unique(labels, return_inverse=True)
        had_class = origin.decode(distinct)
        has_class = np.zeros((len(distinct), self.classes.count), bool)
        for old, title in enumerate(origin.classes.titles):
            if (new := self.classes.index_of_name(title)) is not None:
                has_class[:, new] = had_class[:, old]
        return np.where(distinct == UNKNOWN, UNKNOWN, self.encode(has_class))[of_row]

    def warn_about_truth(self, confusion: Confusion) -> None:
        n_rows = sum(confusion.values())
        if n_rows >= _FEWEST_ROWS_ALL_RIGHT and all(label == key for label, key in confusion):
            console.warn(
                f"The labels equal the predictions in all {n_rows:,} rows. If they are the model's own "
                "predictions, pass the true ones as --truth."
            )

    # For people.

    @property
    def group_names(self) -> list[str]:
        return [*(f"only {title}" for title in self.classes.titles), "no class", "several classes"]

    def describe_predictions(self, predictions: Predictions) -> list[str]:
        return self.describe_labels(predictions.key)

    def describe_labels(self, labels: np.ndarray) -> list[str]:
        distinct, of_row = np.unique(labels, return_inverse=True)
        _, are_known = self._sets.look_up(distinct)
        texts = [
            class_lists.describe(np.flatnonzero(has_class).tolist(), self.classes)
            if is_known
            else _NOT_STORED
            for has_class, is_known in zip(self.decode(distinct), are_known, strict=True)
        ]
        return [texts[index] for index in of_row.tolist()]

    def describe_column(self, name: str, values: list[Any]) -> list[str] | None:
        if name == "predicted":
            return self.describe_labels(np.array(values, np.int64))
        names = self.classes.names
        return [names[index] for index in values] if name == "doubtful" and names else None

    def choices(self, row: Mapping[str, Any]) -> list[Choice]:
        """Return the most doubtful class, which only a row of the queue names."""
        return [(int(row["doubtful"]), float(row["doubtful_probability"]))] if "doubtful" in row else []

    def choices_from_outputs(
        self, outputs: np.ndarray, are_logits: bool, most: int, key: int | None = None
    ) -> list[Choice]:
        """Return the `most` classes whose decisions are likeliest to be wrong, and then all others said."""
        p = self.probabilities(outputs, are_logits)
        is_said, doubts = self._decisions(outputs, are_logits)
        by_doubt = np.argsort(-doubts, kind="stable")
        offered = by_doubt[(np.arange(len(p)) < most) | is_said[by_doubt]]
        return [(int(index), float(p[index])) for index in offered]


def _log_odds(p: np.ndarray) -> np.ndarray:
    p = p.astype(np.float64).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return np.log(p / (1 - p))
