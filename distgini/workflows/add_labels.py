"""Adding labels to a finished run from Python.

The labels go to the run's journal, the file to which the labelling page also appends. Each is stored with a
digest, a hash of its row's content, so that it is not used once that row changes. A row's *run index* is its
index among the run's rows, in the pool's order.
"""

import numpy as np
import pyarrow as pa

from distgini.core.errors import InputError, format_list
from distgini.core.types import UNKNOWN
from distgini.data.row_digests import NO_DIGEST
from distgini.labels.journal_watch import PYTHON
from distgini.labels.store import LabelStore, NewLabel
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.run_inputs import RunInputs
from distgini.workflows.add_region_labels import parse_region_labels


def _label_by_run_index(rows: RankedRows, inputs: RunInputs | None, table: pa.Table) -> dict[int, int]:
    """Match a table's `id` and `label` to the run's rows, and refuse it whole if any line is wrong."""
    ids = table["id"].to_pylist()
    run_indexes = rows.run_indexes(rows.find(table["id"].combine_chunks())).tolist()
    unknown_ids = [repr(row_id) for row_id, index in zip(ids, run_indexes, strict=True) if index < 0]
    if unknown_ids:
        raise InputError(
            f"The run has no row with the id {format_list(unknown_ids, 3)}. Its first is {rows.id_of(0)!r}."
        )
    texts = np.array(table["label"].to_pylist(), object)
    if rows.task.has_regions:
        labels = parse_region_labels(rows, inputs, np.array(run_indexes, int), texts).tolist()
    else:
        labels = rows.task.parse_labels(texts, lambda line: f"The id {ids[line]!r}").tolist()
    by_run_index: dict[int, int] = {}
    for row_id, run_index, label in zip(ids, run_indexes, labels, strict=True):
        if by_run_index.setdefault(run_index, label) != label:
            raise InputError(f"The id {row_id!r} has two different labels.")
    return by_run_index


def _digests(rows: RankedRows, run_indexes: list[int]) -> dict[int, int]:
    """Return the digests of those of the rows that have one, by run index."""
    if rows.digests is not None:
        return {index: int(rows.digests[index]) for index in run_indexes}
    if not rows.run.manifest.inputs:  # saved outputs have no content
        return {}
    # No shard holds the digests, so the rows themselves are read.
    inputs = RunInputs(rows, moved_to=(), trust=False)
    return inputs.digests(np.array(run_indexes, int))


def check_is_on_disk(run: Run) -> None:
    if run.home.scheme:  # it is in an object store, such as s3://
        raise InputError(f"{run.home}: labels are kept on a disk. Copy the run here, and label the copy.")


def add_labels(rows: RankedRows, inputs: RunInputs | None, table: pa.Table) -> None:
    """Add all of a table's labels to the run's journal, or none. A blank `label` takes one back.

    `inputs` are needed only for spans, which are checked against their texts.
    """
    run = rows.run
    labels = _label_by_run_index(rows, inputs, table)
    check_is_on_disk(run)
    digests = _digests(rows, list(labels))
    new_labels = [
        NewLabel(index, None if label == UNKNOWN else label, digests.get(index, NO_DIGEST))
        for index, label in labels.items()
    ]
    LabelStore(run.home).append(rows, new_labels, PYTHON)  # which an open labelling page notices
