"""Reading a pool's outputs: whether they are logits, and whether they are finite."""

import numpy as np

from distgini.algorithms import outputs
from distgini.algorithms.outputs import OutputStats
from distgini.core.errors import InputError
from distgini.core.types import Runner, ShardRef
from distgini.inference.columns import Columns


def _output_stats(shard: ShardRef) -> OutputStats:
    return outputs.output_stats(shard.load())


def are_logits(columns: Columns, runner: Runner, kind: str, has_one_class_a_row: bool = True) -> bool:
    """Decide for all rows whether the outputs are logits. Values that fit neither kind are refused.

    `kind` is what the user says they are: "logits", "probabilities" or "auto".
    """

    def name_row(shard: int, shard_index: int) -> str:
        """Name, for an error message, the row at `shard_index` within the shard numbered `shard`."""
        where = columns.row_names.where(int(columns.parts[shard].pool_indexes[shard_index]))
        return f"The output for {where}" if columns.inferred else where

    stats = runner.map(_output_stats, columns.shards, cost="light")
    return outputs.are_logits(stats, kind, name_row, columns.width, has_one_class_a_row)


def _first_non_finite_row(shard: ShardRef) -> int | None:
    """Return the index of the first row that has NaN or an infinite value in any column, or None."""
    finite_by_column = [
        np.isfinite(values.reshape(len(values), -1)).all(axis=1) for values in shard.load().values()
    ]
    broken_rows = np.flatnonzero(~np.all(finite_by_column, axis=0))
    return int(broken_rows[0]) if len(broken_rows) else None


def check_finite(columns: Columns, runner: Runner) -> None:
    """Refuse columns that hold NaN or infinite values, and name the first such row."""
    first_broken_rows = runner.map(_first_non_finite_row, columns.shards, cost="light")
    for part, shard_index in zip(columns.parts, first_broken_rows, strict=True):
        if shard_index is not None:
            where = columns.row_names.where(int(part.pool_indexes[shard_index]))
            raise InputError(
                f"{where} gives NaN or infinite values, but they must be finite. Fix or remove that row."
            )


def rows_not_finite(columns: Columns, n_rows: int) -> np.ndarray:
    """Return the mask, over a pool of `n_rows`, of the rows with NaN or an infinite value as an output."""
    is_broken = np.zeros(n_rows, bool)
    for part in columns.parts:
        is_broken[part.rows] = ~np.isfinite(part.shard.load()["outputs"]).all(axis=1)
    return is_broken
