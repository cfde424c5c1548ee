"""Reading a run's labelled rows as a table, and writing that to one file."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core import console, text
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.findings import results
from distgini.labels.known import labels_or_truth
from distgini.labels.store import LabelStore
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.run_inputs import RunInputs
from distgini.sampling.opening import evidence_for_stored_run, label_folder_of
from distgini.sampling.record import PoolRecord
from distgini.storage.location import Location
from distgini.workflows import earlier_export


def open_inputs_if_possible(
    rows: RankedRows, trust: bool = False, text_columns: tuple[str, ...] = ()
) -> RunInputs | None:
    """Open a run's pool where the run found it, or warn that it cannot be read."""
    try:
        return RunInputs(rows, (), trust, text_columns)
    except InputError as error:
        console.warn(f"The results have no text or path, since the pool cannot be read. {error}")
        return None


def _without_stale_labels(rows: RankedRows, labels: np.ndarray) -> np.ndarray:
    """Leave out the labels of saved outputs that were given before other rows took over their ids."""
    record = PoolRecord.read(label_folder_of(rows.run.home))
    if record is None or not record.rows.has_stale_label.any():
        return labels
    is_stale = evidence_for_stored_run(rows, labels != UNKNOWN).record.present.has_stale_label
    if is_stale.any():
        stale = console.pluralize(int(is_stale.sum()), "label")
        console.warn(f"The results leave out {stale} from before other rows took over the same ids.")
    return np.where(is_stale, UNKNOWN, labels)


@dataclass(frozen=True)
class LabelledRun:
    """A run's rows with their labels by now or, while none has been collected, with the run's truth."""

    rows: RankedRows
    inputs: RunInputs | None
    labels: np.ndarray  # (n,), in the order of the rows
    is_truth: bool


def open_labelled(
    run: Run, inputs: tuple[str, ...] = (), trust: bool = False, text_columns: tuple[str, ...] = ()
) -> LabelledRun:
    rows = RankedRows(run, trust)
    if inputs:
        run_inputs: RunInputs | None = RunInputs(rows, inputs, trust, text_columns)
    else:
        run_inputs = open_inputs_if_possible(rows, trust, text_columns)
    pool = run_inputs.dataset if run_inputs else None
    collected = LabelStore(run.home).labels_of_run(rows, pool).labels
    collected = _without_stale_labels(rows, collected)
    labels = labels_or_truth(collected, rows.truth)
    if labels is None or labels is collected:
        return LabelledRun(rows, run_inputs, collected, is_truth=False)
    console.say("No label has been collected, so the labels here are the run's truth.")
    return LabelledRun(rows, run_inputs, labels, is_truth=True)


def read_results(labelled: LabelledRun) -> pa.Table:
    return results.results_table(labelled.rows, labelled.labels, labelled.inputs)


def write_results(table: pa.Table, out: Location, file_format: str, only_mistakes: bool) -> None:
    if out.suffix != f".{file_format}" and not out.is_folder():
        raise InputError(
            f"--out is {out}, but --format {file_format} writes a file that ends in .{file_format}."
        )
    written = table.filter(~pc.field("correct")) if only_mistakes else table
    added = earlier_export.make_room(out, table, written)
    if file_format == "csv":
        columns = written.to_pydict() | {
            name: earlier_export.verbatim(cells) for name, cells in added.items()
        }
        content = text.csv_text(list(columns), zip(*columns.values(), strict=True))
        out.write(content.encode(errors="backslashreplace"))
    else:
        for name, cells in added.items():
            written = written.append_column(name, cells)
        stream = pa.BufferOutputStream()
        pq.write_table(written, stream)
        out.write(stream.getvalue())
    labelled = console.pluralize(len(table), "labelled row")
    what = f"the {console.pluralize(len(written), 'mistake')} among {labelled}" if only_mistakes else labelled
    console.say(f"Wrote {what} to {out}.")
