"""The steps of `distgini attack`: choosing the rows, attacking them on actors, and summarising."""

import math
from collections.abc import Sequence
from typing import Any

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

FinishedTasks = list[tuple[AttackTask, AttackResult]]
_TASK_ROWS = 1024
_TASK_VALUES = 1 << 23


def labels_where_right(pool: Columns, n_rows: int, are_logits: bool, known: KnownLabels) -> np.ndarray:
    """Return the class of each of the pool's `n_rows` rows if the model gets it right, and else UNKNOWN."""
    rows = pool.pool_indexes
    predictions = predict_all(known.task, are_logits, pool)
    labels = np.full(n_rows, UNKNOWN, np.int32)
    if known.truth is None:
        console.warn("The inputs have no labels, so the model's predictions stand in for them. See --truth.")
        labels[rows] = predictions.group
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
    """Split the rows that have a label into one task per attack and chunk."""
    fitting = max(_TASK_VALUES // math.prod(size or 256 for size in shape), 1)
    selections = pool.selections(np.flatnonzero(labels != UNKNOWN), max_rows or min(_TASK_ROWS, fitting))
    selections_with_ids = [
        (chunk, chunk_indexes, labels[rows], pool.ids(rows), pool.source_ids(rows))
        for rows, chunk, chunk_indexes in selections
    ]
    # Attack by attack, so that each worker reads a compressed file forward.
    return [AttackTask(attack, *selection) for attack in attacks for selection in selections_with_ids]


def _figures(done: FinishedTasks) -> dict[str, Any]:
    sizes = concatenate(result.record.load() for _, result in done)
    return {
        "attempted": sum(len(task.places) for task, _ in done),
        "succeeded": len(sizes["l2"]),
        "seconds": round(sum(result.record.metadata()["seconds"] for _, result in done), 3),
    } | {
        f"median_{name}": float(np.median(values)) if len(values) else None for name, values in sizes.items()
    }


def run(attacker: Attacker, tasks: Sequence[AttackTask], runner: RayRunner) -> FinishedTasks:
    total, done = sum(len(task.places) for task in tasks), []
    with console.progress("Attacking", total) as advance:
        for number, result, _ in runner.actors(total).map(attacker, tasks):
            done.append((tasks[number], result))
            advance(len(tasks[number].places))
    return done


def summary(done: FinishedTasks, attacks: Sequence[str]) -> dict[str, Any]:
    return {
        "attempts_reused": sum(len(task.places) for task, result in done if not result.fresh),
        "attacks": {name: _figures([pair for pair in done if pair[0].attack == name]) for name in attacks},
    }
