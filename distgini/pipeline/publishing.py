"""From a ranker to the files of a run folder, staged so that they can be put in place at once."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distgini.algorithms.evaluation import DetectionCurve
from distgini.core import console, text
from distgini.core.types import ACTIVATIONS, Runner
from distgini.data.dataset import Dataset
from distgini.methods.catalogue import Method
from distgini.pipeline import ranking
from distgini.pipeline.columns import Columns
from distgini.pipeline.inference import InferenceStats
from distgini.pipeline.queue import Queue, pictures
from distgini.pipeline.ranking import Ranker, RankingStats
from distgini.report import html, queue_file
from distgini.storage.folder import SUMMARY
from distgini.storage.workspace import MANIFEST

_THUMBNAIL_SIDE = 128


@dataclass
class Results:
    summary: dict[str, Any]
    stats: dict[str, RankingStats]
    queue: pa.Table

    @property
    def curves(self) -> dict[str, DetectionCurve]:
        return {name: stats.curve for name, stats in self.stats.items()}


def _ranking_name(method: Method) -> str:
    return f"rankings/{method.name}.parquet"


def file_names(methods: Sequence[Method]) -> list[str]:
    return [SUMMARY, MANIFEST, html.NAME, *queue_file.NAMES, *map(_ranking_name, methods)]


def _write_ranking(ranker: Ranker, method: Method, path: Path, queue: Queue | None) -> RankingStats:
    with ExitStack() as stack:
        writer = None

        def take(batch: pa.RecordBatch) -> None:
            nonlocal writer
            if queue:
                queue.take(batch)
            batch = ranking.published(batch)
            writer = writer or stack.enter_context(
                pq.ParquetWriter(path, batch.schema, use_dictionary=["predicted"])
            )
            writer.write_batch(batch)

        stats = ranker.rank(method, take)
    if not path.exists():
        pq.write_table(ranking.EMPTY, path)
    return stats


def _warn_of_chance(ranker: Ranker) -> None:
    (rows, accuracy), classes = ranker.original_accuracy(), ranker.labels.classes.count
    if rows >= 30 and accuracy < 1 / classes + min(0.15, 0.2 * (1 - 1 / classes)):
        console.warn(
            f"The model is right on {accuracy:.1%} of the labelled rows, which is near chance. "
            "Check --scale, "
            "--mean and --std against its training, and --classes against the order of its outputs."
        )


def _summary(ranker: Ranker, stats: dict[str, RankingStats], queued: int) -> dict[str, Any]:
    first, pool = next(iter(stats.values())).curve, ranker.pool
    return {
        "rows": ranker.rows,
        "rows_labelled": ranker.labelled,
        "rows_with_truth": ranker.with_truth,
        "rows_queued": queued,
        "outputs": "logits" if ranker.inputs.logits else "probabilities",
        "neurons": sum(pool.layers) if ACTIVATIONS in pool.names else None,
        "classes": ranker.labels.classes.titles,
        "predicted": ranker.predicted.tolist(),
        "misclassified": ranker.misclassified if ranker.with_truth else None,
        "misclassified_unlabelled": first.mistakes if ranker.with_truth else None,
        "rows_unlabelled_with_truth": first.rows,
        "attacks": ranker.attacks or None,
        "methods": {name: ranker.figures(own) for name, own in stats.items()},
    }


def write_rankings(
    stage: Path, ranker: Ranker, methods: Sequence[Method], thin_distance: float | None
) -> Results:
    """Each method's ranking, and the queue, which the first one fills."""
    queue = Queue(ranker.pool, ranker.inputs.runner, ranker.inputs.options.budget, thin_distance)
    (stage / "rankings").mkdir()
    stats: dict[str, RankingStats] = {}
    _warn_of_chance(ranker)
    with console.progress("Ranking", len(methods), "methods") as advance:
        for method in methods:
            path = stage / _ranking_name(method)
            stats[method.name] = _write_ranking(ranker, method, path, None if stats else queue)
            advance(1)
    queue_file.write(stage, queue.table, ranker.labels.classes)
    return Results(_summary(ranker, stats, len(queue.table)), stats, queue.table)


def write_inference(stage: Path, pool: Dataset, columns: Columns, stats: InferenceStats) -> dict[str, Any]:
    """List the rows that could not be read, and give the summary's entries on the model's work."""
    if stats.unreadable:
        rows = [(pool.id_of(row), row, reason) for row, reason in sorted(stats.unreadable.items())]
        text.write_csv(stage / "unreadable.csv", ("id", "row", "reason"), rows)
    return {
        "rows_inferred": stats.rows_inferred,
        "rows_reused": len(columns) - stats.rows_inferred if columns.inferred else 0,
        "rows_unreadable": len(stats.unreadable),
        "rows_per_second": round(stats.rows_inferred / stats.seconds) if stats.rows_inferred else None,
    }


def write_report(stage: Path, results: Results, pool: Dataset, runner: Runner, with_pictures: bool) -> None:
    shown = results.queue["row"][: html.MOST_CARDS].to_numpy()
    thumbnails = dict(pictures(pool, shown, runner, _THUMBNAIL_SIDE)) if with_pictures else {}
    histogram = next(iter(results.stats.values())).histogram
    html.write(
        stage / html.NAME, results.summary, results.queue, thumbnails, results.curves, histogram, pool.uris
    )
