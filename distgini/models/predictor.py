"""Running any number of rows through any model, in batches that fit the device.

`columns` names what is wanted beside the outputs, such as the features. VIEWS asks for the outputs on
slightly altered copies of each image, and DROPOUT for those of several passes with dropout turned on.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distgini.core.errors import InputError, RunError, one_line
from distgini.core.types import DROPOUT, VIEWS, Arrays, concatenate
from distgini.models import batch_sizes
from distgini.models.base import Model

DROPOUT_PASSES = 20


@dataclass(frozen=True)
class StagedBatch:
    rows: np.ndarray
    content: Any  # the same as the model takes it: padded, and perhaps on its device


class Predictor:
    def __init__(
        self, model: Model, batch_size: int | None = None, most_rows: int = batch_sizes.MOST_ROWS
    ) -> None:
        """Without a `batch_size`, a batch has at most `most_rows`, and fewer if its rows are large."""
        self.model, self.device = model, model.device()
        room = model.cpu_batch_values() if self.device == "CPU" else batch_sizes.GPU_VALUES
        values = batch_sizes.TEXT_VALUES if model.tokenize else batch_sizes.row_values(model.input_shape)
        fitting = min(batch_sizes.rows_that_fit(values, room), most_rows)
        self.batch_size = model.fixed_batch or batch_size or model.preferred_batch or fitting
        self._first_batch_lock = threading.Lock()
        self._columns_run: set[frozenset[str]] = set()

    def rows_per_batch(self, rows: np.ndarray) -> int:
        if self.model.tokenize and not self.model.fixed_batch and self.batch_size > 1:
            return batch_sizes.texts_per_batch(self.batch_size, rows.shape[-1])
        return self.batch_size

    def stage(self, rows: np.ndarray) -> StagedBatch:
        """Pad a batch and send it to the device. Another thread may call this while the device is busy."""
        model, padded = self.model, rows
        # Kernels round differently at other batch sizes. Padding makes a row's result independent of its
        # neighbours, so that a run which reuses cached results ranks exactly as a fresh one does.
        has_one_shape = model.fixed_batch or None not in model.input_shape
        if len(rows) < self.batch_size and model.pads_batches and has_one_shape:
            padded = np.concatenate([rows, np.repeat(rows[:1], self.batch_size - len(rows), axis=0)])
        try:
            return StagedBatch(rows, model.stage(padded))
        except Exception as error:
            if not model.is_out_of_memory(error):
                raise
            return StagedBatch(rows, padded)  # which `predict` halves if it must

    def predict(self, rows: np.ndarray | StagedBatch, columns: frozenset[str] = frozenset()) -> Arrays:
        """Return `outputs` and the other columns, for rows that have the model's shape."""
        if columns in self._columns_run:
            return self._predict(rows, columns)
        # A model builds its graph for these columns on its first batch, which only one thread may do.
        with self._first_batch_lock:
            results = self._predict(rows, columns)
            self._columns_run.add(columns)
        return results

    def _predict(self, rows: np.ndarray | StagedBatch, columns: frozenset[str]) -> Arrays:
        all_rows = rows.rows if isinstance(rows, StagedBatch) else rows

        def run(part: slice) -> Arrays:
            # What was staged beforehand is of use unless the batch has had to be halved since.
            if isinstance(rows, StagedBatch) and part.start == 0 and len(rows.content) <= part.stop:
                return self._forward(rows, columns)
            return self._forward(self.stage(all_rows[part]), columns)

        return self.in_batches(len(all_rows), run, lambda: self.rows_per_batch(all_rows))

    def _forward(self, batch: StagedBatch, columns: frozenset[str]) -> Arrays:
        model, content = self.model, batch.content
        results = model.forward(content, columns - {VIEWS, DROPOUT})
        if len(results["outputs"]) != len(content):
            raise InputError(
                f"{model.name}: gives {len(results['outputs'])} rows for {len(content)}. "
                "Export it with a dynamic batch size."
            )
        if VIEWS in columns:
            results[VIEWS] = np.stack(model.forward_views(content), 1)
        if DROPOUT in columns:
            passes = [model.forward_with_dropout(content, seed) for seed in range(DROPOUT_PASSES)]
            results[DROPOUT] = np.stack(passes, 1)
        return {name: values[: len(batch.rows)] for name, values in results.items()}

    def in_batches(
        self, count: int, run: Callable[[slice], Arrays], get_size: Callable[[], int] | None = None
    ) -> Arrays:
        """Call `run` on slices of `count` rows. Each has `get_size()` rows, by default the batch size.

        If a batch does not fit the device, halve the batch size for good.
        """
        parts, start = [], 0
        while start < count:
            size = get_size() if get_size else self.batch_size
            try:
                parts.append(run(slice(start, start + size)))
                start += size
            except Exception as error:
                if not self.model.is_out_of_memory(error):
                    raise
                if size == 1 or self.model.fixed_batch:
                    raise RunError(
                        f"{self.model.name}: even one row, or its fixed batch, does not fit the device's "
                        f"memory ({one_line(error)})."
                    ) from error
                self.batch_size //= 2
        return parts[0] if len(parts) == 1 else concatenate(parts)
