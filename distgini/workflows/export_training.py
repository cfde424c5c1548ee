"""Exporting a run's boxes or spans as the files that a trainer reads.

The *draws* are the rows that were labelled at random to estimate the accuracy. They serve every later model
that has not learnt them, so they are held back unless the user says otherwise. A list of the other rows is
written for --trained-on, which tells the next run what its model has learnt.
"""

import shlex
from typing import Literal

import numpy as np

from distgini.core import console, text
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.discover import TRAINED_ON
from distgini.data.schema.names import OWN_ID
from distgini.storage.location import Location
from distgini.tasks.base import Task
from distgini.tasks.regions import RegionTask
from distgini.workflows import export_files, training_set
from distgini.workflows.export_results import LabelledRun
from distgini.workflows.training_formats import yolo
from distgini.workflows.training_formats.base import TRAIN, VALIDATION, TrainingRows, Writer
from distgini.workflows.training_formats.coco import CocoWriter
from distgini.workflows.training_formats.tagged_texts import ConllWriter, JsonLinesWriter

Draws = Literal["hold-back", "validation", "train"]
WRITERS: dict[str, type[Writer]] = {
    "coco": CocoWriter,
    "yolo": yolo.YoloWriter,
    "conll": ConllWriter,
    "jsonl": JsonLinesWriter,
}
_SUFFIXES_OF_FILES = (".json", ".jsonl", ".conll", ".txt", ".yaml", ".yml", ".csv", ".parquet", ".zip")


def check_format(task: Task, file_format: str) -> None:
    """Refuse a format that is for another task."""
    if WRITERS[file_format].task_name != task.name:
        fitting = [name for name, writer in WRITERS.items() if writer.task_name == task.name]
        raise InputError(
            f"--format {file_format} is for {WRITERS[file_format].task_name}, but this run's task is "
            f"{task.name}. Choose {' or '.join(fitting or ['csv', 'parquet'])}."
        )


def _folder_and_file(out: Location, file_format: str) -> tuple[Location, str | None]:
    """Return the folder to write into, and the name of the training file if --out is that file."""
    suffixes = WRITERS[file_format].suffixes
    if not out.is_folder():
        if out.suffix in suffixes:
            return out.parent, out.name
        if out.suffix in _SUFFIXES_OF_FILES:
            or_file = f", or a file that ends in {suffixes[0]}" if suffixes else ""
            raise InputError(f"--out is {out}, but --format {file_format} writes a folder{or_file}.")
    export_files.refuse_folder_of_results(out)
    return out, None


def _split(labelled: LabelledRun, is_wanted: np.ndarray, draws: Draws) -> tuple[dict[str, np.ndarray], int]:
    """Return the run indexes of each split, and the number of draws among the wanted rows."""
    is_draw = np.zeros(len(is_wanted), bool)
    if not labelled.is_truth:  # a truth covers every row, so it needs no sample
        is_draw = is_wanted & training_set.find_draws(labelled.rows, labelled.labels)[0]
    splits = {TRAIN: np.flatnonzero(is_wanted if draws == "train" else is_wanted & ~is_draw)}
    if not len(splits[TRAIN]):
        why = "Label more, or pass --draws train." if is_draw.any() else "Label some with `distgini label`."
        what = "every row with a full label is a random draw" if is_draw.any() else "no row has a full label"
        raise InputError(f"{labelled.rows.run.location}: has nothing to train on, since {what}. {why}")
    if draws == "validation" and is_draw.any():
        splits[VALIDATION] = np.flatnonzero(is_draw)
    return splits, int(is_draw.sum())


def _sentence_on_draws(n_draws: int, draws: Draws, validation: Location) -> str:
    sample = f"{pluralize(n_draws, 'labelled row')} of the random sample"
    if draws == "hold-back":
        return (
            f"It holds back {sample}, which will test the next model. "
            "--draws validation writes them as a split of their own, and --draws train includes them."
        )
    if draws == "validation":
        return (
            f"The {sample} went to {validation}. "
            "If you choose a checkpoint by them, its estimated accuracy will be a little too high."
        )
    return f"That includes {sample}, so the next model needs new draws."


def export_training_set(
    labelled: LabelledRun, out: Location, file_format: str, only_mistakes: bool, draws: Draws
) -> None:
    """Write the rows that have a full label, or whose prediction was called right."""
    rows, task = labelled.rows, labelled.rows.task
    assert isinstance(task, RegionTask)
    folder, file_name = _folder_and_file(out, file_format)
    labels = training_set.as_full_labels(task, labelled.labels)
    is_wanted = rows.outcomes(labels).is_mistake if only_mistakes else labels != UNKNOWN
    if only_mistakes and not is_wanted.any():
        raise InputError(f"{rows.run.location}: no row with a full label is a mistake. Leave out --mistakes.")
    splits, n_draws = _split(labelled, is_wanted, draws)
    inputs = labelled.inputs if labelled.inputs and labelled.inputs.dataset else None
    trained_on = f"{file_name.rpartition('.')[0]}.{TRAINED_ON}" if file_name else TRAINED_ON

    with export_files.staged_export(folder, file_name or file_format) as stage:
        writer = WRITERS[file_format](TrainingRows(rows, task, inputs, labels), stage, file_name)
        written = {split: writer.write(split, run_indexes) for split, run_indexes in splits.items()}
        if not written[TRAIN]:
            raise InputError(
                f"No labelled row, such as {rows.id_of(splits[TRAIN][0])!r}, is in the pool as it was "
                "ranked. Rank it again, or pass the pool as --inputs."
            )
        notes = writer.finish()
        text.write_csv(stage / trained_on, [OWN_ID], ([rows.id_of(index)] for index in written[TRAIN]))
    if file_format == "yolo":
        yolo.delete_caches(folder)

    if n_gone := sum(map(len, splits.values())) - sum(map(len, written.values())):
        console.warn(
            f"It leaves out {pluralize(n_gone, 'row')} that changed, or cannot be read from the inputs."
        )
    console.say(f"Wrote {pluralize(len(written[TRAIN]), 'row')} to train on to {out}.")
    if n_draws:
        console.say(_sentence_on_draws(n_draws, draws, folder / writer.name_of(VALIDATION)))
    elif draws == "validation":
        console.say("There is no validation split, since no random draw has a full label.")
    for note in notes:
        console.say(note)
    console.say(
        f"When you rank with the new model, pass --trained-on {shlex.quote(str(folder / trained_on))}"
    )
