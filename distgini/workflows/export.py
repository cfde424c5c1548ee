"""A run's queue, out to the people who label it."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini import console
from distgini.errors import InputError
from distgini.inputs.labels import Classes
from distgini.inputs.pool import Pool
from distgini.methods.evidence import LocalRunner
from distgini.review import labelstudio, queue_file
from distgini.settings import Export
from distgini.store.folder import SUMMARY, Folder, provenance
from distgini.store.location import Location
from distgini.store.workspace import LATEST, MANIFEST, Workspace
from distgini.workflows import queueing


def _finished_run(location: Location) -> Folder:
    run = Workspace(location).latest() if (location / LATEST).exists() else Folder(location, "prioritize")
    if run is None or run.read(SUMMARY) is None or run.read(MANIFEST) is None:
        raise InputError(f"{location}: is not a finished run of `distgini prioritize` or `distgini nightly`.")
    return run


def _rows_now(pool: Pool, ids: pa.Array) -> np.ndarray:
    """Files may have come and gone since the run, so rows are found by id. −1 where one has gone."""
    rows = np.full(len(ids), -1)
    for start, block in pool.id_blocks():
        places = pc.index_in(block, value_set=ids).fill_null(-1).to_numpy()
        rows[places[places >= 0]] = start + np.flatnonzero(places >= 0)
    return rows


def run(settings: Export) -> dict[str, Any]:
    source, folder = (
        _finished_run(Location.parse(settings.run)),
        Folder(Location.parse(settings.out), "export"),
    )
    ranked, queue = source.read(SUMMARY), queue_file.read(source)
    if not (inputs := settings.inputs or source.read(MANIFEST)["inputs"]):
        raise InputError(f"{source.location} ranked saved outputs and has no images. Pass them as --inputs.")
    if not len(queue):
        raise InputError(f"{source.location}: its queue is empty, since every row is labelled.")
    pool = Pool(inputs, settings.trust)
    rows = _rows_now(pool, queue["id"].combine_chunks())
    if (rows < 0).all():
        raise InputError(
            f"No row of the queue, such as {queue['id'][0].as_py()!r}, is in {inputs[0]}. "
            "Pass the pool as --inputs."
        )
    if (rows < 0).any():
        console.warn(f"{np.sum(rows < 0):,} rows of the queue are no longer in the pool and are left out.")
    queue, rows = queue.filter(rows >= 0), rows[rows >= 0]
    titles = ranked["classes"]
    studio = (
        labelstudio.Project(folder.location, settings.document_root)
        if settings.format == "label-studio"
        else None
    )

    with folder.claimed([SUMMARY]), folder.staging() as stage:
        (stage / "images").mkdir()
        entries, names = dict(zip(rows.tolist(), queue.to_pylist(), strict=True)), {}
        for row, picture in queueing.pictures(pool, rows, LocalRunner(), None):
            if picture is None:
                raise InputError(
                    f"{pool.where(row)} is not an image. Label from {source.location / 'queue.csv'} instead."
                )
            names[row] = f"images/{queue_file.image_name(entries[row])}.{picture[0]}"
            (stage / names[row]).write_bytes(picture[1])
        files = [names[row] for row in rows.tolist()]
        if studio:
            studio.write(stage, queue, files, titles, next(iter(ranked["methods"])))
        else:
            queue_file.write_csv(stage / "queue.csv", queue, Classes(len(titles), tuple(titles)), files)
        summary = folder.publish(
            stage, provenance(settings.model_dump(mode="json"), []) | {"rows": len(queue)}
        )
    table = folder.location / "queue.csv"
    advice = (
        studio.advice()
        if studio
        else f"Fill in the `label` column of {table}, and pass a copy of it as --labels."
    )
    console.say(f"Wrote {len(queue):,} images to {folder.location / 'images'}.\n{advice}")
    return summary
