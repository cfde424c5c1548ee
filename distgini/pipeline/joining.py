"""Columns from elsewhere, such as another model's outputs, lined up with a pool's shards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms.outputs import class_count, probabilities
from distgini.core import console
from distgini.core.errors import InputError, listing
from distgini.core.types import Arrays, ShardRef
from distgini.data import matching
from distgini.data.classes import Classes, folded
from distgini.data.dataset import Dataset
from distgini.pipeline.columns import Columns, Part
from distgini.storage.shards import digest


@dataclass(frozen=True)
class Take:
    """Which column is taken. With an `order` of classes it is outputs, and becomes probabilities."""

    column: str = "outputs"
    logits: bool = False
    order: tuple[int, ...] = ()

    def __call__(self, arrays: Arrays) -> np.ndarray:
        values = arrays[self.column]
        return (probabilities(values, self.logits)[:, self.order] if self.order else values).astype(
            np.float32
        )


@dataclass(frozen=True)
class _Joined:
    shard: ShardRef
    names: tuple[str, ...]
    pieces: tuple[tuple[ShardRef, np.ndarray], ...]  # other shards, and places in them
    order: np.ndarray  # from those rows to ours
    take: Take

    def load(self) -> Arrays:
        taken = [
            self.take({name: one[places] for name, one in other.load().items()})
            for other, places in self.pieces
        ]
        return self.shard.load() | dict.fromkeys(self.names, np.concatenate(taken)[self.order])


def joined(
    pool: Columns,
    other: Columns,
    names: Sequence[str],
    take: Take,
    title: object,
    rows: np.ndarray | None = None,
) -> Columns:
    """`rows` gives the other's row for each row of the pool, where those differ."""
    size = 1 + max(part.numbers[-1] for part in [*other.parts, *pool.parts])
    home, place = np.full(size, -1, np.int32), np.zeros(size, np.int32)
    for number, part in enumerate(other.parts):
        home[part.rows], place[part.rows] = number, np.arange(len(part.numbers))
    parts = []
    for part in pool.parts:
        theirs = part.rows if rows is None else rows[part.rows]
        if (homes := home[theirs]).min() < 0:
            raise InputError(
                f"{title}: has nothing for {pool.row_names.where(int(part.rows[homes.argmin()]))}."
            )
        used = np.unique(homes).tolist()
        pieces = tuple((other.parts[number].shard, place[theirs[homes == number]]) for number in used)
        order = np.argsort(np.argsort(homes, kind="stable")).astype(np.int32)
        key = digest(
            repr([part.key, names, take, [other.parts[number].key for number in used]]).encode(), theirs
        )
        parts.append(Part(_Joined(part.shard, tuple(names), pieces, order, take), part.numbers, key))
    return replace(pool, parts=parts, names=pool.names.union(names))


def rows_of(saved: Dataset, pool: Dataset) -> np.ndarray | None:
    """Each pool row's place in saved outputs or features: by id if they have ids, else by position."""
    everything, name = np.arange(len(saved)), listing(saved.files, 2)
    role = "id" if saved.has("id") else "index"
    keys = saved.text(role, everything) if saved.has(role) else None
    if (
        role == "id"
        and not pool.has("id")
        and len(saved) == len(pool)
        and matching.by_id(pool, keys)[0].max() < 0
    ):
        console.warn(f"{name} has ids but the pool has none, so their rows are matched by position.")
        return None
    rows, _ = matching.complete(pool, name, len(saved), *((keys, None) if role == "id" else (None, keys)))
    if rows is None:
        return None
    theirs = np.empty(len(pool), np.int64)
    theirs[rows[rows >= 0]] = everything[rows >= 0]
    return theirs


def class_order(title: object, names: Sequence[str], width: int, classes: Classes) -> np.ndarray:
    """For each of our classes, its place among another classifier's outputs."""
    if class_count(width) != classes.count:
        raise InputError(f"{title}: has {class_count(width)} classes, but the model has {classes.count}.")
    ours, theirs = list(map(folded, classes.titles)), list(map(folded, names))
    if sorted(ours) == sorted(theirs):
        places = {name: place for place, name in enumerate(theirs)}
        return (
            np.array([places[name] for name in ours])
            if len(places) == len(ours)
            else np.arange(classes.count)
        )

    def is_named(words: list[str]) -> bool:
        return not all(word.isdecimal() for word in words)

    if (
        is_named(ours)
        and is_named(theirs)
        and np.mean([a == b for a, b in zip(ours, theirs, strict=False)]) < 0.9
    ):
        raise InputError(
            f"{title}: has the classes {listing(names, 6)}, but the model has {listing(classes.names, 6)}."
        )
    return (
        np.argsort([int(name) for name in theirs])
        if theirs and not is_named(theirs)
        else np.arange(classes.count)
    )


@dataclass(frozen=True)
class _Renamed:
    shard: ShardRef
    names: tuple[str, ...]

    def load(self) -> Arrays:
        return dict.fromkeys(self.names, Take()(self.shard.load()))


def as_features(saved: Columns, names: Sequence[str]) -> Columns:
    """Saved features of training rows, which have no outputs."""
    parts = [replace(part, shard=_Renamed(part.shard, tuple(names))) for part in saved.parts]
    return replace(saved, parts=parts, names=frozenset(names))
