"""Per-row columns kept on disk, and their sort, so that memory does not grow with the number of rows.

Rows are ranked by their `score`, equal scores by the optional column `then`, and what is still equal by the
*tie key*, a seeded hash of the row's id. A *run* is as many rows as are sorted in memory at once.
"""

import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa

from distgini.algorithms import ties
from distgini.core.threads import map_ahead

_RUN_ROWS = 1 << 18
_PAGE_ROWS = 1 << 11
_IN_MEMORY_BYTES = 1 << 24
TieKeyGetter = Callable[[pa.RecordBatch], np.ndarray]


class BatchFile:
    """A list of record batches in a temporary file, which vanishes even if the process is killed."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._extents: list[tuple[int, int]] = []  # each batch's start and size
        self._schema: pa.Schema = None

    def __len__(self) -> int:
        return len(self._extents)

    def append(self, batch: pa.RecordBatch) -> None:
        self._schema = batch.schema
        content = batch.serialize()
        start = self._file.seek(0, os.SEEK_END)
        self._extents.append((start, len(content)))
        self._file.write(content)

    def __getitem__(self, index: int) -> pa.RecordBatch:
        start, size = self._extents[index]
        self._file.seek(start)
        return pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), self._schema)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        return (self[index] for index in range(len(self)))

    def close(self) -> None:
        self._file.close()


def _tie_column(batch: pa.RecordBatch) -> np.ndarray:
    return batch["tie"].to_numpy()


def _order(batch: pa.RecordBatch, get_tie_keys: TieKeyGetter) -> np.ndarray:
    """Return the indexes of a batch's rows in rank order."""
    keys = {name: batch[name].to_numpy() for name in ("score", "then") if name in batch.schema.names}
    return ties.order(keys, lambda rows: get_tie_keys(batch.take(rows)))


def _group_batches(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[list[pa.RecordBatch]]:
    """Yield the batches in groups of at least `rows` rows."""
    group: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        group.append(batch)
        if sum(map(len, group)) >= rows:
            yield group
            group = []
    if group:
        yield group


def joined(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Join small batches into large ones, since every later step has a cost for each batch."""
    return map(pa.concat_batches, _group_batches(batches, _RUN_ROWS))


def _sort_run(get_tie_keys: TieKeyGetter, batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    run = pa.concat_batches(batches)
    return run.take(_order(run, get_tie_keys))


def ranked(
    batches: Iterable[pa.RecordBatch],
    run_rows: int = _RUN_ROWS,
    page_rows: int = _PAGE_ROWS,
    get_tie_keys: TieKeyGetter = _tie_column,
) -> Generator[pa.RecordBatch, None, None]:
    """Yield the rows in rank order, by `score`, `then` and tie key, with an external merge sort.

    Sorted runs are stored in pages. Pages are then read back in the order of their first rows, and
    whatever precedes the next unread page's first row is final. At most a page per run is ever left over.
    """
    with closing(BatchFile()) as pages:
        page_heads = []
        groups = _group_batches(batches, run_rows)
        for run in map_ahead(partial(_sort_run, get_tie_keys), groups, threads=1, window=1):
            starts = np.arange(0, len(run), page_rows)
            page_heads.append(run.take(starts))
            for start in starts.tolist():
                pages.append(run.slice(start, page_rows))
        if not page_heads:
            return

        first_rows = pa.concat_batches(page_heads)
        page_order = _order(first_rows, get_tie_keys)
        pages_at_once = max(run_rows // page_rows, 1)
        left_over = first_rows.slice(0, 0)
        for start in range(0, len(page_order), pages_at_once):
            stop = start + pages_at_once
            # The next page's first row is sorted along as a marker, and then dropped: its page brings it.
            marker = first_rows.take(page_order[stop : stop + 1])
            merged = pa.concat_batches([left_over, *(pages[page] for page in page_order[start:stop]), marker])
            order = _order(merged, get_tie_keys)
            n_final = len(merged)
            if len(marker):
                n_final = int(np.flatnonzero(order == len(merged) - 1)[0])
            left_over = merged.take(order[n_final + 1 :])
            yield merged.take(order[:n_final])
