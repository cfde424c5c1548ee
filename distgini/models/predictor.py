"""Running any number of rows through any model, in batches that fit the device."""

import math
from collections.abc import Callable

import numpy as np

from distgini.core.errors import InputError, RunError, one_line
from distgini.core.shapes import channels_first
from distgini.core.types import DROPOUT, VIEWS, Arrays, concatenate
from distgini.models.base import Model, as_float_rows
from distgini.models.views import views

_BATCH_ROWS = 256
_CPU_BATCH_VALUES, _GPU_BATCH_VALUES = 1 << 20, 1 << 24
_TEXT_VALUES = 1 << 16
DROPOUT_PASSES = 20


class Predictor:
    def __init__(self, model: Model, batch_size: int | None = None) -> None:
        self.model, self.device = model, model.device()
        room = _CPU_BATCH_VALUES if self.device == "CPU" else _GPU_BATCH_VALUES
        values = _TEXT_VALUES if model.tokenize else math.prod(size or 256 for size in model.input_shape)
        fitting = min(_BATCH_ROWS, 2 ** max(int(math.log2(room / values)), 1))
        self.batch_size = model.fixed_batch or batch_size or model.preferred_batch or fitting

    def predict(self, rows: np.ndarray, columns: frozenset[str] = frozenset()) -> Arrays:
        """Return `outputs` and the other columns, for rows that have the model's shape."""
        scale = 4 if self.model.tokenize else 1  # short texts come in longer batches
        return self.in_batches(len(rows), lambda part: self._batch(rows[part], columns), scale)

    def _batch(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        model, count = self.model, len(batch)
        # Kernels round differently at other batch sizes. Padding makes a row's result independent of its
        # neighbours, so that a night's ranking equals that of a run from nothing.
        has_one_shape = model.fixed_batch or None not in model.input_shape
        if count < self.batch_size and model.pads_batches and has_one_shape:
            batch = np.concatenate([batch, np.repeat(batch[:1], self.batch_size - count, axis=0)])
        results = model.forward(batch, columns - {VIEWS, DROPOUT})
        if len(results["outputs"]) != len(batch):
            raise InputError(
                f"{model.name}: gives {len(results['outputs'])} rows for {len(batch)}. Export it with a "
                "dynamic batch size."
            )
        if VIEWS in columns:
            changed_images = views(
                batch.astype(np.float32) if model.takes_raw_integers else as_float_rows(batch),
                2 if channels_first(model.input_shape) else 1,
            )
            results[VIEWS] = np.stack(
                [model.forward(view, frozenset())["outputs"] for view in changed_images], 1
            )
        if DROPOUT in columns:
            results[DROPOUT] = np.stack(
                [model.forward_with_dropout(batch, seed) for seed in range(DROPOUT_PASSES)], 1
            )
        return {name: values[:count] for name, values in results.items()}

    def in_batches(self, count: int, run: Callable[[slice], Arrays], scale: int = 1) -> Arrays:
        """Call `run` on slices of `count` rows.

        If a batch does not fit the device, halve the size for good.
        """
        parts, start = [], 0
        while start < count:
            try:
                size = self.batch_size * scale if self.batch_size > 1 else 1
                parts.append(run(slice(start, start + size)))
                start += size
            except Exception as error:
                if not self.model.is_out_of_memory(error):
                    raise
                if self.batch_size == 1 or self.model.fixed_batch:
                    raise RunError(
                        f"{self.model.name}: even one row, or its fixed batch, does not fit the device's "
                        f"memory ({one_line(error)})."
                    ) from error
                self.batch_size //= 2
        return parts[0] if len(parts) == 1 else concatenate(parts)
