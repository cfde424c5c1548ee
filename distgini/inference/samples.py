"""A few of a pool's real rows, on which two ways of running a model are compared."""

import math
from collections.abc import Sequence

import numpy as np

from distgini.core.types import Arrays, concatenate
from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset
from distgini.inference import reshape
from distgini.inference.extraction import batcher_for
from distgini.models.base import ModelSpec
from distgini.models.predictor import Predictor

# Each entry has some rows' indexes in the pool, the range of a file to read, and their indexes in that range.
Sample = Sequence[tuple[np.ndarray, Chunk, np.ndarray]]
POOL_INDEXES = "pool_indexes"
_RUNS = 4  # of consecutive rows


def draw(pool: Dataset, n_rows: int) -> Sample:
    """Choose up to `n_rows`, in a few runs that are spread over the pool, so that little has to be read."""
    starts = np.arange(_RUNS) * len(pool) // _RUNS
    offsets = np.arange(math.ceil(n_rows / _RUNS))
    # In a small pool the runs overlap or pass its end, so they are merged and split again at the gaps.
    rows = np.unique((starts[:, None] + offsets).clip(max=len(pool) - 1))
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [selection for run in runs for selection in pool.selections(run)]


def batches(spec: ModelSpec, predictor: Predictor, sample: Sample) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the sample's readable rows as the model takes them, in batches with their pool indexes."""
    row_batches = []
    for pool_indexes, chunk, chunk_indexes in sample:
        rows = chunk.read()
        if not spec.file.takes_missing_values:
            reshape.check_finite(chunk, rows)
        for indexes, batch in batcher_for(spec, predictor).batches(rows[chunk_indexes]):
            row_batches.append((pool_indexes[indexes], batch))
    forms = {(batch.dtype, batch.shape[1:]) for _, batch in row_batches}
    if len(forms) == 1 and isinstance(row_batches[0][1], np.ndarray):  # so they can be one batch
        all_indexes, all_rows = zip(*row_batches, strict=True)
        return [(np.concatenate(all_indexes), np.concatenate(all_rows))]
    return row_batches


def predict(spec: ModelSpec, predictor: Predictor, sample: Sample, columns: frozenset[str]) -> Arrays:
    """Return the columns of the sample's readable rows in the pool's order, with their `pool_indexes`."""
    results = [
        predictor.predict(batch, columns) | {POOL_INDEXES: pool_indexes}
        for pool_indexes, batch in batches(spec, predictor, sample)
    ]
    if not results:
        return {}
    arrays = concatenate(results)
    return {name: values[np.argsort(arrays[POOL_INDEXES])] for name, values in arrays.items()}
