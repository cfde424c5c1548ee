"""Putting saved boxes or spans into *shards*, the blocks of rows in which a model's outputs are cached.

A stored run then has them at hand, whatever becomes of the files that they came from. A shard also holds each
row's *digest*, a hash of its image or text, so that a label does not outlive a change of that content.
"""

from collections.abc import Callable

import numpy as np
import xxhash

from distgini.algorithms.hash_index import ABSENT, HashIndex
from distgini.core import ragged
from distgini.core.types import ROW_DIGESTS
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset
from distgini.data.row_digests import read_digests
from distgini.inference.columns import Columns, Part
from distgini.storage.shards import Cache, cache_key, digest

ReadRows = Callable[[int, int], np.ndarray]  # gives the ragged outputs of the rows from a start to a stop
_SHARD_ROWS = 1 << 10


def _file_stamps(pool: Dataset) -> np.ndarray:
    """Return for each row a hash that changes whenever its file is written."""
    files = (
        file for source in pool.sources if isinstance(source.data, RowFiles) for file in source.data.files
    )
    texts = (f"{file.location.uri} {file.size} {file.stamp}" for file in files)
    hashes = (xxhash.xxh3_64_intdigest(text.encode(errors="backslashreplace")) for text in texts)
    return np.fromiter(hashes, np.uint64, len(pool))


def _digests(pool: Dataset, cache: Cache) -> np.ndarray:
    """Return every row's digest. Of files that are one row each, only new and changed ones are read."""
    if not all(isinstance(source.data, RowFiles) for source in pool.sources):
        return read_digests(pool, np.arange(len(pool)))
    stamps, digests = _file_stamps(pool), np.zeros(len(pool), np.uint64)
    is_known = np.zeros(len(pool), bool)
    file = cache.file(cache_key("digests of files", pool.uris))
    if file.is_intact():
        known, index = file.load(), HashIndex()
        index.add(known["stamps"], np.arange(len(known["stamps"])))
        positions = index.find(stamps)
        is_known = positions != ABSENT
        digests[is_known] = known["digests"][positions[is_known]]
    if not is_known.all():
        digests[~is_known] = read_digests(pool, np.flatnonzero(~is_known))
        file.save({"stamps": stamps, "digests": digests})
    return digests


def store(pool: Dataset, read: ReadRows, cache: Cache, shard_rows: int | None = None) -> Columns:
    """Write the shards to the cache of a locked folder. Their names follow from their content."""
    digests, step = _digests(pool, cache), shard_rows or _SHARD_ROWS
    parts, width = [], 0
    for start in range(0, len(pool), step):
        stop = min(start + step, len(pool))
        outputs = read(start, stop)
        items, counts = ragged.flatten(outputs)
        width = items.shape[1]
        name = cache_key("saved regions", width, digest(items.ravel(), counts, digests[start:stop]))
        if not cache.file(name).is_intact():
            cache.file(name).save({"outputs": outputs, ROW_DIGESTS: digests[start:stop]}, by_row=True)
        parts.append(Part(cache.file(name, verified=True), range(start, stop), name))
    return Columns(pool, parts, width, is_copied_to_cache=True)
