"""Exporting a run: its queue, for people who label it elsewhere, or else its labelled rows.

The *queue* is the rows that the run chose to be labelled first. Each is exported with its *digest*, a hash of
its content, so that a label that comes back is not used for a row that has changed since.
"""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.previews import Preview
from distgini.options.stored_run import StoredRunOptions
from distgini.report.labelstudio import Project
from distgini.runs import queue_file
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import QUEUE_CSV, Run
from distgini.runs.run_inputs import RunInputs
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.workflows.export_results import read_results, write_results


def _queue_with_previews(ranked: Run, options: StoredRunOptions) -> tuple[pa.Table, list[Preview]]:
    """Return the rows of the queue that are still in the pool and unchanged, with their previews."""
    queue = ranked.read_queue()
    if not (options.inputs or ranked.manifest.inputs):
        raise InputError(f"{ranked.location} ranked saved outputs and has no images. Pass them as --inputs.")
    if not len(queue):
        raise InputError(f"{ranked.location}: its queue is empty, since every row is labelled.")
    rows = RankedRows(ranked, options.trust)
    run_indexes = rows.run_indexes(queue["row"].to_numpy())
    by_index = RunInputs(rows, options.inputs, options.trust, options.text_column).previews(run_indexes, None)
    if not by_index:
        raise InputError(
            f"No row of the queue, such as {queue['id'][0].as_py()!r}, is in the pool as it was ranked. "
            "Rank it again, or pass the pool as --inputs."
        )
    if len(by_index) < len(queue):
        n_gone = len(queue) - len(by_index)
        console.warn(
            f"{n_gone:,} rows of the queue have changed or are no longer in the pool, and are left out."
        )
    queue = queue.filter([index in by_index for index in run_indexes.tolist()])
    previews = [by_index[index] for index in run_indexes.tolist() if index in by_index]
    # Only a run with a model has digests. One that ranked saved outputs never saw the rows' content.
    if ranked.manifest.inputs:
        queue = queue_file.with_digests(queue, [preview.digest for preview in previews])
    return queue, previews


def _write_images(stage: Path, queue: pa.Table, previews: Sequence[Preview]) -> list[str]:
    """Write each row's picture, and return their paths below `stage`, the export's temporary folder."""
    (stage / "images").mkdir()
    names = []
    for entry, preview in zip(queue.to_pylist(), previews, strict=True):
        if preview.picture is None:
            raise InputError(f"{entry['id']} can no longer be shown: {preview.text}")
        suffix, content = preview.picture
        name = f"images/{queue_file.image_name(entry)}.{suffix}"
        (stage / name).write_bytes(content)
        names.append(name)
    return names


def _export_queue(
    ranked: Run, options: StoredRunOptions, out: Location, for_label_studio: bool, document_root: str | None
) -> None:
    folder = Folder(out, "export")
    queue, previews = _queue_with_previews(ranked, options)
    studio = Project(out, document_root) if for_label_studio else None
    kind = "image" if any(preview.picture for preview in previews) else "text"
    with folder.claimed([SUMMARY]), folder.staging() as stage:
        cells = _write_images(stage, queue, previews) if kind == "image" else [row.text for row in previews]
        if studio:
            studio.write(stage, queue, kind, cells, ranked.task, ranked.first_method)
        else:
            queue_file.write_csv(stage / QUEUE_CSV, queue, ranked.task, {kind: cells})
        folder.publish(stage, provenance(options.model_dump(mode="json"), []) | {"rows": len(queue)})
    by_hand = f"Fill in the `label` column of {folder.location / QUEUE_CSV}, and pass it as --labels."
    console.say(f"Wrote {console.pluralize(len(queue), kind)} to {folder.location}.")
    console.say(studio.advice(kind) if studio else by_hand)


def export(
    options: StoredRunOptions, *, out: str, file_format: str, only_mistakes: bool, document_root: str | None
) -> None:
    """Write the labelled rows as csv or parquet, or else the queue as images or for label-studio."""
    ranked = Run.open(Location.parse(options.run))
    if file_format in ("csv", "parquet"):
        table = read_results(ranked, options.inputs, options.trust, options.text_column)
        if not len(table):
            raise InputError(f"{ranked.location}: no row has a label yet. Label some with `distgini label`.")
        write_results(table, Location.parse(out), file_format, only_mistakes)
    elif only_mistakes:
        raise InputError("--mistakes selects among the labelled rows. Add --format csv or --format parquet.")
    else:
        _export_queue(ranked, options, Location.parse(out), file_format == "label-studio", document_root)
