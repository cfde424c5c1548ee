"""The *exact* rows of a screened pool: those that the model itself has seen, and not only its cheap copy.

Outputs are cached in *shards*, which are blocks of rows, and a `Part` is a shard with its rows' *pool
indexes*. Exact rows are scattered over the pool, so their shards are found by each row's *digest*, a hash of
its content. A memo lists those shards, so a row that is exact stays so in later runs.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distgini.core.types import ROW_DIGESTS, Arrays, concatenate
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import cost, samples
from distgini.inference.columns import Columns, Part, gather_digests
from distgini.inference.samples import POOL_INDEXES, Sample
from distgini.models.base import ModelSpec
from distgini.storage.shards import ArrowFile, Cache, cache_key, digest

_FEWEST_ROWS_A_CALL, _MOST_ROWS_A_CALL = 8, 256
_CALLS_PER_WORKER = 4  # so that the workers end together
_MOST_ROWS_A_SHARD = 8192


@dataclass(frozen=True)
class _Rows:
    """What a worker gets at a time."""

    sample: Sample

    def __str__(self) -> str:
        _, chunk, _ = self.sample[0]
        return f"some rows of {chunk.file}"


def _outputs(spec: ModelSpec, rows: _Rows) -> Arrays:
    return samples.outputs(spec, rows.sample)


class ExactRows:
    def __init__(
        self, spec: ModelSpec, pool: Dataset, rough: Columns, runner: RayRunner, cache: Cache
    ) -> None:
        """Find the rows that are exact already. `rough` are the copy's columns of the whole pool."""
        self._spec, self._pool, self._rough = spec, pool, rough
        self._runner, self._cache = runner, cache
        self._digests = np.zeros(len(pool), np.uint64)  # by pool index, and 0 for an unreadable row
        self._digests[rough.pool_indexes] = gather_digests(rough.parts, rough.pool_indexes)
        self._by_digest = np.argsort(self._digests)
        self._sorted_digests = self._digests[self._by_digest]
        self.is_exact = np.zeros(len(pool), bool)
        self.parts: list[Part] = []
        self.n_rows_run = 0

        self._memo = cache.file(cache_key("exact rows", spec.identity()))
        self._shard_names: list[str] = []
        for name in self._memo.metadata() or ():
            if cache.existing(name).is_intact():
                self._use(cache.existing(name))

    def _use(self, shard: ArrowFile) -> None:
        """Take from a shard every row of the pool that has the content of one of its rows."""
        digests = shard.load()[ROW_DIGESTS]
        starts = np.searchsorted(self._sorted_digests, digests, "left")
        counts = np.searchsorted(self._sorted_digests, digests, "right") - starts
        shard_indexes = np.repeat(np.arange(len(digests)), counts)
        among_equals = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        rows = self._by_digest[starts[shard_indexes] + among_equals]
        kept = np.flatnonzero(~self.is_exact[rows])
        if not len(kept):
            return
        kept = kept[np.argsort(rows[kept])]
        whole = Part(self._cache.file(shard.name, verified=True), range(len(digests)), shard.name)
        self.parts.append(whole.select(shard_indexes[kept], rows[kept]))
        self.is_exact[rows] = True
        self._shard_names.append(shard.name)

    def _run_model(self, rows: np.ndarray) -> Arrays:
        """Return the `outputs` and `pool_indexes` of some ascending rows."""
        spec, pool = self._spec, self._pool
        seconds = cost.guess_seconds(spec, pool) * len(rows) / len(pool)
        actors = self._runner.actors(len(pool), spec.runtime, seconds)
        even_size = len(rows) / (_CALLS_PER_WORKER * self._runner.workers)
        size = min(max(even_size, _FEWEST_ROWS_A_CALL), _MOST_ROWS_A_CALL)
        groups = np.array_split(rows, math.ceil(len(rows) / size))
        items = [_Rows(samples.of_rows(pool, group)) for group in groups]
        results = {}
        for index, arrays, worker in actors.map(partial(_outputs, spec), items):
            results[index] = arrays
            worker["rows"] += len(groups[index])
        pool.check_unchanged()
        return concatenate(results[index] for index in sorted(results) if results[index])

    def add(self, pool_indexes: np.ndarray) -> None:
        """Make these rows exact. The model runs once for each content that it has not seen."""
        missing = pool_indexes[~self.is_exact[pool_indexes]]
        _, firsts = np.unique(self._digests[missing], return_index=True)
        missing = np.sort(missing[firsts])
        for start in range(0, len(missing), _MOST_ROWS_A_SHARD):
            results = self._run_model(missing[start : start + _MOST_ROWS_A_SHARD])
            digests = self._digests[results[POOL_INDEXES]]
            shard = self._cache.file(cache_key("exact", self._spec.identity(), digest(digests)))
            shard.save({"outputs": results["outputs"], ROW_DIGESTS: digests}, by_row=True)
            self._use(shard)
            self._memo.save({}, self._shard_names)
            self.n_rows_run += len(digests)

    def columns(self) -> Columns:
        """Return the columns of the exact rows alone."""
        return replace(self._rough, parts=list(self.parts))

    def in_place_of_rough(self, among: np.ndarray | None = None) -> Columns:
        """Return the pool's columns, with the model's own for all exact rows, or for those of a mask."""
        is_replaced = self.is_exact if among is None else self.is_exact & among
        parts = [*self._rough.only(~is_replaced).parts, *self.columns().only(is_replaced).parts]
        return replace(self._rough, parts=sorted(parts, key=lambda part: part.pool_indexes[0]))
