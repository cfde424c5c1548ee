"""Searching a pool's ids, with one pass over them for the ids of many files.

A search reads every id of the pool. So a job says beforehand which ids it *expects* to look for, such as
those of each file of labels. The first search then finds them all, and the later ones need no pass.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.ties import tie_keys

Respelling = Callable[[pa.Array], pa.Array]
_BLOCK_ROWS = 1 << 20
_FILTER_SIZE = 1 << 20
_MOST_EXPECTED = 1 << 20  # in all, since they are kept as Python's strings
_LARGE_FILE = 1 << 16  # a file of more ids has a pass of its own


def _unchanged(ids: pa.Array) -> pa.Array:
    return ids


class PoolText(Protocol):
    """What a search needs of a `Dataset`."""

    def __len__(self) -> int: ...

    def text(self, role: str, rows: np.ndarray) -> pa.Array: ...

    def tie_keys(self, rows: np.ndarray, seed: int) -> np.ndarray: ...


def _hash_filter(ids: pa.Array) -> np.ndarray:
    """Return a mask that is set at the last bits of each id's hash, which rules out most other ids."""
    mask = np.zeros(_FILTER_SIZE, bool)
    mask[_last_bits(tie_keys(ids, 0))] = True
    return mask


def _last_bits(hashes: np.ndarray) -> np.ndarray:
    return hashes.view(np.int64) & (_FILTER_SIZE - 1)


class IdSearch:
    """Finds a pool's rows by their ids."""

    def __init__(self, pool: PoolText, has_stored_hashes: bool) -> None:
        """With `has_stored_hashes`, the pool's `tie_keys` are quicker to get and compare than its ids."""
        self._pool = pool
        self._has_stored_hashes = has_stored_hashes
        self._expected = pa.array([], pa.string())
        self._found: dict[tuple[Respelling, str], dict[str, int]] = {}  # the row of each expected id

    def expect(self, ids_by_file: Sequence[pa.Array]) -> None:
        """Announce the ids that will be looked for. This changes no result."""
        small_files = [ids for ids in ids_by_file if len(ids) <= _LARGE_FILE]
        if len(small_files) > 1:
            self._expected = pa.concat_arrays(small_files)[:_MOST_EXPECTED]
            self._found = {}

    def _search(self, ids: pa.Array, respell: Respelling, role: str) -> np.ndarray:
        encoded = respell(ids).dictionary_encode(null_encoding="encode")
        rows = np.full(len(encoded.dictionary), -1)
        hits = np.zeros(len(encoded.dictionary), np.int32)
        is_exact = respell is _unchanged and role == "id" and not ids.null_count
        may_be_wanted = _hash_filter(ids) if is_exact and self._has_stored_hashes else None
        step = max(_BLOCK_ROWS, len(ids) // 4)
        for start in range(0, len(self._pool), step):
            block = np.arange(start, min(start + step, len(self._pool)))
            if may_be_wanted is not None:
                block = block[may_be_wanted[_last_bits(self._pool.tie_keys(block, 0))]]
            block_ids = respell(self._pool.text(role, block))
            id_indexes = pc.index_in(block_ids, value_set=encoded.dictionary).fill_null(-1).to_numpy()
            is_wanted = id_indexes >= 0
            rows[id_indexes[is_wanted]] = block[is_wanted]
            np.add.at(hits, id_indexes[is_wanted], 1)
        return np.where(hits == 1, rows, -1)[encoded.indices.to_numpy()]

    def _rows_of_expected(self, respell: Respelling, role: str) -> dict[str, int]:
        if (respell, role) not in self._found:
            rows = self._search(self._expected, respell, role)
            self._found[respell, role] = dict(zip(self._expected.to_pylist(), rows.tolist(), strict=True))
        return self._found[respell, role]

    def find(self, ids: pa.Array, respell: Respelling = _unchanged, role: str = "id") -> np.ndarray:
        """Return the row whose id equals each of these after `respell`, or −1 where none or several do.

        `role` says which of the pool's columns is searched: "id" or "index".
        """
        if len(self._expected) and len(ids) <= _LARGE_FILE:
            found = self._rows_of_expected(respell, role)
            rows = [found.get(row_id) for row_id in ids.to_pylist()]
            if None not in rows:
                return np.array(rows, np.int64)
        return self._search(ids, respell, role)
