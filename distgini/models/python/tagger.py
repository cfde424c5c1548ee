"""A function from a batch of texts, each a list of words, to each word's probability of each tag."""

from typing import Any

import numpy as np

from distgini.core import ragged
from distgini.core.errors import InputError, format_shape, one_line
from distgini.core.types import Arrays
from distgini.models import structure
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.python.called import Called
from distgini.models.regions.boxes import as_numbers
from distgini.models.regions.rows import TextRow
from distgini.tasks.entities import PROBABILITIES

_TEXTS_PER_BATCH = 32
_SUM_TOLERANCE = 0.02  # which rounded probabilities need


class CalledTagger(Called):
    input_shape = (None,)
    preferred_batch = _TEXTS_PER_BATCH

    def __init__(self, model: Any, spec: ModelSpec) -> None:
        self.name = str(spec.file)
        self._model, self._n_tags = model, len(spec.file.tags)

    def _call(self, rows: list[TextRow]) -> list[Any]:
        batch = f"a batch of {len(rows)}, from {rows[0].where}"
        try:
            results = list(self._model([row.words for row in rows]))
        except Exception as error:
            if self.is_out_of_memory(error):
                raise
            raise InputError(
                f"{self.name}: failed on {batch}, with {type(error).__name__}: {one_line(error)}. "
                "It gets each text as a list of words, and must return a list."
            ) from error
        if len(results) != len(rows):
            raise InputError(f"{self.name}: returns {len(results)} results for {batch}.")
        return results

    def _probabilities(self, result: Any, row: TextRow) -> np.ndarray:
        shape = (len(row.offsets), self._n_tags)
        expected = f"{row.where}: {self.name} must return {format_shape(shape)} probabilities, words by tags"
        try:
            probabilities = as_numbers(result)
        except (TypeError, ValueError):
            raise InputError(f"{expected}, but returns {repr(result)[:80]}.") from None
        if probabilities.shape != shape:
            raise InputError(f"{expected}, but returns {format_shape(probabilities.shape)}.")
        is_sound = (probabilities >= 0).all(axis=1) & (
            np.abs(probabilities.sum(axis=1) - 1) <= _SUM_TOLERANCE
        )
        if not is_sound.all():
            raise InputError(
                f"{expected}, but those of {row.words[int(is_sound.argmin())]!r} are not numbers in 0..1 "
                "that sum to 1. If they are logits, apply a softmax."
            )
        return probabilities

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        """A text without words is not passed to the function."""
        with_words = [row for row in batch if len(row.offsets)]
        results = iter(self._call(with_words) if with_words else ())
        no_words = np.empty((0, self._n_tags))
        outputs = [
            row.with_probabilities(self._probabilities(next(results), row) if len(row.offsets) else no_words)
            for row in batch
        ]
        return {"outputs": ragged.from_rows(outputs)}

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        width = PROBABILITIES.start + self._n_tags
        return ModelInfo(self.input_shape, width, structure.only_output(width)), {}
