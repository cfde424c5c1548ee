"""A few of a pool's real rows, and a model's outputs for them, so as to compare two ways of running it."""

import math
from collections.abc import Sequence

import numpy as np

from distgini.core.types import Arrays, concatenate
from distgini.data.chunks import Chunk, RowFiles
from distgini.data.dataset import Dataset
from distgini.inference import reshape
from distgini.inference.extraction import batcher_for, rows_for_model
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.models.predictor import Predictor

# Each entry has some rows' indexes in the pool, the range of a file to read, and their indexes in that range.
Sample = Sequence[tuple[np.ndarray, Chunk, np.ndarray]]
Batches = list[tuple[np.ndarray, np.ndarray]]  # each batch's pool indexes, and its rows
POOL_INDEXES = "pool_indexes"
_SPREAD_RUNS, _RANDOM_RUNS = 4, 16  # of consecutive rows, which are far quicker to read than scattered ones


def of_rows(pool: Dataset, pool_indexes: np.ndarray) -> Sample:
    return list(pool.selections(np.unique(pool_indexes)))


def first_rows(pool: Dataset, n_rows: int) -> Sample:
    return of_rows(pool, np.arange(min(n_rows, len(pool))))


def narrowed(sample: Sample, pool_indexes: np.ndarray) -> Sample:
    """Keep only these rows of a sample."""
    kept = []
    for rows, chunk, chunk_indexes in sample:
        is_wanted = np.isin(rows, pool_indexes)
        if is_wanted.any():
            kept.append((rows[is_wanted], chunk, chunk_indexes[is_wanted]))
    return kept


def _runs(pool: Dataset, starts: np.ndarray, n_rows: int) -> Sample:
    """Return about `n_rows` in equal runs of consecutive rows."""
    offsets = np.arange(math.ceil(n_rows / len(starts)))
    # In a small pool the runs overlap or pass its end, so they are merged and split again at the gaps.
    rows = np.unique((starts[:, None] + offsets).clip(max=len(pool) - 1))
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [selection for run in runs for selection in pool.selections(run)]


def spread(pool: Dataset, n_rows: int) -> Sample:
    """Choose about `n_rows` from all over the pool, and the same ones each time."""
    return _runs(pool, np.arange(_SPREAD_RUNS) * len(pool) // _SPREAD_RUNS, n_rows)


def at_random(pool: Dataset, n_rows: int) -> Sample:
    """Choose about `n_rows`, and other ones each time."""
    random = np.random.default_rng()
    if n_rows >= len(pool) or isinstance(pool.sources[0].data, RowFiles):
        return of_rows(pool, random.choice(len(pool), min(n_rows, len(pool)), replace=False))
    return _runs(pool, random.integers(len(pool), size=_RANDOM_RUNS), n_rows)


def unlike_each_other(points: np.ndarray, count: int) -> np.ndarray:
    """Return the ascending indexes of up to `count` of the (n, d) points.

    The first is chosen at random, and each next one is the farthest from those so far (Gonzalez, 1985).
    """
    points = np.nan_to_num(points.astype(np.float32), posinf=0, neginf=0)
    chosen = [int(np.random.default_rng().integers(len(points)))]
    distances = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distances = np.minimum(distances, np.square(points - points[chosen[-1]]).sum(axis=1))
        distances[chosen] = -1
        chosen.append(int(distances.argmax()))
    return np.sort(chosen)


def _joined(row_batches: Batches) -> Batches:
    """Make one batch of all, if they are arrays of one type and shape."""
    forms = {(batch.dtype, batch.shape[1:]) for _, batch in row_batches}
    if len(forms) != 1 or not isinstance(row_batches[0][1], np.ndarray):
        return row_batches
    all_indexes, all_rows = zip(*row_batches, strict=True)
    return [(np.concatenate(all_indexes), np.concatenate(all_rows))]


def batches(spec: ModelSpec, predictor: Predictor, sample: Sample) -> Batches:
    """Read a sample, and return its readable rows as the model takes them."""
    row_batches = []
    for pool_indexes, chunk, chunk_indexes in sample:
        rows = chunk.read()
        if not spec.file.takes_missing_values:
            reshape.check_finite(chunk, rows)
        wanted = rows_for_model(spec, chunk, rows)[chunk_indexes]
        for indexes, batch in batcher_for(spec, predictor).batches(wanted):
            row_batches.append((pool_indexes[indexes], batch))
    return _joined(row_batches)


def _statistics(rows: np.ndarray) -> np.ndarray:
    """Return each row's (n, 4) mean, spread and extremes, which tell a dim image from a bright one."""
    values = rows.reshape(len(rows), -1)
    return np.c_[values.mean(axis=1), values.std(axis=1), values.min(axis=1), values.max(axis=1)]


def most_varied(row_batches: Batches, count: int) -> Batches:
    """Keep up to `count` rows of numbers that are unlike each other."""
    if not row_batches:
        return []
    pool_indexes = np.concatenate([indexes for indexes, _ in row_batches])
    statistics = np.concatenate([_statistics(rows) for _, rows in row_batches])
    in_deviations = statistics / np.maximum(statistics.std(axis=0), 1e-12)
    chosen = pool_indexes[unlike_each_other(in_deviations, count)]
    kept = []
    for indexes, rows in row_batches:
        is_chosen = np.isin(indexes, chosen)
        if is_chosen.any():
            kept.append((indexes[is_chosen], rows[is_chosen]))
    return kept


def predict(predictor: Predictor, row_batches: Batches, columns: frozenset[str] = frozenset()) -> Arrays:
    """Return the rows' outputs, other `columns` and `pool_indexes` in the pool's order, or {} for no row."""
    results = [predictor.predict(rows, columns) | {POOL_INDEXES: indexes} for indexes, rows in row_batches]
    if not results:
        return {}
    arrays = concatenate(results)
    order = np.argsort(arrays[POOL_INDEXES])
    return {name: values[order] for name, values in arrays.items()}


def outputs(spec: ModelSpec, sample: Sample) -> Arrays:
    """Load a model and `predict` a sample. The sample comes last, for `functools.partial`."""
    predictor = backends.predictor(spec)
    return predict(predictor, batches(spec, predictor, sample))
