"""Joining columns from elsewhere, such as another model's outputs, to a pool's shards.

A shard holds the per-row arrays (columns) of some rows, and a *part* is a shard with its rows' positions
in the pool. The two sides may be cut into shards differently, so each row is looked up. Nothing is
copied until a shard is loaded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms.outputs import class_count, probabilities
from distgini.core.errors import InputError, format_list
from distgini.core.types import Arrays, ShardRef
from distgini.inference.columns import Columns, Part
from distgini.storage.shards import digest
from distgini.tasks.classes import Classes, normalize_name


@dataclass(frozen=True)
class ColumnSelector:
    """Takes one column of a shard. With an `order` of classes, it makes outputs into probabilities."""

    column: str = "outputs"
    logits: bool = False
    order: tuple[int, ...] = ()

    def __call__(self, arrays: Arrays) -> np.ndarray:
        values = arrays[self.column]
        if self.order:
            values = probabilities(values, self.logits)[:, self.order]
        return values.astype(np.float32)


@dataclass(frozen=True)
class _JoinedShard:
    """A shard with one more column, which is gathered from other shards when it is loaded."""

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
    # For each row of `other`: the part that holds it, or −1, and its index in that part's shard.
    size = 1 + max(part.pool_indexes[-1] for part in [*other.parts, *pool.parts])
    part_index, shard_index = np.full(size, -1, np.int32), np.zeros(size, np.int32)
    for index, part in enumerate(other.parts):
        part_index[part.rows], shard_index[part.rows] = index, np.arange(len(part.pool_indexes))
    parts = []
    for part in pool.parts:
        other_rows = part.rows if rows is None else rows[part.rows]
        part_indexes = part_index[other_rows]
        if part_indexes.min() < 0:
            missing_row = int(part.rows[part_indexes.argmin()])
            raise InputError(f"{title}: has nothing for {pool.row_names.where(missing_row)}.")
        used = np.unique(part_indexes).tolist()
        pieces = tuple(
            (other.parts[index].shard, shard_index[other_rows[part_indexes == index]]) for index in used
        )
        # The pieces give the rows sorted by their part. This is the inverse of that sorting.
        order = np.argsort(np.argsort(part_indexes, kind="stable")).astype(np.int32)
        other_keys = [other.parts[index].key for index in used]
        key = digest(repr([part.key, names, selector, other_keys]).encode(), other_rows)
        shard = _JoinedShard(part.shard, tuple(names), pieces, order, selector)
        parts.append(Part(shard, part.pool_indexes, key))
    return replace(pool, parts=parts, names=pool.names.union(names))


def _are_words(names: Sequence[str]) -> bool:
    return not all(name.isdecimal() for name in names)


def class_order(title: object, names: Sequence[str], width: int, classes: Classes) -> np.ndarray:
    """Return, for each of the model's classes, its index among another classifier's outputs."""
    if class_count(width) != classes.count:
        raise InputError(f"{title}: has {class_count(width)} classes, but the model has {classes.count}.")
    model_names = [normalize_name(name) for name in classes.titles]
    other_names = [normalize_name(name) for name in names]
    by_position = np.arange(classes.count)

    if sorted(model_names) == sorted(other_names):
        has_repeats = len(set(other_names)) < len(other_names)
        indexes = {name: index for index, name in enumerate(other_names)}
        return by_position if has_repeats else np.array([indexes[name] for name in model_names])
    own_indexes = [classes.index_of_name(name) for name in names]
    if set(own_indexes) == set(range(classes.count)):  # such as False and True for 0 and 1
        return np.array([own_indexes.index(index) for index in range(classes.count)])
    if other_names and not _are_words(other_names):  # they are class numbers, perhaps in another order
        return np.argsort([int(name) for name in other_names])
    if _are_words(model_names) and _are_words(other_names):
        # Two lists of the same classes may spell a few of them differently.
        share_equal = np.mean([a == b for a, b in zip(model_names, other_names, strict=False)])
        if share_equal < 0.9:
            raise InputError(
                f"{title}: has the classes {format_list(names, 6)}, "
                f"but the model has {format_list(classes.names, 6)}."
            )
    return by_position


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
