"""From a ranker to the files of a run folder, staged so that they can be put in place at once."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.algorithms.evaluation import DetectionCurve
from distgini.algorithms.groups import Group
from distgini.core import console, text
from distgini.core.types import ACTIVATIONS, UNKNOWN, Runner
from distgini.data import previews
from distgini.data.batching import TRUNCATED
from distgini.data.classes import Classes
from distgini.data.dataset import Dataset
from distgini.methods.catalogue import Method
from distgini.pipeline import checks, mistakes, ranking
from distgini.pipeline.columns import Columns
from distgini.pipeline.inference import InferenceStats
from distgini.pipeline.queue import Queue
from distgini.pipeline.ranking import Ranker, RankingStats
from distgini.report import cards, html, queue_file
from distgini.storage.folder import SUMMARY
from distgini.storage.workspace import MANIFEST

_THUMBNAIL_SIDE = 128


@dataclass
class Results:
    summary: dict[str, Any]
    stats: dict[str, RankingStats]
    queue: pa.Table
    groups: list[Group] = field(default_factory=list)
    kept: dict[str, Any] = field(default_factory=dict)  # for the manifest

    @property
    def curves(self) -> dict[str, DetectionCurve]:
        return {name: stats.curve for name, stats in self.stats.items()}


def _ranking_name(method: Method) -> str:
    return f"rankings/{method.name}.parquet"


def file_names(methods: Sequence[Method]) -> list[str]:
    return [SUMMARY, MANIFEST, html.NAME, *queue_file.NAMES, *map(_ranking_name, methods)]


def _write_ranking(ranker: Ranker, method: Method, path: Path, queue: Queue | None) -> RankingStats:
    """One batch is written while the next is sorted."""
    with ExitStack() as stack:
        writer, writing = None, None

        def take(batch: pa.RecordBatch) -> None:
            nonlocal writer, writing
            if queue:
                queue.take(batch)
            batch = ranking.published(batch)
            writer = writer or stack.enter_context(
                pq.ParquetWriter(
                    path, batch.schema, use_dictionary=["predicted"], write_statistics=["rank", "score"]
                )
            )
            if writing:
                writing.result()
            writing = thread.submit(writer.write_batch, batch)

        with ThreadPoolExecutor(1) as thread:
            stats = ranker.rank(method, take)
        if writing:
            writing.result()
    if not path.exists():
        pq.write_table(ranking.EMPTY, path)
    return stats


def _summary(ranker: Ranker, stats: dict[str, RankingStats], queued: int) -> dict[str, Any]:
    first, pool = next(iter(stats.values())).curve, ranker.pool
    return {
        "rows": ranker.rows,
        "rows_labelled": ranker.labelled,
        "mistakes_labelled": ranker.mistakes_labelled,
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


def _groups(ranker: Ranker) -> list[Group]:
    """Of the mistakes among the collected labels or, without any, by the truth."""
    labels = ranker.labels.collected if ranker.labelled else ranker.labels.truth
    if labels is None or not (ranker.mistakes_labelled if ranker.labelled else ranker.misclassified):
        return []

    def own(batch: pa.RecordBatch) -> np.ndarray:
        return labels[batch["row"].to_numpy()]

    most = None if ranker.labelled else 100 * mistakes.MOST_ROWS
    wrong = ranker.rows_where(
        lambda batch: (own(batch) != UNKNOWN) & (own(batch) != batch["predicted"].to_numpy()), most
    )
    others = ranker.rows_where(lambda batch: own(batch) == UNKNOWN, mistakes.MOST_ROWS)
    rows, inputs = wrong["row"].to_numpy(), ranker.inputs
    return mistakes.grouped(
        ranker.pool.parts, inputs.logits, rows, labels[rows], others["row"].to_numpy(), inputs.runner
    )


def write_rankings(
    stage: Path, ranker: Ranker, methods: Sequence[Method], thin_distance: float | None
) -> Results:
    """Each method's ranking, and the queue, which the first one fills."""
    queue = Queue(
        ranker.pool,
        ranker.inputs.runner,
        ranker.inputs.options.budget,
        thin_distance,
        ranker.labels.collected,
    )
    (stage / "rankings").mkdir()
    stats: dict[str, RankingStats] = {}
    checks.of_truth(ranker.confusion, ranker.labels.classes)
    checks.of_predictions(ranker.predicted, ranker.pool.width)
    with console.progress("Ranking", len(methods), "methods") as advance:
        for method in methods:
            path = stage / _ranking_name(method)
            stats[method.name] = _write_ranking(ranker, method, path, None if stats else queue)
            advance(1)
    table = ranker.with_runners_up(queue.table)
    return Results(_summary(ranker, stats, len(table)), stats, table, _groups(ranker))


def write_inference(stage: Path, pool: Dataset, columns: Columns, stats: InferenceStats) -> dict[str, Any]:
    """List the rows that could not be read, and give the summary's entries on the model's work."""
    if stats.unreadable:
        rows = [(pool.id_of(row), row, reason) for row, reason in sorted(stats.unreadable.items())]
        text.write_csv(stage / "unreadable.csv", ("id", "row", "reason"), rows)
    return {
        "rows_inferred": stats.rows_inferred,
        "rows_reused": len(columns) - stats.rows_inferred if columns.inferred else 0,
        "rows_unreadable": len(stats.unreadable),
        "rows_truncated": stats.notes.get(TRUNCATED, (0, 0))[0],
        "rows_per_second": round(stats.rows_inferred / stats.seconds) if stats.rows_inferred else None,
    }


def write_report(stage: Path, results: Results, pool: Dataset, runner: Runner) -> None:
    """The queue's files, and the page."""
    rows, titles = results.queue["row"].to_numpy(), results.summary["classes"]
    shown = (
        {}
        if pool.content == "outputs"
        else dict(previews.of(pool, rows[: html.MOST_CARDS], _THUMBNAIL_SIDE, runner))
    )
    has_texts = bool(shown) and not any(one.picture for one in shown.values())
    if has_texts:
        shown |= previews.of(pool, rows[html.MOST_CARDS :], _THUMBNAIL_SIDE, runner)
    texts = [shown[row].text for row in rows.tolist()] if has_texts else []
    queue_file.write(stage, results.queue, Classes(len(titles), tuple(titles)), texts)
    if pool.content != "outputs":
        shown |= previews.of(pool, cards.example_rows(results.groups), _THUMBNAIL_SIDE, runner)
    groups = cards.groups(results.groups, titles, shown, pool.id_of)
    histogram = next(iter(results.stats.values())).histogram
    html.write(
        stage / html.NAME, results.summary, results.queue, shown, groups, results.curves, histogram, pool.uris
    )
