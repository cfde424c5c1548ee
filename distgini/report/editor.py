"""`Editor`: what the pages need from Python for any task. report/editors.py finds the one of each task.

In Python a label is an integer that only its task can interpret. A page gets it as a *value*, a number or a
text that the task's editor in page/editors/ understands.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from distgini.data.previews import Preview
from distgini.tasks.base import Task

Value = int | str


class PictureSides(NamedTuple):
    """The longer side in pixels to which a picture is scaled down, by where it is shown."""

    example: int = 128  # as one of a group of rows
    report: int = 128  # in the report's queue
    grid: int = 192
    review: int = 320
    large: int = 640


class Content(NamedTuple):
    """How much of a row a page was able to show."""

    has_picture: bool = False
    n_characters: int | None = None  # None unless it is a text

    @classmethod
    def of(cls, preview: Preview | None) -> Self:
        if preview is None:
            return cls()
        return cls(preview.picture is not None, len(preview.texts[0]) if preview.texts else None)


class Editor(ABC):
    accuracy_name = "accuracy"  # what the page calls the share of rows without a mistake
    sides = PictureSides()
    most_cards = 1000  # in the report

    def __init__(self, task: Task) -> None:
        self._task = task

    @property
    def settings(self) -> dict[str, Any]:
        """What the page's editor must know beside the task's name and classes."""
        return {}

    def prediction_on_card(self, key: int) -> Value:
        """Return what a card holds of the prediction with this key."""
        return self.to_page(key)

    def to_blind_page(self, label: int) -> Value:
        """Like `to_page`, for a page that is not to learn the prediction."""
        return self.to_page(label)

    def why_refused(self, label: int, key: int, content: Content) -> str | None:
        """Say why a page cannot have meant this label for a row, whose prediction has this key."""
        return None

    def words_to_search(self, labels: np.ndarray) -> list[str]:
        """Return the text by which the search finds each of (n,) labels."""
        return self._task.describe_labels(labels)

    def illustrated(self, preview: Preview, key: int) -> Preview:
        """Return a row's preview with the prediction that has this key, if that can be drawn into it."""
        return preview

    @abstractmethod
    def to_page(self, label: int) -> Value:
        """Return the value of a label, or of a prediction's key."""

    @abstractmethod
    def from_page(self, value: Value) -> int | None:
        """Return the label that a page has sent, or None if the value stands for none."""

    @abstractmethod
    def has_class(self, labels: np.ndarray, index: int) -> np.ndarray:
        """Return which of (n,) labels name a class. UNKNOWN names none."""

    @abstractmethod
    def support(self, outputs: np.ndarray, are_logits: bool, labels: np.ndarray) -> np.ndarray:
        """Return the (n,) most probability that a model's (n, width) outputs leave to the rows' labels."""
