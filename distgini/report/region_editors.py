"""The Python side of the editors for boxes and for spans, which are both *regions*.

A *full label* lists a row's true regions. A *verdict* only calls one prediction right or wrong.
"""

import json
from abc import abstractmethod
from typing import Any

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.data.previews import Preview
from distgini.report import region_outputs
from distgini.report.editor import Content, Editor, PictureSides, Value
from distgini.report.region_drawing import with_regions
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.tasks.regions import RegionTask


class RegionEditor(Editor):
    """A value is the label's own text, which is JSON; see tasks/region_text.py."""

    accuracy_name = "wholly right"
    _task: RegionTask

    @property
    def settings(self) -> dict[str, Any]:
        return {"iou": self._task.iou}

    def to_page(self, label: int) -> Value:
        return self._task.describe_label(label)

    def prediction_on_card(self, key: int) -> Value:
        """Return a few words, for a row that cannot be seen. Any other has the regions in `card_data`."""
        return self._task.summarize_labels(np.array([key]))[0]

    def to_blind_page(self, label: int) -> Value:
        """A verdict quotes the prediction, so such a page is only told that there is one."""
        is_verdict = self._task.are_verdicts(np.array([label]))[0]
        return json.dumps({"verdict": "hidden"}) if is_verdict else self.to_page(label)

    def from_page(self, value: Value) -> int | None:
        label = self._task.parse_label(value) if isinstance(value, str) else None
        return None if label == UNKNOWN else label

    def why_refused(self, label: int, key: int, content: Content) -> str | None:
        verdicts = (self._task.verdict(key, True), self._task.verdict(key, False))
        if self._task.are_verdicts(np.array([label]))[0] and label not in verdicts:
            return "That verdict is on another prediction than this row has. Reload the page."
        return None

    def has_class(self, labels: np.ndarray, index: int) -> np.ndarray:
        if index >= self._task.classes.count:
            return np.zeros(len(labels), bool)
        return self._task.decode(self._task.as_full_labels(labels))[:, index]

    def words_to_search(self, labels: np.ndarray) -> list[str]:
        return self._task.summarize_labels(labels)

    def illustrated(self, preview: Preview, key: int) -> Preview:
        return with_regions(preview, self._regions(key), self._task.classes.titles)

    def support(self, outputs: np.ndarray, are_logits: bool, labels: np.ndarray) -> np.ndarray:
        """A verdict has the model's own probability of being wholly right, or of not being so."""
        predictions = self._task.predict(outputs, are_logits)
        is_wrong = self._task.lack_regions(labels)
        support = np.where(is_wrong, 1 - predictions.confidence, predictions.confidence)
        for row in np.flatnonzero(~self._task.are_verdicts(labels)).tolist():
            support[row] = self._support(outputs[row], int(predictions.key[row]), int(labels[row]))
        return support

    def card_data(
        self, preview: Preview | None, key: int | None, outputs: np.ndarray | None, truth: int | None = None
    ) -> dict[str, Any] | None:
        """Return all that the page's editor draws a row from, or None if the row cannot be seen.

        `key` is that of the row's prediction, or None if that is hidden. `outputs` are None if they are gone.
        """
        data = preview and self._content(preview, outputs)
        if not data:
            return None
        if key is not None:
            data["predicted"] = self._entries(key)
            data |= {} if outputs is None else self._details(outputs)
        if truth is not None and truth != UNKNOWN:
            data["truth"] = self._entries(truth)
        return data

    def _regions(self, label: int) -> np.ndarray:
        return self._task.regions_of(np.array([label])).items

    def _entries(self, label: int) -> list[dict[str, Any]]:
        return self._task.form.as_entries(self._regions(label), self._task.classes.titles)

    @abstractmethod
    def _content(self, preview: Preview, outputs: np.ndarray | None) -> dict[str, Any]:
        """Return the data that tell nothing of the prediction. There are none if the row cannot be seen."""

    @abstractmethod
    def _details(self, outputs: np.ndarray) -> dict[str, Any]:
        """Return the data that tell how sure the model is."""

    @abstractmethod
    def _support(self, outputs: np.ndarray, key: int, label: int) -> float:
        """Return the most probability that one row's outputs leave to a full label."""


class BoxEditor(RegionEditor):
    sides = PictureSides(example=240, report=800, grid=400, review=640, large=1024)
    most_cards = 200  # whose pictures take about 20 MB
    _task: Detection

    def why_refused(self, label: int, key: int, content: Content) -> str | None:
        if not content.has_picture:
            return "This image cannot be seen here. Give the images to distgini label --inputs."
        return super().why_refused(label, key, content)

    def _content(self, preview: Preview, outputs: np.ndarray | None) -> dict[str, Any]:
        return {"size": preview.size} if preview.picture else {}

    def _details(self, outputs: np.ndarray) -> dict[str, Any]:
        return region_outputs.box_details(self._task, outputs)

    def _support(self, outputs: np.ndarray, key: int, label: int) -> float:
        matches = self._task.match(np.array([key]), np.array([label]))
        return region_outputs.support_of_boxes(self._task, outputs, matches)


class SpanEditor(RegionEditor):
    _task: Entities

    def why_refused(self, label: int, key: int, content: Content) -> str | None:
        if content.n_characters is None:
            return "This text cannot be seen here. Give the texts to distgini label --inputs."
        if (end := self._regions(label)["place"].max(initial=0)) > content.n_characters:
            return f"A span ends at character {end:,}, but the text has only {content.n_characters:,}."
        return super().why_refused(label, key, content)

    def _content(self, preview: Preview, outputs: np.ndarray | None) -> dict[str, Any]:
        if not preview.texts:
            return {}
        edges = [] if outputs is None else region_outputs.word_edges(outputs)
        is_the_models_text = max(edges, default=0) <= len(preview.texts[0])
        return {"text": preview.texts[0], "words": edges} if is_the_models_text else {}

    def _details(self, outputs: np.ndarray) -> dict[str, Any]:
        return {"doubts": region_outputs.doubtful_words(self._task, outputs)}

    def _support(self, outputs: np.ndarray, key: int, label: int) -> float:
        return region_outputs.support_of_spans(self._task, outputs, self._regions(label))
