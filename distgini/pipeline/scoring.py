"""From `Columns` to what a method may know."""

import numpy as np

from distgini.algorithms import outputs
from distgini.algorithms.outputs import OutputStats
from distgini.core.errors import InputError
from distgini.core.types import Arrays, Runner, ShardRef
from distgini.data.labels import Labels
from distgini.methods.base import MethodInput, MethodOptions, ShardedRows
from distgini.pipeline.columns import Columns


def _output_stats(shard: ShardRef) -> OutputStats:
    return outputs.output_stats(shard.load())


def predictions(logits: bool, shard: ShardRef) -> Arrays:
    return outputs.predictions(shard.load()["outputs"], logits)


def are_logits(columns: Columns, runner: Runner, kind: str) -> bool:
    """Decide it once for all rows. Values that are not finite, or fit neither kind, are refused."""

    def name_row(shard: int, place: int) -> str:
        where = columns.row_names.where(int(columns.parts[shard].numbers[place]))
        return f"The output for {where}" if columns.inferred else where

    stats = runner.map(_output_stats, columns.shards, cost="light")
    return outputs.are_logits(stats, kind, name_row, columns.width)


def _sharded(columns: Columns, labels: np.ndarray | None, seed: int) -> ShardedRows:
    parts = columns.parts
    return ShardedRows(
        shards=columns.shards,
        sizes=[len(part.numbers) for part in parts],
        keys=[part.key for part in parts],
        shard_ties=lambda number: columns.row_names.tie_keys(parts[number].rows, seed),
        labels=None
        if labels is None
        else np.concatenate([labels[part.rows] for part in parts], dtype=np.int32),
    )


def method_input(
    pool: Columns,
    train: Columns | None,
    labels: Labels,
    logits: bool,
    runner: Runner,
    seed: int,
    options: MethodOptions,
) -> MethodInput:
    return MethodInput(
        pool=_sharded(pool, labels.collected, seed),
        train=None if train is None else _sharded(train, labels.train, 0),
        runner=runner,
        classes=labels.classes.count,
        logits=logits,
        columns=pool.names,
        layers=pool.layers,
        head=pool.head,
        opinions=pool.opinions,
        options=options,
    )


def _first_broken(shard: ShardRef) -> int | None:
    broken = [~np.isfinite(values.reshape(len(values), -1)).all(axis=1) for values in shard.load().values()]
    return int(rows.argmax()) if (rows := np.any(broken, axis=0)).any() else None


def check_finite(columns: Columns, runner: Runner) -> None:
    for part, place in zip(
        columns.parts, runner.map(_first_broken, columns.shards, cost="light"), strict=True
    ):
        if place is not None:
            where = columns.row_names.where(int(part.numbers[place]))
            raise InputError(
                f"{where} gives NaN or infinite values, but they must be finite. Mend or remove that row."
            )
