"""`distgini export`: a run's queue, out to the people who label it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pyarrow as pa

from distgini.commands.options import FilePath, Options, Paths, Word, option
from distgini.core import console
from distgini.core.errors import InputError
from distgini.data import previews
from distgini.data.classes import Classes
from distgini.data.dataset import Dataset
from distgini.data.previews import Preview
from distgini.pipeline import stored
from distgini.report import queue_file
from distgini.report.labelstudio import Project
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.storage.workspace import finished_run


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


def _write_images(stage: Path, queue: pa.Table, shown: Sequence[Preview]) -> list[str]:
    (stage / "images").mkdir()
    names = []
    for entry, preview in zip(queue.to_pylist(), shown, strict=True):
        if preview.picture is None:
            raise InputError(f"{entry['id']} can no longer be shown: {preview.text}")
        names.append(f"images/{queue_file.image_name(entry)}.{preview.picture[0]}")
        (stage / names[-1]).write_bytes(preview.picture[1])
    return names


def run(options: ExportOptions) -> dict[str, Any]:
    source = finished_run(Location.parse(options.run))
    folder = Folder(Location.parse(options.out), "export")
    ranked, queue = source.read(SUMMARY), queue_file.read(source)
    if (pool := stored.inputs_of(source, options.inputs, options.trust)) is None:
        raise InputError(f"{source.location} ranked saved outputs and has no images. Pass them as --inputs.")
    if not len(queue):
        raise InputError(f"{source.location}: its queue is empty, since every row is labelled.")
    queue, rows = _still_in(pool, queue)
    by_row, titles = dict(previews.of(pool, rows, None)), ranked["classes"]
    shown = [by_row[row] for row in rows.tolist()]
    studio = Project(folder.location, options.document_root) if options.format == "label-studio" else None
    with folder.claimed([SUMMARY]), folder.staging() as stage:
        kind = "image" if any(one.picture for one in shown) else "text"
        cells = _write_images(stage, queue, shown) if kind == "image" else [one.text for one in shown]
        if studio:
            studio.write(stage, queue, kind, cells, titles, next(iter(ranked["methods"])))
        else:
            queue_file.write_csv(
                stage / "queue.csv", queue, Classes(len(titles), tuple(titles)), {kind: cells}
            )
        summary = folder.publish(
            stage, provenance(options.model_dump(mode="json"), []) | {"rows": len(queue)}
        )
    by_hand = f"Fill in the `label` column of {folder.location / 'queue.csv'}, and pass it as --labels."
    console.say(f"Wrote {console.counted(len(queue), kind)} to {folder.location}.")
    console.say(studio.advice(kind) if studio else by_hand)
    return summary
