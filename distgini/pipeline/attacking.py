"""The steps of `distgini attack`: which rows to attack, the attacks on actors, and their figures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.shapes import Shape
from distgini.core.types import UNKNOWN, joined
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.pipeline import scoring
from distgini.pipeline.columns import Columns
from distgini.study.adversarial import Attacker, AttackResult, AttackTask

Done = list[tuple[AttackTask, AttackResult]]
_TASK_ROWS = 1024
_TASK_VALUES = 1 << 23


def labels_where_right(pool: Columns, rows: int, logits: bool, truth: np.ndarray | None) -> np.ndarray:
    """Per row, its class if the model gets it right, else UNKNOWN."""
    predicted = np.full(rows, UNKNOWN, np.int32)
    for part in pool.parts:
        predicted[part.rows] = scoring.predictions(logits, part.shard)["predicted"]
    if truth is None:
        console.warn("The inputs have no labels, so the model's predictions stand in for them. See --truth.")
        return predicted
    if not (right := (predicted == truth) & (predicted != UNKNOWN)).any():
        raise InputError(
            "The model gets no row right, so there is none to attack. Check --scale and --classes."
        )
    return np.where(right, predicted, UNKNOWN)


def tasks(
    pool: Dataset, labels: np.ndarray, attacks: Sequence[str], shape: Shape, most_rows: int | None
) -> list[AttackTask]:
    fitting = max(_TASK_VALUES // math.prod(size or 256 for size in shape), 1)
    selections = pool.selections(np.flatnonzero(labels != UNKNOWN), most_rows or min(_TASK_ROWS, fitting))
    shares = [
        (chunk, places, labels[rows], pool.ids(rows), pool.source_ids(rows))
        for rows, chunk, places in selections
    ]
    # Attack by attack, so that each worker reads a compressed file forward.
    return [AttackTask(attack, *share) for attack in attacks for share in shares]


def _figures(done: Done) -> dict[str, Any]:
    sizes = joined(result.record.load() for _, result in done)
    return {
        "attempted": sum(len(task.places) for task, _ in done),
        "succeeded": len(sizes["l2"]),
        "seconds": round(sum(result.record.metadata()["seconds"] for _, result in done), 3),
    } | {
        f"median_{name}": float(np.median(values)) if len(values) else None for name, values in sizes.items()
    }


def run(attacker: Attacker, tasks: Sequence[AttackTask], runner: RayRunner) -> Done:
    total, done = sum(len(task.places) for task in tasks), []
    with console.progress("Attacking", total) as advance:
        for number, result, _ in runner.actors(total).map(attacker, tasks):
            done.append((tasks[number], result))
            advance(len(tasks[number].places))
    return done


def summary(done: Done, attacks: Sequence[str]) -> dict[str, Any]:
    return {
        "attempts_reused": sum(len(task.places) for task, result in done if not result.fresh),
        "attacks": {name: _figures([pair for pair in done if pair[0].attack == name]) for name in attacks},
    }
