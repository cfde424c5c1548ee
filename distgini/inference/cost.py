"""Guessing how long a model takes for some rows before it is loaded, so as to choose where it runs."""

import math

from distgini.core.shapes import is_image
from distgini.data.dataset import Dataset
from distgini.models import batch_sizes
from distgini.models.base import ModelFile, ModelSpec

# Fitted to LeNet-5 on SVHN and to DistilBERT on SST-2, on one x86-64 core. ResNet-50 on photographs then
# takes twice as long as guessed. That is close enough, since work that turns out long still moves to Ray.
_SECONDS_PER_WEIGHT_BYTE = 1e-10
# Fitted to JPEG files of 128×128 pixels, and to ImageNet's photographs.
_SECONDS_PER_IMAGE, _SECONDS_PER_IMAGE_BYTE = 8e-4, 5e-8
_DETECTOR_FACTOR = 100  # Fitted to DETR, which enlarges a photograph to about 800×1,100 pixels.
_SMALL_IMAGE, _USUAL_IMAGE = (32, 32, 3), (224, 224, 3)


def _weight_bytes(model: ModelFile) -> int:
    """Return the size of a model's files, with those of the model that it adapts."""
    # A Hub model lists no files, since each node fetches them, but this machine has its copy by now.
    files = model.location.walk() if model.hub else model.files
    n_bytes = sum(file.size for _, file in files)
    return n_bytes + (_weight_bytes(model.base) if model.base else 0)


def _model_seconds(spec: ModelSpec) -> float:
    """Return roughly how long one core needs for a row, from the sizes of the weights and of the row."""
    seconds = _weight_bytes(spec.file) * _SECONDS_PER_WEIGHT_BYTE
    if spec.file.takes_text:
        return seconds
    if spec.file.is_detector:
        return seconds * _DETECTOR_FACTOR
    shape = spec.file.input_shape or spec.row_shape or _USUAL_IMAGE
    if not is_image(shape):
        return seconds
    # A convolution uses each weight at many places, and at more of them in a larger image.
    enlargement = batch_sizes.row_values(shape) / batch_sizes.row_values(_SMALL_IMAGE)
    return seconds * math.sqrt(max(enlargement, 1))


def guess_seconds(spec: ModelSpec, rows: Dataset) -> float:
    """Return roughly how long one core needs to decode these rows and to run the model on them."""
    seconds = len(rows) * _model_seconds(spec)
    if rows.sources[0].is_encoded and not spec.file.takes_text:
        n_bytes = sum(file.size for file in rows.files)
        seconds += len(rows) * _SECONDS_PER_IMAGE + n_bytes * _SECONDS_PER_IMAGE_BYTE
    return seconds
