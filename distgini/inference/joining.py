"""Joining columns from elsewhere, such as another model's outputs, to a pool's shards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms.outputs import class_count, probabilities
from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.core.types import Arrays, ShardRef
from distgini.data import id_lookup
from distgini.data.dataset import Dataset
from distgini.data.schema.classes import Classes, normalize_name
from distgini.inference.columns import Columns, Part
from distgini.storage.shards import digest


@dataclass(frozen=True)
class ColumnSelector:
    """Takes one column of a shard. With an `order` of classes, it makes outputs into probabilities."""

    column: str = "outputs"
    logits: bool = False
    order: tuple[int, ...] = ()

    def __call__(self, arrays: Arrays) -> np.ndarray:
        values = arrays[self.column]
        return (probabilities(values, self.logits)[:, self.order] if self.order else values).astype(
            np.float32
        )


@dataclass(frozen=True)
class _JoinedShard:
    shard: ShardRef
    names: tuple[str, ...]
    pieces: tuple[tuple[ShardRef, np.ndarray], ...]  # other shards, and the indexes of rows in them
    order: np.ndarray  # puts those rows in this shard's order
    selector: ColumnSelector

    def load(self) -> Arrays:
        taken = [
            self.selector({name: values[indexes] for name, values in other.load().items()})
            for other, indexes in self.pieces
        ]
        return self.shard.load() | dict.fromkeys(self.names, np.concatenate(taken)[self.order])


def join_columns(
    pool: Columns,
    other: Columns,
    names: Sequence[str],
    selector: ColumnSelector,
    title: object,
    rows: np.ndarray | None = None,
) -> Columns:
    """Add a column of `other` to the pool, under each of `names`.

    `rows` gives the row of `other` for each row of the pool, if their orders differ. `title` is for errors.
    """
    size = 1 + max(part.pool_indexes[-1] for part in [*other.parts, *pool.parts])
    part_index, shard_index = np.full(size, -1, np.int32), np.zeros(size, np.int32)
    for index, part in enumerate(other.parts):
        part_index[part.rows], shard_index[part.rows] = index, np.arange(len(part.pool_indexes))
    parts = []
    for part in pool.parts:
        other_rows = part.rows if rows is None else rows[part.rows]
        if (part_indexes := part_index[other_rows]).min() < 0:
            raise InputError(
                f"{title}: has nothing for {pool.row_names.where(int(part.rows[part_indexes.argmin()]))}."
            )
        used = np.unique(part_indexes).tolist()
        pieces = tuple(
            (other.parts[index].shard, shard_index[other_rows[part_indexes == index]]) for index in used
        )
        order = np.argsort(np.argsort(part_indexes, kind="stable")).astype(np.int32)
        key = digest(
            repr([part.key, names, selector, [other.parts[index].key for index in used]]).encode(), other_rows
        )
        parts.append(
            Part(_JoinedShard(part.shard, tuple(names), pieces, order, selector), part.pool_indexes, key)
        )
    return replace(pool, parts=parts, names=pool.names.union(names))


def align_rows(saved: Dataset, pool: Dataset) -> np.ndarray | None:
    """Return each pool row's index in saved outputs or features, or None if they go by position."""
    all_rows, name = np.arange(len(saved)), format_list(saved.files, 2)
    role = "id" if saved.has("id") else "index"
    keys = saved.text(role, all_rows) if saved.has(role) else None
    if (
        role == "id"
        and not pool.has("id")
        and len(saved) == len(pool)
        and id_lookup.find_by_id(pool, keys)[0].max() < 0
    ):
        console.warn(f"{name} has ids but the pool has none, so their rows are matched by position.")
        return None
    rows, _ = id_lookup.complete(pool, name, len(saved), *((keys, None) if role == "id" else (None, keys)))
    if rows is None:
        return None
    saved_rows = np.empty(len(pool), np.int64)
    saved_rows[rows[rows >= 0]] = all_rows[rows >= 0]
    return saved_rows


def class_order(title: object, names: Sequence[str], width: int, classes: Classes) -> np.ndarray:
    """Return, for each of the model's classes, its index among another classifier's outputs."""
    if class_count(width) != classes.count:
        raise InputError(f"{title}: has {class_count(width)} classes, but the model has {classes.count}.")
    model_names, other_names = list(map(normalize_name, classes.titles)), list(map(normalize_name, names))
    if sorted(model_names) == sorted(other_names):
        indexes = {name: index for index, name in enumerate(other_names)}
        return (
            np.array([indexes[name] for name in model_names])
            if len(indexes) == len(model_names)
            else np.arange(classes.count)
        )

    def is_named(words: list[str]) -> bool:
        return not all(word.isdecimal() for word in words)

    if (
        is_named(model_names)
        and is_named(other_names)
        and np.mean([a == b for a, b in zip(model_names, other_names, strict=False)]) < 0.9
    ):
        raise InputError(
            f"{title}: has the classes {format_list(names, 6)}, but the model has "
            f"{format_list(classes.names, 6)}."
        )
    return (
        np.argsort([int(name) for name in other_names])
        if other_names and not is_named(other_names)
        else np.arange(classes.count)
    )


@dataclass(frozen=True)
class _RenamedShard:
    shard: ShardRef
    names: tuple[str, ...]

    def load(self) -> Arrays:
        return dict.fromkeys(self.names, ColumnSelector()(self.shard.load()))


def as_features(saved: Columns, names: Sequence[str]) -> Columns:
    """Present saved vectors as the features of training rows, which have no outputs."""
    parts = [replace(part, shard=_RenamedShard(part.shard, tuple(names))) for part in saved.parts]
    return replace(saved, parts=parts, names=frozenset(names))
