"""`Columns`: named per-row arrays in shards. Ranking sees nothing else, wherever they came from.

A *column* is one such array, such as the model's outputs or features. A *shard* holds every column for a
slice of rows, and is loaded only when needed. A *pool index* is a row's position among all the rows to rank.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from distgini.core.errors import InputError
from distgini.core.types import ACTIVATIONS, ROW_DIGESTS, Arrays, ShardRef, SharedRef
from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset
from distgini.storage.shards import digest

PoolIndexes = range | np.ndarray  # ascending
_ARRAY_SHARD_ROWS = 8192
_SAVED_SHARD_VALUES = 1 << 19


class RowNames(Protocol):
    """Gives rows their ids. A `Dataset` does that for files, and `ArrayRows` for `distgini.rank`."""

    @property
    def has_id_column(self) -> bool:
        """Whether ids are stored. If not, they follow from the row's index, and are made only when needed."""

    def ids(self, rows: np.ndarray) -> pa.Array: ...

    def tie_keys(self, rows: np.ndarray, seed: int) -> np.ndarray: ...

    def attacks(self, rows: np.ndarray) -> pa.Array | None: ...

    def where(self, row: int) -> str:
        """Describe a row's place for an error message."""


@dataclass(frozen=True)
class Subset:
    """Some rows of a shard."""

    shard: ShardRef
    shard_indexes: np.ndarray

    def load(self) -> Arrays:
        return {name: array[self.shard_indexes] for name, array in self.shard.load().items()}


@dataclass(frozen=True)
class Part:
    """A shard, and the pool index of each of its rows."""

    shard: ShardRef
    pool_indexes: PoolIndexes
    key: str  # changes whenever the shard's content does

    @property
    def rows(self) -> np.ndarray:
        numbers = self.pool_indexes
        return np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers

    def select(self, shard_indexes: np.ndarray, pool_indexes: np.ndarray) -> "Part":
        """Return the shard's rows at `shard_indexes`, as the pool's rows `pool_indexes`."""
        key = digest(self.key.encode(), shard_indexes)
        if isinstance(self.shard, Subset):
            return Part(Subset(self.shard.shard, self.shard.shard_indexes[shard_indexes]), pool_indexes, key)
        return Part(Subset(self.shard, shard_indexes), pool_indexes, key)

    def only(self, kept: np.ndarray) -> "Part":
        """Return those of its rows that a mask over the part keeps."""
        return self if kept.all() else self.select(np.flatnonzero(kept), self.rows[kept])


@dataclass(frozen=True)
class Columns:
    """A pool's model outputs and other per-row arrays, in parts."""

    row_names: RowNames
    parts: Sequence[Part]
    width: int  # of the outputs
    names: frozenset[str] = frozenset()  # of the columns beside the outputs
    layers: Sequence[int] = ()  # the neurons of each layer among the activations
    head: SharedRef | None = None  # the weights of the model's last dense layer
    opinions: tuple[str, ...] = ()  # the names of those columns that are other classifiers' probabilities
    inferred: bool = False  # they came from a model, not from the user
    is_copied_to_cache: bool = False  # they are the user's, but lie in the cache as a model's do

    @property
    def is_cached(self) -> bool:
        """Whether its shards are files of the cache, which also hold the rows' digests."""
        return self.inferred or self.is_copied_to_cache

    def __len__(self) -> int:
        return sum(len(part.pool_indexes) for part in self.parts)

    @property
    def pool_indexes(self) -> np.ndarray:
        """The pool index of every row, in shard order."""
        return np.concatenate([part.rows for part in self.parts])

    @property
    def shards(self) -> list[ShardRef]:
        return [part.shard for part in self.parts]

    def only(self, kept: np.ndarray) -> "Columns":
        """Return the rows that a mask over the whole pool keeps."""
        masks = ((part, kept[part.rows]) for part in self.parts)
        return replace(self, parts=[part.only(mask) for part, mask in masks if mask.any()])


def gather(parts: Sequence[Part], column: str, pool_indexes: np.ndarray) -> np.ndarray:
    """Return one column's values for some rows, in the order given. Rows that no part has get 0."""
    ascending, inverse = np.unique(pool_indexes, return_inverse=True)
    values = None
    for part in parts:
        start, stop = np.searchsorted(ascending, [part.pool_indexes[0], part.pool_indexes[-1] + 1])
        if start == stop:
            continue
        indexes_in_part = np.searchsorted(part.rows, ascending[start:stop])
        is_here = part.rows[indexes_in_part] == ascending[start:stop]
        shard, shard_indexes = part.shard, indexes_in_part[is_here]
        if isinstance(shard, Subset):  # which would copy every column of all its rows
            shard_indexes = shard.shard_indexes[shard_indexes]
            shard = shard.shard
        part_values = shard.load()[column][shard_indexes]
        if values is None:
            values = np.zeros((len(ascending), *part_values.shape[1:]), part_values.dtype)
        values[start:stop][is_here] = part_values
    return np.zeros(len(pool_indexes)) if values is None else values[inverse]


def gather_digests(parts: Sequence[Part], pool_indexes: np.ndarray) -> np.ndarray:
    """Return the content hashes of some rows from a model's shards. An unreadable row has none."""
    return gather(parts, ROW_DIGESTS, pool_indexes).astype(np.uint64, copy=False)


@dataclass(frozen=True)
class _SavedShard:
    chunk: Chunk

    def load(self) -> Arrays:
        return {"outputs": self.chunk.read().reshape(len(self.chunk), -1)}


def from_files(outputs: Dataset, shard_rows: int | None) -> Columns:
    """Wrap saved outputs as columns, which are read from their files on demand. Failures are left out."""
    width = math.prod(outputs.sources[0].data.shape[1:])
    parts = [
        Part(_SavedShard(chunk), range(first, first + len(chunk)), f"{outputs.identity} {first}")
        for first, chunk in outputs.chunks(shard_rows or max(_SAVED_SHARD_VALUES // width, 1))
    ]
    columns = Columns(outputs, parts, width)
    if not outputs.failures:
        return columns
    if len(outputs.failures) == len(outputs):
        raise InputError(f"{outputs.files[0]}: no row has an answer. For the first, {outputs.failures[0]}.")
    is_answered = np.ones(len(outputs), bool)
    is_answered[list(outputs.failures)] = False
    return columns.only(is_answered)


@dataclass(frozen=True)
class _ArrayShard:
    """A slice of arrays in memory. Layers are concatenated only on loading, so no whole copy is made."""

    arrays: dict[str, list[np.ndarray]]
    rows: slice

    def load(self) -> Arrays:
        return {
            name: np.hstack([layer[self.rows] for layer in layers]) for name, layers in self.arrays.items()
        }


def from_arrays(row_names: RowNames, arrays: dict[str, list[np.ndarray]], width: int, key: str) -> Columns:
    """Wrap arrays as columns. Each is a list of (n, width) arrays, such as one per layer of activations."""
    rows = range(len(next(iter(arrays.values()))[0]))
    cuts = [slice(start, start + _ARRAY_SHARD_ROWS) for start in rows[::_ARRAY_SHARD_ROWS]]
    parts = [Part(_ArrayShard(arrays, cut), rows[cut], key) for cut in cuts]
    layers = [layer.shape[1] for layer in arrays.get(ACTIVATIONS, ())]
    return Columns(row_names, parts, width, frozenset(arrays) - {"outputs"}, layers)
