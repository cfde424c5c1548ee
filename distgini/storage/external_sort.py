"""Per-row columns kept on disk, and their sort, so that the driver's memory does not grow with the pool."""

import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa

from distgini.algorithms import ties
from distgini.core.threads import ahead

_RUN_ROWS = 1 << 18
_PAGE_ROWS = 1 << 11
_IN_MEMORY_BYTES = 1 << 24
Ties = Callable[[pa.RecordBatch], np.ndarray]


class BatchFile:
    """A list of record batches in a temporary file, which vanishes even if the process is killed."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._extents: list[tuple[int, int]] = []
        self._schema: pa.Schema = None

    def __len__(self) -> int:
        return len(self._extents)

    def append(self, batch: pa.RecordBatch) -> None:
        self._schema, content = batch.schema, batch.serialize()
        self._extents.append((self._file.seek(0, 2), len(content)))
        self._file.write(content)

    def __getitem__(self, number: int) -> pa.RecordBatch:
        start, size = self._extents[number]
        self._file.seek(start)
        return pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), self._schema)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        return (self[number] for number in range(len(self)))

    def close(self) -> None:
        self._file.close()


def _tie_column(batch: pa.RecordBatch) -> np.ndarray:
    return batch["tie"].to_numpy()


def _order(batch: pa.RecordBatch, ties_of: Ties) -> np.ndarray:
    keys = {name: batch[name].to_numpy() for name in ("score", "then") if name in batch.schema.names}
    return ties.order(keys, lambda rows: ties_of(batch.take(rows)))


def _grouped(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[list[pa.RecordBatch]]:
    held: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        held.append(batch)
        if sum(map(len, held)) >= rows:
            yield held
            held = []
    if held:
        yield held


def _sorted(ties_of: Ties, batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    run = pa.concat_batches(batches)
    return run.take(_order(run, ties_of))


def ranked(
    batches: Iterable[pa.RecordBatch],
    run_rows: int = _RUN_ROWS,
    page_rows: int = _PAGE_ROWS,
    ties_of: Ties = _tie_column,
) -> Generator[pa.RecordBatch, None, None]:
    """The rows in rank order, by their `score` and `then` columns and their ties: an external merge sort.

    Sorted runs are stored in pages. Pages are then read back in the order of their first rows, and
    whatever precedes the next unread page's first row is final. At most a page per run is ever left over.
    """
    with closing(BatchFile()) as pages:
        firsts = []
        for run in ahead(partial(_sorted, ties_of), _grouped(batches, run_rows), 1, 1):
            starts = np.arange(0, len(run), page_rows)
            firsts.append(run.take(starts))
            for start in starts.tolist():
                pages.append(run.slice(start, page_rows))
        if not firsts:
            return
        first_rows = pa.concat_batches(firsts)
        schedule, step = _order(first_rows, ties_of), max(run_rows // page_rows, 1)
        left = first_rows.slice(0, 0)
        for start in range(0, len(schedule), step):
            fence = first_rows.take(schedule[start + step : start + step + 1])
            held = pa.concat_batches([left, *(pages[page] for page in schedule[start : start + step]), fence])
            order = _order(held, ties_of)
            final = int(np.flatnonzero(order == len(held) - 1)[0]) if len(fence) else len(held)
            left = held.take(order[final + 1 :])
            yield held.take(order[:final])
