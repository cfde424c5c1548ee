"""Reading a run's labelled rows as a table, and writing that to one file."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.discover import InputFile
from distgini.findings import results
from distgini.labels.files import read_label_file
from distgini.labels.known import labels_or_truth
from distgini.labels.store import LabelStore
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.run_inputs import RunInputs
from distgini.sampling.opening import evidence_for_stored_run, label_folder_of
from distgini.sampling.record import PoolRecord
from distgini.storage.location import Location
from distgini.storage.shards import file_digest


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


def read_results(
    run: Run, inputs: tuple[str, ...] = (), trust: bool = False, text_columns: tuple[str, ...] = ()
) -> pa.Table:
    """Return the rows that have a label by now or, while none has, those whose truth the run knew."""
    rows = RankedRows(run, trust)
    if inputs:
        run_inputs: RunInputs | None = RunInputs(rows, inputs, trust, text_columns)
    else:
        run_inputs = open_inputs_if_possible(rows, trust, text_columns)
    pool = run_inputs.dataset if run_inputs else None
    collected = LabelStore(run.home).labels_of_run(rows, pool).labels
    collected = _without_stale_labels(rows, collected)
    labels = labels_or_truth(collected, rows.truth)
    if labels is not None and labels is not collected:
        console.say("No label has been collected, so the labels here are the run's truth.")
    return results.results_table(rows, labels, run_inputs)


def _make_room(out: Location, table: pa.Table) -> None:
    """Refuse to replace a file that is not an export, and keep one that has labels which the run lacks."""
    if out.is_folder():
        raise InputError(f"--out {out} is a folder, but this format writes one file. Name that file.")
    file = out.file()
    if file is None or not file.size:
        return
    existing = None
    with suppress(InputError), console.muted():
        existing = read_label_file(InputFile(out.name, file), False)
    if existing is None or not existing.is_export:
        raise InputError(f"--out {out} exists and is not an export of distgini, so it will not be replaced.")
    if not existing.ids:
        return
    in_run = set(zip(table["id"].to_pylist(), table["label"].to_pylist(), strict=True))
    in_file = set(zip(existing.ids.to_pylist(), existing.values.tolist(), strict=True))
    if in_file - in_run:
        stem, _, suffix = out.name.rpartition(".")
        copy = out.parent / f"{stem}.earlier-{file_digest(out)[:8]}.{suffix}"
        copy.write(out.read())
        console.warn(f"{out} held labels that the run does not have. It is kept as {copy}.")


def write_results(table: pa.Table, out: Location, file_format: str, only_mistakes: bool) -> None:
    if out.suffix != f".{file_format}" and not out.is_folder():
        raise InputError(
            f"--out is {out}, but --format {file_format} writes a file that ends in .{file_format}."
        )
    _make_room(out, table)
    n_labelled = len(table)
    if only_mistakes:
        table = table.filter(~pc.field("correct"))
    if file_format == "csv":
        out.write(results.as_csv(table).encode(errors="backslashreplace"))
    else:
        content = pa.BufferOutputStream()
        pq.write_table(table, content)
        out.write(content.getvalue())
    labelled = console.pluralize(n_labelled, "labelled row")
    what = f"the {console.pluralize(len(table), 'mistake')} among {labelled}" if only_mistakes else labelled
    console.say(f"Wrote {what} to {out}.")
