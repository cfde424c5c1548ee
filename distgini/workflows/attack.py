"""Adversarial rows: find those that the model gets right, attack them, and publish the successes."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from distgini import console
from distgini.console import figure
from distgini.errors import InputError
from distgini.inputs.pool import Pool
from distgini.methods.evidence import UNKNOWN, joined
from distgini.methods.outputs import predictions
from distgini.settings import Attack, OfRanking
from distgini.store.folder import SUMMARY, Folder, provenance
from distgini.store.location import Location
from distgini.study.adversarial import Attacker, Result, Task
from distgini.workflows.gathering import Gathered, gather
from distgini.workflows.given import GivenToRank

_TASK_ROWS = 1024
_TASK_VALUES = 1 << 23


def _labels_where_right(gathered: Gathered) -> np.ndarray:
    """Per row, its class if the model gets it right, else UNKNOWN."""
    evidence, predicted = gathered.evidence, np.full(len(gathered.inferred.pool), UNKNOWN, np.int32)
    for part in gathered.inferred.parts:
        predicted[part.rows] = predictions(part.shard, evidence.logits)["predicted"]
    if gathered.truth is None:
        console.warn("The inputs have no labels, so the model's predictions stand in for them. See --truth.")
        return predicted
    if not (right := (predicted == gathered.truth) & (predicted != UNKNOWN)).any():
        raise InputError(
            "The model gets no row right, so there is none to attack. Check --scale and --classes."
        )
    return np.where(right, predicted, UNKNOWN)


def _tasks(pool: Pool, labels: np.ndarray, attacks: tuple[str, ...], most_rows: int) -> list[Task]:
    shares = []
    for rows, piece, places in pool.selections(np.flatnonzero(labels != UNKNOWN), most_rows):
        ids, sources = pool.text("id", rows), pool.text("source", rows)
        shares.append((piece, places, labels[rows], ids, pc.if_else(pc.equal(sources, ""), ids, sources)))
    # Attack by attack, so that each worker reads a compressed file forward.
    return [Task(attack, *share) for attack in attacks for share in shares]


def _figures(done: list[tuple[Task, Result]]) -> dict[str, Any]:
    sizes = joined(result.record.load() for _, result in done)
    return {
        "attempted": sum(len(task.places) for task, _ in done),
        "succeeded": len(sizes["l2"]),
        "seconds": round(sum(result.record.facts()["seconds"] for _, result in done), 3),
    } | {
        f"median_{name}": float(np.median(values)) if len(values) else None for name, values in sizes.items()
    }


def _closing(summary: dict[str, Any], out: Location) -> str:
    header = (
        "attack",
        "attempted",
        "succeeded",
        "rate",
        "median L2",
        "median L∞",
        "median L0",
        "worker seconds",
    )
    rows = [
        (
            name,
            f"{own['attempted']:,}",
            f"{own['succeeded']:,}",
            f"{own['succeeded'] / own['attempted']:.1%}",
            *(figure(own[f"median_{norm}"], ".4g") for norm in ("l2", "linf", "l0")),
            f"{own['seconds']:.1f}",
        )
        for name, own in summary["attacks"].items()
    ]
    written = console.counted(sum(own["succeeded"] for own in summary["attacks"].values()), "adversarial row")
    return f"\n{console.table(header, rows)}\n\nWrote {written} to {out}, which --inputs takes as it is."


def run(settings: Attack) -> dict[str, Any]:
    with console.collected_warnings() as warnings:
        given = GivenToRank(OfRanking.of(settings.shared_with(OfRanking)), [])
        folder = Folder(Location.parse(settings.out), "attack")
        if any(file.location.parent == folder.location for file in given.pool.files):
            raise InputError(
                f"{folder.location} holds the inputs, which would mix with their variants. "
                "Choose another --out."
            )
        with given.running(folder, [SUMMARY]) as runner, folder.staging() as stage:
            gathered = gather(given, runner, folder.cache)
            assert gathered.card
            shape = gathered.card.input_shape
            most_rows = min(_TASK_ROWS, max(_TASK_VALUES // int(np.prod([size or 256 for size in shape])), 1))
            labels = _labels_where_right(gathered)
            tasks = _tasks(given.pool, labels, settings.attack, settings.shard_rows or most_rows)
            attacker = Attacker(
                spec=given.spec,
                input_shape=shape,
                gives_logits=gathered.evidence.logits,
                epsilon=settings.epsilon,
                steps=settings.steps,
                bounds=settings.bounds,
                class_names=gathered.classes.names,
                out=folder.location,
                cache=folder.cache.location,
            )
            total, done = sum(len(task.places) for task in tasks), []
            with console.progress("Attacking", total) as advance:
                for number, result, _ in runner.crew(total).map(attacker, tasks):
                    done.append((tasks[number], result))
                    advance(len(tasks[number].places))
            summary = provenance(settings.model_dump(mode="json"), runner.devices) | {
                "rows": len(gathered.inferred),
                "attempts_reused": sum(len(task.places) for task, result in done if not result.fresh),
                "attacks": {
                    name: _figures([pair for pair in done if pair[0].attack == name])
                    for name in settings.attack
                },
                "warnings": warnings,
            }
            given.check_unchanged()
            summary = folder.publish(stage, summary, {r.name: r.file for _, r in done if r.file})
            folder.cache.keep_only(folder.cache.used | {result.record.name for _, result in done})
    console.say(_closing(summary, folder.location))
    return summary
