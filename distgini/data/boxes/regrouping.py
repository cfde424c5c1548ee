"""`BoxesByRow`: boxes that came in any order, regrouped on the disk by the pool's rows.

Each block is sorted by row, and appended to a temporary file as a *run*. A range of rows is then one short
read from each run. Nothing is mapped, since mapped pages would count as the process's memory.
"""

import os
import tempfile
import weakref
from collections.abc import Iterable

import numpy as np

from distgini.tasks.detection import OUTPUT_WIDTH

_BOX = np.dtype([("row", np.int32), ("values", np.float32, OUTPUT_WIDTH)])
_BUCKET_ROWS = 1 << 10  # each run notes where every so many rows begin


class BoxesByRow:
    def __init__(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], n_rows: int) -> None:
        """Take the (k,) rows and the (k, 6) values of blocks. A box whose row is −1 is left out."""
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        bucket_starts = np.arange(0, n_rows + _BUCKET_ROWS, _BUCKET_ROWS)
        self._runs: list[np.ndarray] = []  # for each, the position in the file of each bucket's first box
        n_written = 0
        for rows, values in blocks:
            order = np.argsort(rows, kind="stable")
            run = np.empty(len(rows), _BOX)
            run["row"], run["values"] = rows[order], values.take(order, axis=0)
            self._file.write(run.data)
            self._runs.append(n_written + np.searchsorted(run["row"], bucket_starts))
            n_written += len(run)
        self._file.flush()

    def _read(self, start: int, stop: int) -> bytes:
        size = _BOX.itemsize
        return os.pread(self._file.fileno(), (stop - start) * size, start * size) if stop > start else b""

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ascending rows and the values of the boxes in a range. A row's keep the files' order."""
        first, last = start // _BUCKET_ROWS, -(-stop // _BUCKET_ROWS)
        boxes = np.frombuffer(b"".join(self._read(run[first], run[last]) for run in self._runs), _BOX)
        order = np.argsort(boxes["row"], kind="stable")
        rows = boxes["row"][order]
        wanted = slice(*np.searchsorted(rows, [start, stop]))
        return rows[wanted], boxes["values"].take(order[wanted], axis=0)
