"""Searching a pool's ids, with one pass over them for the ids of many files.

A search reads every id of the pool. So a job says beforehand which ids it *expects* to look for, such as
those of each file of labels. The first search then finds them all, and the later ones need no pass.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Respelling = Callable[[pa.Array], pa.Array]
_BLOCK_ROWS = 1 << 20
_MOST_EXPECTED = 1 << 20  # in all, since they are kept as Python's strings
_LARGE_FILE = 1 << 16  # a file of more ids has a pass of its own


def _unchanged(ids: pa.Array) -> pa.Array:
    return ids


class IdSearch:
    """Finds rows by their ids. `read_text(role, rows)` gives some rows of the column "id" or "index"."""

    def __init__(self, n_rows: int, read_text: Callable[[str, np.ndarray], pa.Array]) -> None:
        self._n_rows = n_rows
        self._read_text = read_text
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
        step = max(_BLOCK_ROWS, len(ids) // 4)
        for start in range(0, self._n_rows, step):
            block = self._read_text(role, np.arange(start, min(start + step, self._n_rows)))
            id_indexes = pc.index_in(respell(block), value_set=encoded.dictionary).fill_null(-1).to_numpy()
            is_wanted = id_indexes >= 0
            rows[id_indexes[is_wanted]] = start + np.flatnonzero(is_wanted)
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
