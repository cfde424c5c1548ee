"""`distgini export`: a run's queue, out to the people who label it."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pyarrow as pa

from distgini.commands.options import FilePath, Options, Paths, Word, option
from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.data.labels import Classes
from distgini.execution.local import LocalRunner
from distgini.pipeline.queue import pictures
from distgini.report import queue_file
from distgini.report.labelstudio import Project
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.storage.workspace import MANIFEST, finished_run


class ExportOptions(Options):
    run: FilePath = option(..., "PATH", "A run folder, or a nightly workspace.")
    out: FilePath = option(..., "PATH", "The folder for the images and their table or tasks.")
    format: Annotated[Literal["images", "label-studio"], Word] = option(
        "images", "NAME", "images or label-studio."
    )
    document_root: FilePath | None = option(
        None, "PATH", "Label Studio's local files root. Default: above --out."
    )
    inputs: Paths = option((), "PATH", "The pool, if it has moved since the run.")
    trust: bool = option(False, "", "Let pickles run code.")


def _still_in(pool: Dataset, queue: pa.Table) -> tuple[pa.Table, np.ndarray]:
    """Files may have come and gone since the run, so the queue's rows are found again by id."""
    rows = pool.find(queue["id"].combine_chunks())
    if (rows < 0).all():
        raise InputError(
            f"No row of the queue, such as {queue['id'][0].as_py()!r}, is in {pool.uris[0]}. "
            "Pass the pool as --inputs."
        )
    if (rows < 0).any():
        console.warn(f"{np.sum(rows < 0):,} rows of the queue are no longer in the pool and are left out.")
    return queue.filter(rows >= 0), rows[rows >= 0]


def _write_images(stage: Path, pool: Dataset, queue: pa.Table, rows: np.ndarray) -> list[str]:
    (stage / "images").mkdir()
    entries, names = dict(zip(rows.tolist(), queue.to_pylist(), strict=True)), {}
    for row, picture in pictures(pool, rows, LocalRunner(), None):
        if picture is None:
            raise InputError(f"{pool.where(row)} is not an image. Label from the run's queue.csv instead.")
        names[row] = f"images/{queue_file.image_name(entries[row])}.{picture[0]}"
        (stage / names[row]).write_bytes(picture[1])
    return [names[row] for row in rows.tolist()]


def run(options: ExportOptions) -> dict[str, Any]:
    source, folder = finished_run(Location.parse(options.run)), Folder(Location.parse(options.out), "export")
    ranked, queue = source.read(SUMMARY), queue_file.read(source)
    if not (inputs := options.inputs or source.read(MANIFEST)["inputs"]):
        raise InputError(f"{source.location} ranked saved outputs and has no images. Pass them as --inputs.")
    if not len(queue):
        raise InputError(f"{source.location}: its queue is empty, since every row is labelled.")
    pool, titles = Dataset(inputs, options.trust), ranked["classes"]
    queue, rows = _still_in(pool, queue)
    studio = Project(folder.location, options.document_root) if options.format == "label-studio" else None
    with folder.claimed([SUMMARY]), folder.staging() as stage:
        files = _write_images(stage, pool, queue, rows)
        if studio:
            studio.write(stage, queue, files, titles, next(iter(ranked["methods"])))
        else:
            queue_file.write_csv(stage / "queue.csv", queue, Classes(len(titles), tuple(titles)), files)
        summary = folder.publish(
            stage, provenance(options.model_dump(mode="json"), []) | {"rows": len(queue)}
        )
    by_hand = f"Fill in the `label` column of {folder.location / 'queue.csv'}, and pass a copy as --labels."
    console.say(f"Wrote {len(queue):,} images to {folder.location / 'images'}.")
    console.say(studio.advice() if studio else by_hand)
    return summary
