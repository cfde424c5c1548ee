"""`Task`, `Predictions` and `Outcomes`: all that the rest of distgini knows of predictions and mistakes.

A label is an integer whose meaning only its task knows, or UNKNOWN for a row without a label. No code outside
a task compares a label with a prediction, or decides what a model's outputs predict.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, Self

import numpy as np
import pyarrow as pa

from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN, Arrays
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import DecisionRule

Rows = np.ndarray | slice | list[int]  # indexes or a mask
Choice = tuple[int, float]  # a class that a labeller is offered, and the model's probability of it
Confusion = Mapping[tuple[int, int], int]  # the number of rows, by label and by the prediction's key
SAVED_PREDICTIONS = "saved predictions"  # a shard's array of the classes that a file says were predicted
ANNOTATIONS = ".distgini-annotations.parquet"  # the file in which a run keeps what its labels stand for
OpenFile = Callable[[], BinaryIO | None]  # opens that file, if the run has one


def predictions_column(opinion: str) -> str:
    """Return the name of a shard's array of the classes that another classifier predicts, if it has one."""
    return f"{SAVED_PREDICTIONS} of {opinion}"


@dataclass(frozen=True)
class Predictions:
    """What a model says of n rows, as (n,) arrays."""

    confidence: np.ndarray  # the model's own probability of being right
    group: np.ndarray  # an index into `Task.group_names`, by which slices and drift divide the rows
    key: np.ndarray  # integers that are equal exactly where the predictions are

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, rows: Rows) -> "Predictions":
        return Predictions(self.confidence[rows], self.group[rows], self.key[rows])

    def differ_from(self, other: "Predictions") -> np.ndarray:
        """Return the mask of the rows on which another model of the same task predicts something else."""
        return self.key != other.key


@dataclass(frozen=True)
class Outcomes:
    """How the predictions of n rows fare against their labels, as (n,) arrays."""

    is_labelled: np.ndarray
    is_mistake: np.ndarray  # the row has a label, and any error
    loss: np.ndarray  # the number of the row's errors, which is 0 while it has no label

    @classmethod
    def without_labels(cls, n_rows: int) -> Self:
        return cls(np.zeros(n_rows, bool), np.zeros(n_rows, bool), np.zeros(n_rows, np.uint8))

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, rows: Rows) -> "Outcomes":
        return Outcomes(self.is_labelled[rows], self.is_mistake[rows], self.loss[rows])

    @property
    def is_right(self) -> np.ndarray:
        """Which rows have a label and no error."""
        return self.is_labelled & ~self.is_mistake

    @property
    def n_labelled(self) -> int:
        return int(np.count_nonzero(self.is_labelled))

    @property
    def n_mistakes(self) -> int:
        return int(np.count_nonzero(self.is_mistake))

    def mistake_indicator(self) -> np.ndarray:
        """Return 1 for a mistake, 0 for a right prediction, and NaN for a row without a label."""
        return np.where(self.is_labelled, self.is_mistake, np.nan)


