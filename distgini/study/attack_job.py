"""The steps of `distgini attack`: choosing the rows, attacking them on actors, and summarising."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.shapes import Shape
from distgini.core.types import UNKNOWN, concatenate
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference.columns import Columns
from distgini.inference.predictions import predict_all
from distgini.labels.known import KnownLabels
from distgini.study.adversarial import Attacker, AttackResult, AttackTask

# A task holds at most this many rows, and this many of their values.
_TASK_ROWS = 1024
_TASK_VALUES = 1 << 23
_ASSUMED_SIDE = 256  # of an image whose size the model leaves open


class FinishedTask(NamedTuple):
    task: AttackTask
    result: AttackResult


def labels_where_right(pool: Columns, n_rows: int, are_logits: bool, known: KnownLabels) -> np.ndarray:
    """Return the class of each of the pool's `n_rows` rows if the model gets it right, and else UNKNOWN."""
    rows = pool.pool_indexes
    predictions = predict_all(known.task, are_logits, pool)
    labels = np.full(n_rows, UNKNOWN, np.int32)
    if known.truth is None:
        console.warn("The inputs have no labels, so the model's predictions stand in for them. See --truth.")
        labels[rows] = predictions.group  # the predicted class
        return labels
    right_rows = rows[known.task.compare(predictions, known.truth[rows]).is_right]
    if not len(right_rows):
        raise InputError(
            "The model gets no row right, so there is none to attack. Check --scale and --classes."
        )
    labels[right_rows] = known.truth[right_rows]
    return labels


def tasks(
    pool: Dataset, labels: np.ndarray, attacks: Sequence[str], shape: Shape, max_rows: int | None
) -> list[AttackTask]:
    """Split the rows that have a label into one task per attack and chunk (a range of one file's rows)."""
    values_per_row = math.prod(size or _ASSUMED_SIDE for size in shape)
    rows_that_fit = max(_TASK_VALUES // values_per_row, 1)
    task_rows = max_rows or min(_TASK_ROWS, rows_that_fit)
    selections = pool.selections(np.flatnonzero(labels != UNKNOWN), task_rows)
    selections_with_ids = [
        (chunk, chunk_indexes, labels[rows], pool.ids(rows), pool.source_ids(rows))
        for rows, chunk, chunk_indexes in selections
    ]
    # Attack by attack, so that each worker reads a compressed file forward.
    return [AttackTask(attack, *selection) for attack in attacks for selection in selections_with_ids]


def _figures(done: list[FinishedTask]) -> dict[str, Any]:
    """Return one attack's counts, its time, and the median size of its changes in each norm."""
    sizes = concatenate(result.record.load() for _, result in done)
    figures: dict[str, Any] = {
        "attempted": sum(len(task.places) for task, _ in done),
        "succeeded": len(sizes["l2"]),
        "seconds": round(sum(result.record.metadata()["seconds"] for _, result in done), 3),
    }
    for norm, values in sizes.items():
        figures[f"median_{norm}"] = float(np.median(values)) if len(values) else None
    return figures


def run(attacker: Attacker, tasks: Sequence[AttackTask], runner: RayRunner) -> list[FinishedTask]:
    """Run the tasks on the runner's actors, showing the progress."""
    n_rows = sum(len(task.places) for task in tasks)
    done = []
    with console.progress("Attacking", n_rows) as advance:
        for number, result, _ in runner.actors(n_rows).map(attacker, tasks):
            done.append(FinishedTask(tasks[number], result))
            advance(len(tasks[number].places))
    return done


def summary(done: list[FinishedTask], attacks: Sequence[str]) -> dict[str, Any]:
    """Return the summary's entries on the attacks."""
    n_reused = sum(len(task.places) for task, result in done if not result.was_inferred)
    figures = {}
    for name in attacks:
        figures[name] = _figures([finished for finished in done if finished.task.attack == name])
    return {"attempts_reused": n_reused, "attacks": figures}
