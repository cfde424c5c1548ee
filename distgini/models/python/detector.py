"""A function from a batch of images to their boxes."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from distgini.core.errors import InputError, one_line
from distgini.core.types import Arrays
from distgini.models import structure
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.python import kinds
from distgini.models.python.called import Called
from distgini.models.python.input_style import InputStyle
from distgini.models.regions import boxes
from distgini.models.regions.rows import IMAGE_SHAPE, IMAGES_PER_BATCH, ImageRow, run_by_size
from distgini.tasks.detection import LEAST_SCORE, OUTPUT_WIDTH

_Form = Callable[[list[ImageRow]], Any]  # converts rows to what the function is called with


def _pillow_images(rows: list[ImageRow]) -> list[Any]:
    return [row.image.convert("RGB") for row in rows]


def _paths(rows: list[ImageRow]) -> list[str]:
    return [row.stored for row in rows]


def _array(rows: list[ImageRow]) -> np.ndarray:
    return np.stack([row.stored for row in rows])


def _stored_tensor(rows: list[ImageRow]) -> Any:
    return sys.modules["torch"].from_numpy(_array(rows))


def _unit_tensors(rows: list[ImageRow]) -> list[Any]:
    return [sys.modules["torch"].from_numpy(row.unit_pixels()) for row in rows]


def _forms(first: ImageRow, style: InputStyle, model: Any) -> list[_Form]:
    """Return the forms to try: that which a classifier would get, and then those that detectors take."""
    has_torch = "torch" in sys.modules  # else the function cannot want tensors
    forms: list[_Form] = []
    if isinstance(first.stored, str):
        forms = [_paths]
    elif first.stored is not None and not kinds.is_of_ultralytics(model):  # which takes arrays to be BGR
        forms = [_stored_tensor if style.kind == "tensor" and has_torch else _array]
    return [*forms, _pillow_images, *([_unit_tensors] if has_torch else [])]


class CalledDetector(Called):
    """The images of one call have the same size, so that the function has no cause to pad them."""

    input_shape = IMAGE_SHAPE
    preferred_batch = IMAGES_PER_BATCH

    def __init__(self, model: Any, style: InputStyle, spec: ModelSpec) -> None:
        self.name = str(spec.file)
        self._model, self._style, self._box_format = model, style, spec.file.box_format
        self._options = {"conf": LEAST_SCORE, "verbose": False} if kinds.is_of_ultralytics(model) else {}
        self._working_forms: dict[type, _Form] = {}  # by the type of what the rows have stored

    def results_for(self, rows: list[ImageRow]) -> Any:
        """Return the function's result for the first form that it takes, and keep to that form."""
        kind = type(rows[0].stored)
        known_form = self._working_forms.get(kind)
        errors = []
        for form in [known_form] if known_form else _forms(rows[0], self._style, self._model):
            try:
                results = self._model(form(rows), **self._options)
            except Exception as error:
                if self.is_out_of_memory(error):
                    raise
                errors.append(error)
                continue
            self._working_forms[kind] = form
            return results
        raise InputError(
            f"{self.name}: failed on a batch of {len(rows)}, from {rows[0].where}, with "
            f"{type(errors[0]).__name__}: {one_line(errors[0])}"
        ) from errors[0]

    def _detect(self, rows: list[ImageRow]) -> list[np.ndarray]:
        return boxes.outputs_of(self.name, self.results_for(rows), rows, self._box_format)

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        def size_of(row: ImageRow) -> tuple[Any, ...]:
            return row.image.size, type(row.stored), np.shape(row.stored)

        return {"outputs": run_by_size(batch, size_of, self._detect)}

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        return ModelInfo(self.input_shape, OUTPUT_WIDTH, structure.only_output(OUTPUT_WIDTH)), {}
