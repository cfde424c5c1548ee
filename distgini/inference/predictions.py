"""From the model's outputs, which are stored in slices of rows (shards), to what they predict."""

import numpy as np

from distgini.core.types import UNKNOWN, Arrays, ShardRef, concatenate
from distgini.inference.columns import Columns, gather
from distgini.tasks.base import Predictions, Task


def reduce_shard(task: Task, are_logits: bool, shard: ShardRef) -> Arrays:
    """Reduce a shard's outputs to what the task keeps of a row, such as its class and its confidence.

    The shard comes last, for `functools.partial`.
    """
    return task.reduce_shard(shard.load(), are_logits)


def predict_all(task: Task, are_logits: bool, columns: Columns) -> Predictions:
    """Return the predictions of all rows, in the order of `columns.pool_indexes`."""
    return task.predictions(concatenate(reduce_shard(task, are_logits, shard) for shard in columns.shards))


def keys_of_regions(task: Task, columns: Columns, pool_indexes: np.ndarray) -> np.ndarray:
    """Return the keys of the boxes or spans that are predicted for some rows, or UNKNOWN if unreadable."""
    keys = np.full(len(pool_indexes), UNKNOWN)
    is_readable = np.isin(pool_indexes, columns.pool_indexes)
    if is_readable.any():
        outputs = gather(columns.parts, "outputs", pool_indexes[is_readable])
        keys[is_readable] = task.predict(outputs, are_logits=False).key
    return keys
