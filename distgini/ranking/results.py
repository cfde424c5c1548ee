"""Writing a run's rankings and its queue to the staging folder, and collecting its figures."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.algorithms.evaluation import DetectionCurve
from distgini.algorithms.groups import Group
from distgini.core import console, text
from distgini.core.types import ACTIVATIONS, UNKNOWN
from distgini.data.dataset import Dataset
from distgini.inference import checks
from distgini.inference.batching import TRUNCATED
from distgini.inference.columns import Columns
from distgini.inference.incremental import InferenceStats
from distgini.labels import checks as label_checks
from distgini.labels.merge import Votes
from distgini.methods.catalogue import Method
from distgini.ranking.queue import Queue
from distgini.ranking.ranker import EMPTY, Ranker, RankingStats, published
from distgini.runs import mistakes
from distgini.runs.run import LABELLED, ranking_name


@dataclass
class Results:
    """What the rankings yield, beyond their files."""

    figures: dict[str, Any]  # for the summary
    stats: dict[str, RankingStats]  # by method
    queue: pa.Table
    groups: list[Group]

    @property
    def curves(self) -> dict[str, DetectionCurve]:
        return {name: stats.curve for name, stats in self.stats.items()}


def _write_ranking(ranker: Ranker, method: Method, path: Path, queue: Queue | None) -> RankingStats:
    """Write a method's ranking, and feed it to the queue. One batch is written while the next is sorted."""
    with ExitStack() as stack:
        writer, writing = None, None

        def consume(batch: pa.RecordBatch) -> None:
            nonlocal writer, writing
            if queue:
                queue.add(batch)
            batch = published(batch)
            writer = writer or stack.enter_context(
                pq.ParquetWriter(
                    path, batch.schema, use_dictionary=["predicted"], write_statistics=["rank", "score"]
                )
            )
            if writing:
                writing.result()
            writing = thread.submit(writer.write_batch, batch)

        with ThreadPoolExecutor(1) as thread:
            stats = ranker.rank(method, consume)
        if writing:
            writing.result()
    if not path.exists():
        pq.write_table(EMPTY, path)
    return stats


def _summary(ranker: Ranker, stats: dict[str, RankingStats], queued: int) -> dict[str, Any]:
    first, pool = next(iter(stats.values())).curve, ranker.pool
    return {
        "rows": ranker.rows,
        "rows_labelled": ranker.n_labelled,
        "mistakes_labelled": ranker.mistakes_labelled,
        "rows_with_truth": ranker.n_with_truth,
        "rows_queued": queued,
        "outputs": "logits" if ranker.inputs.logits else "probabilities",
        "neurons": sum(pool.layers) if ACTIVATIONS in pool.names else None,
        "classes": ranker.labels.classes.titles,
        "predicted": ranker.predicted.tolist(),
        "misclassified": ranker.misclassified if ranker.n_with_truth else None,
        "misclassified_unlabelled": first.mistakes if ranker.n_with_truth else None,
        "rows_unlabelled_with_truth": first.rows,
        "attacks": ranker.attacks or None,
        "methods": {name: ranker.figures(method_stats) for name, method_stats in stats.items()},
    }


def _groups(ranker: Ranker) -> list[Group]:
    """Group the mistakes among the collected labels or, without any, by the truth."""
    labels = ranker.labels.collected if ranker.n_labelled else ranker.labels.truth
    if labels is None or not (ranker.mistakes_labelled if ranker.n_labelled else ranker.misclassified):
        return []

    def labels_in(batch: pa.RecordBatch) -> np.ndarray:
        return labels[batch["row"].to_numpy()]

    limit = None if ranker.n_labelled else 100 * mistakes.MAX_CANDIDATES
    wrong = ranker.rows_where(
        lambda batch: (labels_in(batch) != UNKNOWN) & (labels_in(batch) != batch["predicted"].to_numpy()),
        limit,
    )
    others = ranker.rows_where(lambda batch: labels_in(batch) == UNKNOWN, mistakes.MAX_CANDIDATES)
    rows, inputs = wrong["row"].to_numpy(), ranker.inputs
    return mistakes.group_mistakes(
        ranker.pool.parts,
        are_logits=inputs.logits,
        mistakes=rows,
        labels=labels[rows],
        candidates=others["row"].to_numpy(),
        runner=inputs.runner,
    )


def write_rankings(
    stage: Path, ranker: Ranker, methods: Sequence[Method], thin_distance: float | None
) -> Results:
    """Write each method's ranking, and fill the queue from the first."""
    queue = Queue(
        ranker.pool,
        ranker.inputs.runner,
        ranker.inputs.options.budget,
        thin_distance,
        ranker.labels.collected,
    )
    (stage / "rankings").mkdir()
    stats: dict[str, RankingStats] = {}
    label_checks.warn_about_truth(ranker.confusion, ranker.labels.classes)
    checks.warn_about_predictions(ranker.predicted, ranker.pool.width, ranker.pool.inferred)
    with console.progress("Ranking", len(methods), "methods") as advance:
        for method in methods:
            path = stage / ranking_name(method.name)
            stats[method.name] = _write_ranking(ranker, method, path, None if stats else queue)
            advance(1)
    table = ranker.with_runners_up(queue.table)
    return Results(_summary(ranker, stats, len(table)), stats, table, _groups(ranker))


def write_labelled(stage: Path, ranker: Ranker, results: Results, from_other_files: Votes) -> None:
    """Write the rows that have left the rankings, which the labelling server cannot find there."""
    if not ranker.n_labelled or (labels := ranker.labels.collected) is None:
        return
    table = ranker.rows_where(lambda batch: pc.invert(batch["ranked"]))
    rows = table["row"].to_numpy()
    has_vote = np.isin(rows, from_other_files.rows)
    votes = np.searchsorted(from_other_files.rows, rows[has_vote])
    file_labels, file_times = np.full(len(rows), UNKNOWN, np.int32), np.zeros(len(rows))
    assert from_other_files.times is not None
    file_labels[has_vote], file_times[has_vote] = (
        from_other_files.classes[votes],
        from_other_files.times[votes],
    )
    columns = {name: table[name] for name in ("id", "row", "predicted", "confidence")}
    columns |= {
        "label": labels[rows].astype(np.int32),
        "file_label": file_labels,
        "file_label_time": file_times,
    }
    columns |= {
        f"score {name}": np.concatenate(stats.labelled_scores) for name, stats in results.stats.items()
    }
    pq.write_table(pa.table(columns), stage / LABELLED)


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
