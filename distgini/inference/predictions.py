"""From the model's outputs, which are stored in slices of rows (shards), to what they predict."""

from distgini.core.types import Arrays, ShardRef, concatenate
from distgini.inference.columns import Columns
from distgini.tasks.base import Predictions, Task


def reduce_shard(task: Task, are_logits: bool, shard: ShardRef) -> Arrays:
    """Reduce a shard's outputs to what the task keeps of a row, such as its class and its confidence.

    The shard comes last, for `functools.partial`.
    """
    return task.reduce_shard(shard.load(), are_logits)


def predict_all(task: Task, are_logits: bool, columns: Columns) -> Predictions:
    """Return the predictions of all rows, in the order of `columns.pool_indexes`."""
    return task.predictions(concatenate(reduce_shard(task, are_logits, shard) for shard in columns.shards))
