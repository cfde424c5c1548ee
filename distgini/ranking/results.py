"""Writing a run's rankings and its queue to the staging folder, and collecting its figures.

That folder, `stage`, holds the files until the whole run is ready. The *queue* is the rows to label next.
*Collected* labels are those that people have given, and their rows are not ranked. The *truth* is the true
classes that came with the pool, which serve only to evaluate.
"""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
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
from distgini.labels.merge import Votes
from distgini.ranking.queue import Queue
from distgini.ranking.ranker import Ranker, Scorer
from distgini.ranking.stats import RankingStats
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


class _RankingWriter:
    """Writes a ranking to Parquet in a thread, so that one batch is written while the next is sorted."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._thread = ThreadPoolExecutor(1)
        self._file: pq.ParquetWriter | None = None  # opened for the first batch, whose columns it takes
        self._last_write: Future[None] | None = None

    def _wait(self) -> None:
        if self._last_write:
            self._last_write.result()

    def write(self, batch: pa.RecordBatch) -> None:
        if self._file is None:
            self._file = pq.ParquetWriter(
                self._path, batch.schema, use_dictionary=["predicted"], write_statistics=["rank", "score"]
            )
        self._wait()
        self._last_write = self._thread.submit(self._file.write_batch, batch)

    def close(self) -> None:
        self._thread.shutdown()
        try:
            self._wait()
        finally:
            if self._file:
                self._file.close()


def _write_ranking(ranker: Ranker, score: Scorer, path: Path, queue: Queue | None) -> RankingStats:
    """Write a method's ranking, and feed it to the queue if there is one."""
    with closing(_RankingWriter(path)) as writer:

        def consume(batch: pa.RecordBatch) -> None:
            if queue:
                queue.add(batch)
            writer.write(ranker.published(batch))

        stats = ranker.rank(score, consume)
    if not ranker.counts.ranked:
        pq.write_table(pa.table(ranker.published(ranker.empty_batch())), path)
    return stats


def _summary(ranker: Ranker, stats: dict[str, RankingStats], n_queued: int) -> dict[str, Any]:
    counts, pool = ranker.counts, ranker.pool
    curve = next(iter(stats.values())).curve  # all methods rank the same rows
    attacks = {
        name: {"rows": attack.rows, "misclassified": attack.misclassified}
        for name, attack in counts.attacks.items()
    }
    return {
        "rows": counts.rows,
        "rows_labelled": counts.labelled,
        "mistakes_labelled": counts.mistakes_labelled,
        "rows_with_truth": counts.with_truth,
        "rows_queued": n_queued,
        "outputs": "logits" if ranker.inputs.logits else "probabilities",
        "neurons": sum(pool.layers) if ACTIVATIONS in pool.names else None,
        "task": ranker.task.name,
        "task_settings": ranker.task.settings,
        "classes": ranker.task.classes.titles,
        "decision_rule": ranker.task.rule_summary,
        "predicted": counts.rows_by_class.tolist(),
        "misclassified": counts.misclassified if counts.with_truth else None,
        "misclassified_unlabelled": curve.mistakes if counts.with_truth else None,
        "rows_unlabelled_with_truth": curve.rows,
        "attacks": attacks or None,
        "methods": {name: method_stats.summary() for name, method_stats in stats.items()},
    }


def _groups(ranker: Ranker) -> list[Group]:
    """Group the mistakes among the collected labels or, without any, by the truth."""
    task, counts = ranker.task, ranker.counts
    labels = ranker.labels.collected if counts.labelled else ranker.labels.truth
    n_mistakes = counts.mistakes_labelled if counts.labelled else counts.misclassified
    if labels is None or not n_mistakes:
        return []

    def is_mistake(rows: pa.RecordBatch | pa.Table) -> np.ndarray:
        return task.compare(task.predictions_in(rows), labels[rows["row"].to_numpy()]).is_mistake

    if counts.labelled:
        labelled = ranker.labelled_rows()
        wrong = labelled.filter(is_mistake(labelled))
    else:
        wrong = ranker.rows_where(is_mistake, limit=100 * mistakes.MAX_CANDIDATES)
    candidates = ranker.spaced_rows(mistakes.MAX_CANDIDATES)
    wrong_rows = wrong["row"].to_numpy()
    return mistakes.group_mistakes(
        ranker.pool.parts,
        task=task,
        are_logits=ranker.inputs.logits,
        mistakes=wrong_rows,
        labels=labels[wrong_rows],
        candidates=candidates[labels[candidates] == UNKNOWN],
        runner=ranker.inputs.runner,
    )


def write_rankings(
    stage: Path, ranker: Ranker, scorers: Mapping[str, Scorer], thin_distance: float | None
) -> Results:
    """Write a ranking for each method, by its name and scorer, and fill the queue from the first."""
    queue = Queue(ranker, thin_distance)
    ranker.task.warn_about_truth(ranker.counts.confusion)
    if ranker.task.has_one_class_a_row:
        pool, has_threshold = ranker.pool, bool(ranker.task.thresholds)
        checks.warn_about_predictions(ranker.counts.rows_by_group, pool.width, pool.inferred, has_threshold)
    (stage / "rankings").mkdir()
    stats: dict[str, RankingStats] = {}
    with console.progress("Ranking", len(scorers), "methods") as advance:
        for name, score in scorers.items():
            is_first = not stats
            stats[name] = _write_ranking(
                ranker, score, stage / ranking_name(name), queue if is_first else None
            )
            advance(1)
    queue_table = queue.table()
    return Results(_summary(ranker, stats, len(queue_table)), stats, queue_table, _groups(ranker))


def write_labelled(stage: Path, ranker: Ranker, results: Results, from_other_files: Votes) -> None:
    """Write the rows that have left the rankings, which the labelling server cannot find there.

    Each also gets the label that it has from any file but the journal, to which the server appends, and that
    label's time. So the server can merge them with the journal without those files.
    """
    labels = ranker.labels.collected
    if labels is None or not ranker.counts.labelled:
        return
    table = ranker.labelled_rows()
    rows = table["row"].to_numpy()

    assert from_other_files.times is not None, "merged votes have times"
    has_vote = np.isin(rows, from_other_files.rows)
    vote_indexes = np.searchsorted(from_other_files.rows, rows[has_vote])
    label_type = np.result_type(ranker.task.label_type, np.int32)
    file_labels = np.full(len(rows), UNKNOWN, label_type)
    file_labels[has_vote] = from_other_files.labels[vote_indexes]
    file_times = np.zeros(len(rows))
    file_times[has_vote] = from_other_files.times[vote_indexes]

    columns = {name: table[name] for name in ("id", "row", *ranker.task.ranking_columns)}
    columns["label"] = labels[rows].astype(label_type)
    columns["file_label"] = file_labels
    columns["file_label_time"] = file_times
    for name, stats in results.stats.items():
        columns[f"score {name}"] = np.concatenate(stats.labelled_scores)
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
