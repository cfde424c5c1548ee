"""`Columns`: named per-row arrays in shards. Scoring sees nothing else, wherever they came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from distgini.core.types import ACTIVATIONS, Arrays, ShardRef, SharedRef
from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset
from distgini.storage.shards import digest

Numbers = range | np.ndarray  # of rows, rising
_ARRAY_SHARD_ROWS = 8192
_SAVED_SHARD_VALUES = 1 << 19


class RowNames(Protocol):
    """What rows are called. A `Dataset` knows, and so does the caller of `distgini.rank`."""

    @property
    def has_own_ids(self) -> bool:
        """If not, an id follows from the row's number, so that it is cheaper made late than carried along."""

    def ids(self, rows: np.ndarray) -> pa.Array: ...

    def tie_keys(self, rows: np.ndarray, seed: int) -> np.ndarray: ...

    def attacks(self, rows: np.ndarray) -> pa.Array | None: ...

    def where(self, row: int) -> str:
        """A row's place, in words that lead a person to it."""


@dataclass(frozen=True)
class Subset:
    shard: ShardRef
    places: np.ndarray

    def load(self) -> Arrays:
        return {name: array[self.places] for name, array in self.shard.load().items()}


@dataclass(frozen=True)
class Part:
    """A shard, and which rows it holds."""

    shard: ShardRef
    numbers: Numbers
    key: str  # changes whenever the shard's content does

    @property
    def rows(self) -> np.ndarray:
        numbers = self.numbers
        return np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers

    def taking(self, places: np.ndarray, numbers: np.ndarray) -> "Part":
        """Some places of the shard, as the rows with these numbers."""
        return Part(Subset(self.shard, places), numbers, digest(self.key.encode(), places))

    def only(self, kept: np.ndarray) -> "Part":
        """Those of its rows that a mask keeps."""
        return self.taking(np.flatnonzero(kept), self.rows[kept])


@dataclass(frozen=True)
class Columns:
    row_names: RowNames
    parts: Sequence[Part]
    width: int  # of the outputs
    names: frozenset[str] = frozenset()  # of the columns beside the outputs
    layers: Sequence[int] = ()  # the neurons of each layer among the activations
    head: SharedRef | None = None
    opinions: tuple[str, ...] = ()  # the names of those columns that are other classifiers' probabilities
    inferred: bool = False  # they came from a model, not from the user

    def __len__(self) -> int:
        return sum(len(part.numbers) for part in self.parts)

    @property
    def shards(self) -> list[ShardRef]:
        return [part.shard for part in self.parts]

    def only(self, kept: np.ndarray) -> "Columns":
        """Those rows that a mask over all row numbers keeps."""
        masks = ((part, kept[part.rows]) for part in self.parts)
        return replace(self, parts=[part.only(mask) for part, mask in masks if mask.any()])


@dataclass(frozen=True)
class _SavedShard:
    chunk: Chunk

    def load(self) -> Arrays:
        return {"outputs": self.chunk.read().reshape(len(self.chunk), -1)}


def from_files(outputs: Dataset, shard_rows: int | None) -> Columns:
    """Saved outputs, read where they lie."""
    width = math.prod(outputs.sources[0].data.shape[1:])
    parts = [
        Part(_SavedShard(chunk), range(first, first + len(chunk)), f"{outputs.identity} {first}")
        for first, chunk in outputs.chunks(shard_rows or max(_SAVED_SHARD_VALUES // width, 1))
    ]
    return Columns(outputs, parts, width)


@dataclass(frozen=True)
class _ArrayShard:
    """Layers are joined only on loading, so that no whole copy is made."""

    arrays: dict[str, list[np.ndarray]]
    rows: slice

    def load(self) -> Arrays:
        return {
            name: np.hstack([layer[self.rows] for layer in layers]) for name, layers in self.arrays.items()
        }


def from_arrays(row_names: RowNames, arrays: dict[str, list[np.ndarray]], width: int, key: str) -> Columns:
    """Each column is a list of arrays side by side: for the activations, one per layer."""
    rows = range(len(next(iter(arrays.values()))[0]))
    cuts = [slice(start, start + _ARRAY_SHARD_ROWS) for start in rows[::_ARRAY_SHARD_ROWS]]
    parts = [Part(_ArrayShard(arrays, cut), rows[cut], key) for cut in cuts]
    layers = [layer.shape[1] for layer in arrays.get(ACTIVATIONS, ())]
    return Columns(row_names, parts, width, frozenset(arrays) - {"outputs"}, layers)