class Task(ABC):
    """One kind of model, such as a classifier with one class a row, and the classes of one such model.

    `outputs` are the model's (n, width) outputs, and `are_logits` says whether they are still to be
    normalised. A task is sent to the workers, so it must be small and possible to pickle.
    """

    name: ClassVar[str]
    has_one_class_a_row: ClassVar[bool]
    has_regions: ClassVar[bool] = False  # it predicts boxes or spans, and its outputs are a ragged array
    default_method: ClassVar[str] = "deepgini"
    row_noun: ClassVar[str] = "row"  # what a report calls one
    thresholds_apply_to: ClassVar[str] = "class whose probability"  # as in "every … is at least 0.5"
    # The columns of `reduce` that every ranking stores, and those that only the queue shows.
    ranking_columns: ClassVar[tuple[str, ...]]
    queue_columns: ClassVar[tuple[str, ...]]

    def __init__(self, classes: Classes, rule: DecisionRule | None = None) -> None:
        """`rule` is how the model decides, if it has a threshold or its predictions were saved."""
        self.classes = classes
        self.rule = rule

    def with_rule(self, rule: DecisionRule | None) -> Self:
        return type(self)(self.classes, rule)

    @property
    def settings(self) -> dict[str, Any]:
        """Any further arguments with which it was made, as summary.json holds them."""
        return {}

    @property
    def rule_summary(self) -> dict[str, Any] | None:
        """The decision rule, as summary.json holds it."""
        return self.rule.summary(self.classes.titles) if self.rule else None

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The decision threshold of each class, if there are any."""
        return self.rule.thresholds if self.rule else ()

    @property
    def has_unequal_thresholds(self) -> bool:
        """Whether a class may be predicted although another is likelier."""
        return len(set(self.thresholds)) > 1

    def with_classes(self, titles: Sequence[str]) -> Self:
        """Return the same kind of task for a model with other classes."""
        return type(self)(Classes(len(titles), tuple(titles)))

    def write_annotations(self, path: Path, earlier_keys: Sequence[np.ndarray]) -> None:  # noqa: B027
        """Store the table into which its labels point, if they do.

        `earlier_keys` are the predictions of each earlier model that the run's folder still remembers.
        """

    def restore_annotations(self, open_file: OpenFile) -> None:  # noqa: B027
        """Take that table from a stored run, by calling `open_file` once it is needed."""

    def include_annotations(self, other: "Task") -> None:  # noqa: B027
        """Add the table of an earlier run's task, so that the predictions of that run can be read."""

    # From outputs to predictions.

    @abstractmethod
    def reduce(self, outputs: np.ndarray, are_logits: bool) -> Arrays:
        """Reduce a batch of outputs to the (n,) `ranking_columns` and `queue_columns`.

        Any further array is only for `predictions`, and is not stored.
        """

    def reduce_shard(self, arrays: Arrays, are_logits: bool) -> Arrays:
        """Like `reduce`, but for all arrays of a shard, among which may be SAVED_PREDICTIONS."""
        return self.reduce(arrays["outputs"], are_logits)

    @abstractmethod
    def predictions(self, columns: Mapping[str, np.ndarray]) -> Predictions:
        """Return the predictions that the `ranking_columns` describe."""

    def predict(self, outputs: np.ndarray, are_logits: bool) -> Predictions:
        return self.predictions(self.reduce(outputs, are_logits))

    def predictions_in(self, table: pa.Table | pa.RecordBatch) -> Predictions:
        """Return the predictions in a ranking, a queue, or a batch of either."""
        return self.predictions({name: table[name].to_numpy() for name in self.ranking_columns})

    def count_classes(self, predictions: Predictions) -> np.ndarray:
        """Return for each class the number of rows for which it is predicted."""
        return np.bincount(predictions.group, minlength=len(self.group_names))

    def expected_errors(self, arrays: Arrays, are_logits: bool) -> np.ndarray:
        """Return the (n,) numbers of errors that the model itself expects, from a shard's arrays."""
        return 1 - self.predictions(self.reduce_shard(arrays, are_logits)).confidence

    def expected_errors_per_effort(self, arrays: Arrays, are_logits: bool) -> np.ndarray:
        """Divide those by the effort of labelling each row, which for a classifier is always the same."""
        return self.expected_errors(arrays, are_logits)

    @abstractmethod
    def uncertainty(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return (n,) scores that are higher where the model itself expects more errors."""

    def decision_margin(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return how far each row is from another prediction, as (n,) log-odds. 0 promises nothing."""
        return np.zeros(len(outputs))

    @abstractmethod
    def as_vectors(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return (n, d) vectors that lie close for similar outputs, to group rows that have no features."""

    # Labels.

    @property
    @abstractmethod
    def label_type(self) -> np.dtype:
        """The smallest integer type that holds every label and UNKNOWN."""

    @abstractmethod
    def is_label(self, number: int) -> bool:
        """Return whether an integer, such as one that a page has sent, stands for a label."""

    def parse_label(self, text: str) -> int | None:
        """Return the label that a user's text means, UNKNOWN for a blank, or None if it means none."""
        try:
            return int(self.parse_labels(np.array([text], object), str)[0])
        except InputError:
            return None

    @abstractmethod
    def parse_labels(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        """Convert a user's labels of n rows to (n,) integers, or raise an `InputError` that names the row."""

    def decode(self, labels: np.ndarray) -> np.ndarray:
        """Convert (n,) labels or keys of predictions to (n, classes) truth values. UNKNOWN has no class."""
        return labels[:, None] == np.arange(self.classes.count)

    def parse_truth(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        """Like `parse_labels`, for labels that are meant to cover every row."""
        return self.parse_labels(values, describe_row)

    def are_verdicts(self, labels: np.ndarray) -> np.ndarray:
        """Return which labels only say that one prediction is right or wrong, and lapse if that changes."""
        return np.zeros(len(labels), bool)

    def verdicts_on(self, keys: np.ndarray, verdicts: np.ndarray) -> np.ndarray:
        """Return (n,) such labels as they apply to the predictions with these keys, or UNKNOWN if lapsed."""
        return verdicts

    # Comparing.

    @abstractmethod
    def count_errors(self, predictions: Predictions, labels: np.ndarray) -> np.ndarray:
        """Return the (n,) numbers of errors. What it returns for a row without a label is ignored."""

    def compare(self, predictions: Predictions, labels: np.ndarray | None) -> Outcomes:
        """Compare n predictions with the (n,) labels of the same rows. None stands for no label at all."""
        if labels is None:
            return Outcomes.without_labels(len(predictions))
        is_labelled = labels != UNKNOWN
        loss = self.count_errors(predictions, labels) * is_labelled
        return Outcomes(is_labelled, is_mistake=loss > 0, loss=loss)

    @abstractmethod
    def translate_predictions(self, predictions: Predictions, origin: "Task") -> Predictions:
        """Express in this task's terms the predictions of a model whose classes may differ."""

    @abstractmethod
    def translate_labels(self, labels: np.ndarray, origin: "Task") -> np.ndarray:
        """Express the labels of another model's run in this task's terms."""

    @abstractmethod
    def warn_about_truth(self, confusion: Confusion) -> None:
        """Warn if the true labels fit the predictions suspiciously well or badly."""

    # For people.

    @property
    @abstractmethod
    def group_names(self) -> list[str]:
        """The name of each of the predictions' groups."""

    @abstractmethod
    def describe_predictions(self, predictions: Predictions) -> list[str]:
        """Return the text of each prediction."""

    @abstractmethod
    def describe_labels(self, labels: np.ndarray) -> list[str]:
        """Return the text of each label, from which `parse_label` gives it back. Do not pass UNKNOWN."""

    def describe_label(self, label: int) -> str:
        return self.describe_labels(np.array([label]))[0]

    def summarize_labels(self, labels: np.ndarray) -> list[str]:
        """Return a few words on each label, for a heading or a message."""
        return self.describe_labels(labels)

    @abstractmethod
    def describe_column(self, name: str, values: list[Any]) -> list[str] | None:
        """Return the words to show beside a column of the queue, or None if it needs none."""

    @abstractmethod
    def choices(self, row: Mapping[str, Any]) -> list[Choice]:
        """Return the classes to offer for a row, by those of its reduced columns that are given."""

    @abstractmethod
    def choices_from_outputs(
        self, outputs: np.ndarray, are_logits: bool, most: int, key: int | None = None
    ) -> list[Choice]:
        """Like `choices`, but from one row's (width,) outputs, which allow a longer list.

        `key` is that of the row's prediction, where it need not follow from the outputs.
        """
