"""The main job: pool → shards → scores → rankings → queue and report."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distgini import console, text
from distgini.engine.runner import RayRunner
from distgini.methods import table
from distgini.methods.evaluation import Tally
from distgini.review import queue_file, report, verdict
from distgini.settings import Prioritize
from distgini.store.folder import SUMMARY, Folder, provenance
from distgini.store.location import Location
from distgini.store.workspace import MANIFEST, manifest
from distgini.workflows import queueing
from distgini.workflows.gathering import Gathered, gather
from distgini.workflows.given import GivenToRank
from distgini.workflows.ranking import PUBLISHED, Outcome, Ranker

_THUMBNAIL_SIDE = 128


@dataclass
class Run:
    """What a run has found."""

    gathered: Gathered
    summary: dict[str, Any]
    outcomes: dict[str, Outcome]
    queue: pa.Table

    @property
    def tallies(self) -> dict[str, Tally]:
        return {name: outcome.tally for name, outcome in self.outcomes.items()}


def _write_ranking(
    ranker: Ranker, method: table.Method, path: Path, also: Callable[[pa.RecordBatch], None]
) -> Outcome:
    with ExitStack() as stack:
        writer = None

        def take(batch: pa.RecordBatch) -> None:
            nonlocal writer
            also(batch)
            batch = batch.select([name for name in PUBLISHED if name in batch.schema.names])
            writer = writer or stack.enter_context(
                pq.ParquetWriter(path, batch.schema, use_dictionary=["predicted"])
            )
            writer.write_batch(batch)

        outcome = ranker.rank(method, take)
    if not path.exists():  # every row is labelled
        kinds = (pa.int64(), pa.string(), pa.int64(), pa.float64(), pa.int64(), pa.float64())
        pq.write_table(pa.schema(zip(PUBLISHED, kinds, strict=False)).empty_table(), path)
    return outcome


def _warn_of_chance(ranker: Ranker, classes: int) -> None:
    rows, accuracy = ranker.original_accuracy()
    if rows >= 30 and accuracy < 1 / classes + min(0.15, 0.2 * (1 - 1 / classes)):
        console.warn(
            f"The model is right on {accuracy:.1%} of the labelled rows, which is near chance. "
            "Check --scale, "
            "--mean and --std against its training, and --classes against the order of its outputs."
        )


def rank(
    given: GivenToRank,
    settings: Prioritize,
    runner: RayRunner,
    folder: Folder,
    stage: Path,
    strict: bool = True,
) -> Run:
    """Stage the rankings and the queue."""
    began = time.perf_counter()
    gathered = gather(given, runner, folder.cache, settings.thin, strict)
    inferred, evidence, inference_seconds = gathered.inferred, gathered.evidence, time.perf_counter() - began
    budget = settings.budget_of(len(inferred))
    evidence.options = replace(evidence.options, budget=budget, random_share=settings.random_share)
    queue = queueing.Queue(gathered, budget, settings.thin_distance if settings.thin else None)
    (stage / "rankings").mkdir()
    outcomes: dict[str, Outcome] = {}
    with (
        closing(Ranker(gathered)) as ranker,
        console.progress("Ranking", len(given.methods), "methods") as advance,
    ):
        _warn_of_chance(ranker, evidence.classes)
        for method in given.methods:
            also = (lambda batch: None) if outcomes else queue.take
            outcomes[method.name] = _write_ranking(
                ranker, method, stage / f"rankings/{method.name}.parquet", also
            )
            advance(1)

    queue_file.write(stage, queue.table, gathered.classes)
    if inferred.unreadable:
        rows = [
            (inferred.pool.id_of(row), row, reason) for row, reason in sorted(inferred.unreadable.items())
        ]
        text.write_csv(stage / "unreadable.csv", ("id", "row", "reason"), rows)
    if any(worker["gpu"] and worker["device"] == "CPU" for worker in runner.devices):
        console.warn(
            "Ray gave a worker a GPU that TensorFlow cannot use, so it ran on the CPU. "
            "Install the `gpu` extra."
        )
    first = next(iter(outcomes.values())).tally
    summary = provenance(settings.model_dump(mode="json"), runner.devices) | {
        "rows": ranker.rows,
        "rows_inferred": inferred.rows_inferred,
        "rows_reused": ranker.rows - inferred.rows_inferred if settings.model else 0,
        "rows_unreadable": len(inferred.unreadable),
        "rows_labelled": ranker.labelled,
        "rows_with_truth": ranker.with_truth,
        "rows_queued": len(queue.table),
        "inference_seconds": round(inference_seconds, 3),
        "rows_per_second": round(inferred.rows_inferred / inferred.seconds)
        if inferred.rows_inferred
        else None,
        "outputs": "logits" if evidence.logits else "probabilities",
        "neurons": sum(evidence.layers) if table.ACTIVATIONS in evidence.columns else None,
        "classes": gathered.classes.titles,
        "predicted": ranker.predicted.tolist(),
        "misclassified": ranker.misclassified if ranker.with_truth else None,
        "misclassified_unlabelled": first.mistakes if ranker.with_truth else None,
        "rows_unlabelled_with_truth": first.rows,
        "attacks": ranker.attacks or None,
        "methods": {name: ranker.figures(outcome) for name, outcome in outcomes.items()},
    }
    return Run(gathered, summary, outcomes, queue.table)


def publish(run: Run, given: GivenToRank, folder: Folder, stage: Path, **dependencies: Any) -> dict[str, Any]:
    """Add the report, and put all in place."""
    shown = run.queue.slice(0, report.MOST_CARDS)
    pictures = {}
    if given.settings.model:
        rows, runner = shown["row"].to_numpy(), run.gathered.evidence.runner
        pictures = dict(queueing.pictures(given.pool, rows, runner, _THUMBNAIL_SIDE))
    spread = next(iter(run.outcomes.values())).spread
    report.write(stage / report.NAME, run.summary, run.queue, pictures, run.tallies, spread, given.pool.uris)
    inputs = given.pool.uris if given.settings.model else []
    (stage / MANIFEST).write_bytes(manifest(folder.cache.used, inputs=inputs, **dependencies))
    given.check_unchanged()
    return folder.publish(stage, run.summary)


def run(settings: Prioritize) -> Run:
    with console.collected_warnings() as warnings:
        given = GivenToRank(settings, table.parse_all(settings.method))
        folder = Folder(Location.parse(settings.out), "prioritize")
        rankings = [f"rankings/{method.name}.parquet" for method in given.methods]
        planned = [SUMMARY, MANIFEST, report.NAME, *queue_file.NAMES, *rankings]
        with given.running(folder, planned) as runner, folder.staging() as stage:
            ranked = rank(given, settings, runner, folder, stage)
            ranked.summary["warnings"] = warnings
            ranked.summary = publish(ranked, given, folder, stage)
            folder.cache.keep_only(folder.cache.used)
    console.say(verdict.closing(ranked.summary, ranked.queue, folder.location))
    return ranked
