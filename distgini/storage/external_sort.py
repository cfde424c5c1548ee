"""Per-row columns kept on disk, and their sort, so that the driver's memory does not grow with the pool."""

import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing

import numpy as np
import pyarrow as pa

from distgini.algorithms import ties

_RUN_ROWS = 1 << 17
_PAGE_ROWS = 1 << 10
_IN_MEMORY_BYTES = 1 << 24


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


def _order(batch: pa.RecordBatch) -> np.ndarray:
    keys = {name: batch[name].to_numpy() for name in ("score", "then") if name in batch.schema.names}
    return ties.order(keys, batch["tie"].to_numpy())


def _runs(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """The batches, joined into sorted runs of about `rows` rows."""
    held: list[pa.RecordBatch] = []
    count = 0
    for batch in batches:
        held.append(batch)
        count += len(batch)
        if count >= rows:
            run, held, count = pa.concat_batches(held), [], 0
            yield run.take(_order(run))
    if count:
        run = pa.concat_batches(held)
        yield run.take(_order(run))


def ranked(
    batches: Iterable[pa.RecordBatch], run_rows: int = _RUN_ROWS, page_rows: int = _PAGE_ROWS
) -> Generator[pa.RecordBatch, None, None]:
    """The rows in rank order, by their `score`, `then` and `tie` columns: an external merge sort.

    Sorted runs are stored in pages. Pages are then read back in the order of their first rows, and
    whatever precedes the next unread page's first row is final. At most a page per run is ever left over.
    """
    with closing(BatchFile()) as pages:
        firsts = []
        for run in _runs(batches, run_rows):
            starts = np.arange(0, len(run), page_rows)
            firsts.append(run.take(starts))
            for start in starts.tolist():
                pages.append(run.slice(start, page_rows))
        if not firsts:
            return
        first_rows = pa.concat_batches(firsts)
        schedule, step = _order(first_rows), max(run_rows // page_rows, 1)
        left = first_rows.slice(0, 0)
        for start in range(0, len(schedule), step):
            fence = first_rows.take(schedule[start + step : start + step + 1])
            held = pa.concat_batches([left, *(pages[page] for page in schedule[start : start + step]), fence])
            order = _order(held)
            final = int(np.flatnonzero(order == len(held) - 1)[0]) if len(fence) else len(held)
            left = held.take(order[final + 1 :])
            yield held.take(order[:final])
