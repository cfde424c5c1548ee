"""Telling a detector from a classifier by what it returns for one image."""

from typing import Any

from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.inference import samples
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.models.predictor import Predictor
from distgini.models.regions import boxes

_ROWS_READ = 4  # in case the first cannot be decoded


def returns_boxes(spec: ModelSpec, pool: Dataset) -> bool:
    """Load a model as a detector in this process, and call it once. One that fails is taken for none."""
    try:
        predictor = Predictor(backends.load(spec), batch_size=1)
        row_batches = samples.batches(spec, predictor, samples.first_rows(pool, _ROWS_READ))
        detector: Any = predictor.model
        return any(boxes.are_detections(detector.results_for([rows[0]])) for _, rows in row_batches[:1])
    except (InputError, MemoryError):
        return False
