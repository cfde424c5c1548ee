"""The Python side of each task's editor. Those for classes are here, and the others in region_editors.py."""

import json
import re

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.report.editor import Editor, Value
from distgini.report.region_editors import BoxEditor, SpanEditor
from distgini.tasks.base import Task
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.tasks.multi_label import MultiLabel
from distgini.tasks.single_label import SingleLabel


class _SingleLabelEditor(Editor):
    """A value is the index of a class."""

    _task: SingleLabel

    def to_page(self, label: int) -> Value:
        return label

    def from_page(self, value: Value) -> int | None:
        return value if isinstance(value, int) and self._task.is_label(value) else None

    def has_class(self, labels: np.ndarray, index: int) -> np.ndarray:
        return labels == index

    def support(self, outputs: np.ndarray, are_logits: bool, labels: np.ndarray) -> np.ndarray:
        return probabilities(outputs, are_logits)[np.arange(len(labels)), labels]


class _MultiLabelEditor(Editor):
    """A value is the ascending list of the classes' indexes in JSON, such as "[0,3]"."""

    accuracy_name = "wholly right"
    _task: MultiLabel

    def to_page(self, label: int) -> Value:
        return json.dumps(self._task.classes_in(label), separators=(",", ":"))

    def from_page(self, value: Value) -> int | None:
        if not isinstance(value, str) or not re.fullmatch(r"\[([0-9]{1,9}(,[0-9]{1,9})*)?\]", value):
            return None
        indexes = [int(index) for index in re.findall("[0-9]+", value)]
        return self._task.label_of(indexes) if max(indexes, default=0) < self._task.classes.count else None

    def has_class(self, labels: np.ndarray, index: int) -> np.ndarray:
        if index >= self._task.classes.count:
            return np.zeros(len(labels), bool)
        distinct, of_row = np.unique(labels, return_inverse=True)
        return self._task.decode(distinct)[of_row, index]

    def support(self, outputs: np.ndarray, are_logits: bool, labels: np.ndarray) -> np.ndarray:
        """A label is no likelier than the one of its decisions that the model contradicts most."""
        p = self._task.probabilities(outputs, are_logits)
        return np.where(self._task.decode(labels), p, 1 - p).min(axis=1)


def editor_for(task: Task) -> Editor:
    if isinstance(task, Detection):
        return BoxEditor(task)
    if isinstance(task, Entities):
        return SpanEditor(task)
    if isinstance(task, MultiLabel):
        return _MultiLabelEditor(task)
    assert isinstance(task, SingleLabel), f"the task {task.name} has no editor"
    return _SingleLabelEditor(task)
