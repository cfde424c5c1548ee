"""Any number of rows through any model: batches that fit the device, and the views of images."""

import math
from collections.abc import Callable

import numpy as np

from distgini.core.errors import RunError
from distgini.core.shapes import channels_first
from distgini.core.types import VIEWS, Arrays, joined
from distgini.models.base import Model, float_rows
from distgini.models.views import views

_BATCH_ROWS = 256
_BATCH_VALUES = 1 << 22


class Predictor:
    def __init__(self, model: Model, batch_size: int | None = None) -> None:
        values = math.prod(size or 256 for size in model.input_shape)
        self.model = model
        self.batch_size = batch_size or min(_BATCH_ROWS, 2 ** max(int(math.log2(_BATCH_VALUES / values)), 0))

    def predict(self, rows: np.ndarray, columns: frozenset[str] = frozenset()) -> Arrays:
        """`outputs` and the other columns, for rows that have the model's shape."""
        return self.in_batches(len(rows), lambda part: self._batch(rows[part], columns))

    def _batch(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        count, shape = len(batch), self.model.input_shape
        # Kernels round differently at other batch sizes. Padding makes a row's result independent of its
        # neighbours, so that a night's ranking equals that of a run from nothing.
        if count < self.batch_size and None not in shape:
            batch = np.concatenate(
                [batch, np.zeros((self.batch_size - count, *batch.shape[1:]), batch.dtype)]
            )
        found = self.model.forward(batch, columns - {VIEWS})
        if VIEWS in columns:
            changed = views(float_rows(batch), height_axis=2 if channels_first(shape) else 1)
            found[VIEWS] = np.stack([self.model.forward(view, frozenset())["outputs"] for view in changed], 1)
        return {name: values[:count] for name, values in found.items()}

    def in_batches(self, count: int, run: Callable[[slice], Arrays]) -> Arrays:
        """`run` over `count` rows. A batch that does not fit the device is halved, for good."""
        parts, start = [], 0
        while start < count:
            try:
                parts.append(run(slice(start, start + self.batch_size)))
                start += self.batch_size
            except Exception as error:
                if not self.model.is_out_of_memory(error):
                    raise
                if self.batch_size == 1:
                    raise RunError(
                        f"{self.model.name}: even one row does not fit the device's memory."
                    ) from error
                self.batch_size //= 2
        return parts[0] if len(parts) == 1 else joined(parts)
