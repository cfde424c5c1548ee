"""`distgini export`: write a run's labelled rows, or its queue for the people who label it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.previews import Preview
from distgini.options.base import option
from distgini.options.stored_run import StoredRunOptions
from distgini.options.values import FilePath, Word
from distgini.report.labelstudio import Project
from distgini.runs import queue_file
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import QUEUE_CSV, Run
from distgini.runs.run_inputs import RunInputs
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.workflows.export_results import read_results, write_results


class ExportOptions(StoredRunOptions):
    out: FilePath = option(..., "PATH", "The file for csv and parquet; else a folder for the queue.")
    format: Annotated[Literal["images", "label-studio", "csv", "parquet"], Word] = option(
        "images", "NAME", "csv or parquet for the labelled rows; images or label-studio for the queue."
    )
    mistakes: bool = option(False, "", "With csv or parquet: only the rows on which the model is wrong.")
    document_root: FilePath | None = option(
        None, "PATH", "Label Studio's root of local files. Default: the folder above --out."
    )


def _queue_with_previews(ranked: Run, options: ExportOptions) -> tuple[pa.Table, list[Preview]]:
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
        console.warn(
            f"{len(queue) - len(by_index):,} rows of the queue have changed or are no longer in the pool, "
            "and "
            "are left out."
        )
    queue = queue.filter([index in by_index for index in run_indexes.tolist()])
    previews = [by_index[index] for index in run_indexes.tolist() if index in by_index]
    if ranked.manifest.inputs:
        queue = queue_file.with_digests(queue, [preview.digest for preview in previews])
    return queue, previews


def _write_images(stage: Path, queue: pa.Table, previews: Sequence[Preview]) -> list[str]:
    (stage / "images").mkdir()
    names = []
    for entry, preview in zip(queue.to_pylist(), previews, strict=True):
        if preview.picture is None:
            raise InputError(f"{entry['id']} can no longer be shown: {preview.text}")
        names.append(f"images/{queue_file.image_name(entry)}.{preview.picture[0]}")
        (stage / names[-1]).write_bytes(preview.picture[1])
    return names


def _export_queue(ranked: Run, options: ExportOptions) -> None:
    folder = Folder(Location.parse(options.out), "export")
    queue, previews = _queue_with_previews(ranked, options)
    studio = Project(folder.location, options.document_root) if options.format == "label-studio" else None
    kind = "image" if any(preview.picture for preview in previews) else "text"
    with folder.claimed([SUMMARY]), folder.staging() as stage:
        cells = _write_images(stage, queue, previews) if kind == "image" else [row.text for row in previews]
        if studio:
            studio.write(stage, queue, kind, cells, ranked.classes.titles, ranked.first_method)
        else:
            queue_file.write_csv(stage / QUEUE_CSV, queue, ranked.classes, {kind: cells})
        folder.publish(stage, provenance(options.model_dump(mode="json"), []) | {"rows": len(queue)})
    by_hand = f"Fill in the `label` column of {folder.location / QUEUE_CSV}, and pass it as --labels."
    console.say(f"Wrote {console.pluralize(len(queue), kind)} to {folder.location}.")
    console.say(studio.advice(kind) if studio else by_hand)


def run(options: ExportOptions) -> None:
    ranked = Run.open(Location.parse(options.run))
    if options.format in ("csv", "parquet"):
        table = read_results(ranked, options.inputs, options.trust, options.text_column)
        if not len(table):
            raise InputError(f"{ranked.location}: no row has a label yet. Label some with `distgini label`.")
        write_results(table, Location.parse(options.out), options.format, options.mistakes)
    elif options.mistakes:
        raise InputError("--mistakes selects among the labelled rows. Add --format csv or --format parquet.")
    else:
        _export_queue(ranked, options)
