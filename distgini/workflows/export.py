"""Exporting a run: its queue, for people who label it elsewhere, or else its labelled rows.

The *queue* is the rows that the run chose to be labelled first. Each is exported with its *digest*, a hash of
its content, so that a label that comes back is not used for a row that has changed since.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.core.types import UNKNOWN
from distgini.data.pool_texts import PoolTexts
from distgini.data.previews import Preview
from distgini.options.stored_run import StoredRunOptions
from distgini.report.editors import editor_for
from distgini.report.labelstudio import Project
from distgini.report.labelstudio_controls import Shown
from distgini.runs import queue_file
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import QUEUE_CSV, Run
from distgini.runs.run_inputs import RunInputs
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.tasks.base import Task
from distgini.tasks.entities import Entities
from distgini.tasks.regions import RegionTask
from distgini.workflows import export_training
from distgini.workflows.export_results import open_labelled, read_results, write_results
from distgini.workflows.export_training import Draws
from distgini.workflows.training_formats.images import read_images

_SIDE_WITH_BOXES = 1280  # pixels, of a picture into which the predicted boxes are drawn


@dataclass(frozen=True)
class _Queue:
    table: pa.Table
    previews: list[Preview]
    run_indexes: np.ndarray  # the positions of its rows among the run's
    rows: RankedRows
    inputs: RunInputs


def _refuse_stand_ins(ranked: Run, inputs: RunInputs | None) -> None:
    """Refuse a tagger's run that had only probabilities, and so shows numbers in place of the words."""
    is_tagger = isinstance(ranked.task, Entities)
    if is_tagger and inputs and inputs.dataset and PoolTexts(inputs.dataset).is_stand_in.any():
        raise InputError(f"{ranked.location} has no texts. Rank again, with the texts as --inputs.")


def _open_queue(ranked: Run, options: StoredRunOptions) -> _Queue:
    """Return the rows of the queue that are still in the pool and unchanged, with their previews."""
    queue = ranked.read_queue()
    if not (options.inputs or ranked.manifest.inputs):
        raise InputError(f"{ranked.location} ranked saved outputs and has no images. Pass them as --inputs.")
    if not len(queue):
        raise InputError(f"{ranked.location}: its queue is empty, since every row is labelled.")
    rows = RankedRows(ranked, options.trust)
    run_indexes = rows.run_indexes(queue["row"].to_numpy())
    inputs = RunInputs(rows, options.inputs, options.trust, options.text_column)
    _refuse_stand_ins(ranked, inputs)
    by_index = inputs.previews(run_indexes, _SIDE_WITH_BOXES if ranked.task.has_regions else None)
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
    is_there = np.isin(run_indexes, list(by_index))
    queue, run_indexes = queue.filter(is_there), run_indexes[is_there]
    previews = [by_index[index] for index in run_indexes.tolist()]
    # Only a run with a model has digests. One that ranked saved outputs never saw the rows' content.
    if ranked.manifest.inputs:
        queue = queue_file.with_digests(queue, [preview.digest for preview in previews])
    return _Queue(queue, previews, run_indexes, rows, inputs)


def _write_image(stage: Path, entry: dict[str, Any], suffix: str, content: bytes) -> str:
    """Write a row's picture, and return its path below `stage`, the export's temporary folder."""
    name = f"images/{queue_file.image_name(entry)}{suffix}"
    (stage / name).parent.mkdir(exist_ok=True)
    (stage / name).write_bytes(content)
    return name


def _write_pictures(stage: Path, queue: _Queue) -> list[Shown]:
    """Write each row's picture, with any predicted boxes drawn into it."""
    editor, shown = editor_for(queue.rows.task), []
    for entry, preview in zip(queue.table.to_pylist(), queue.previews, strict=True):
        picture = editor.illustrated(preview, entry["predicted"]).picture
        if picture is None:
            raise InputError(f"{entry['id']} can no longer be shown: {preview.text}")
        image_format, content = picture
        shown.append(Shown(_write_image(stage, entry, f".{image_format}", content)))
    return shown


def _write_images_to_draw_on(stage: Path, queue: _Queue) -> list[Shown]:
    """Write each row's image at its own size, in which its boxes are measured."""
    entries = dict(zip(queue.run_indexes.tolist(), queue.table.to_pylist(), strict=True))
    shown = {
        index: Shown(_write_image(stage, entries[index], image.suffixes[0], image.content), image.size)
        for index, image in read_images(queue.rows, queue.inputs, queue.run_indexes, needs_all=True)
    }
    if len(shown) < len(entries):
        raise InputError("The pool's images are being written. Try again when that is done.")
    return [shown[index] for index in entries]


def _advice_on_table(path: Location, task: Task) -> str:
    if not isinstance(task, RegionTask):
        return f"Fill in the `label` column of {path}, and pass it as --labels."
    return (
        f"Fill in the `label` column of {path} with right or wrong, or with the {task.form.plural} of "
        "`predicted` as they should be. Then pass it as --labels."
    )


def _export_queue(
    ranked: Run, options: StoredRunOptions, out: Location, for_label_studio: bool, document_root: str | None
) -> None:
    folder, task = Folder(out, "export"), ranked.task
    queue = _open_queue(ranked, options)
    studio = Project(out, document_root) if for_label_studio else None
    kind = "image" if any(preview.picture for preview in queue.previews) else "text"
    with folder.claimed([SUMMARY]), folder.staging() as stage:
        if kind == "text":
            shown = [Shown(preview.text) for preview in queue.previews]
        elif studio and task.has_regions:
            shown = _write_images_to_draw_on(stage, queue)
        else:
            shown = _write_pictures(stage, queue)
        if studio:
            studio.write(stage, queue.table, kind, shown, task, ranked.first_method)
        else:
            queue_file.write_csv(stage / QUEUE_CSV, queue.table, task, {kind: [row.content for row in shown]})
        folder.publish(stage, provenance(options.model_dump(mode="json"), []) | {"rows": len(shown)})
    console.say(f"Wrote {console.pluralize(len(shown), kind)} to {folder.location}.")
    console.say(studio.advice(kind) if studio else _advice_on_table(folder.location / QUEUE_CSV, task))


def export(
    options: StoredRunOptions,
    *,
    out: str,
    file_format: str,
    only_mistakes: bool,
    document_root: str | None,
    draws: Draws | None,
) -> None:
    """Write the labelled rows as a table or for a trainer, or the queue as images or for label-studio."""
    ranked, target = Run.open(Location.parse(options.run)), Location.parse(out)
    if file_format in export_training.WRITERS:
        export_training.check_format(ranked.task, file_format)
    elif draws:
        raise InputError(f"--draws is for a trainer's formats: {format_list(export_training.WRITERS)}.")
    if file_format in ("images", "label-studio"):
        if only_mistakes:
            raise InputError(
                "--mistakes selects among the labelled rows. Add --format csv or --format parquet."
            )
        _export_queue(ranked, options, target, file_format == "label-studio", document_root)
        return
    labelled = open_labelled(ranked, options.inputs, options.trust, options.text_column)
    if (labelled.labels == UNKNOWN).all():
        raise InputError(f"{ranked.location}: no row has a label yet. Label some with `distgini label`.")
    if file_format in export_training.WRITERS:
        _refuse_stand_ins(ranked, labelled.inputs)
        export_training.export_training_set(
            labelled, target, file_format, only_mistakes, draws or "hold-back"
        )
    else:
        write_results(read_results(labelled), target, file_format, only_mistakes)
