"""From a method's scores to its ranking, streamed in constant memory, and what that ranking achieves."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.evaluation import DetectionCurve, Histogram
from distgini.algorithms.ties import tie_keys
from distgini.core.types import UNKNOWN
from distgini.inference import output_kind
from distgini.inference.columns import Columns
from distgini.labels.known import KnownLabels
from distgini.methods.base import MethodInput, Scores
from distgini.methods.catalogue import Method
from distgini.storage import external_sort
from distgini.storage.external_sort import BatchFile

_PUBLISHED = ("rank", "id", "row", "score", "predicted", "confidence", "random")
_TYPES = (pa.int64(), pa.string(), pa.int64(), pa.float64(), pa.int64(), pa.float64())
EMPTY = pa.Table.from_batches([], pa.schema(zip(_PUBLISHED, _TYPES, strict=False)))  # once all is labelled
ORIGINAL = "none"  # the attack of a row that is not adversarial
_MAX_ATTACKS = 64
_RUNNER_UP = ["runner_up", "runner_up_confidence"]  # only the queue has these, so they stay out of the sort


@dataclass
class RankingStats:
    """One method's ranking, as figures."""

    scores: Scores
    curve: DetectionCurve
    histogram: Histogram
    # Each over its rows and the original ones.
    by_attack: dict[str, DetectionCurve] = field(default_factory=dict)
    positions: Counter[str] = field(default_factory=Counter)  # the sum of the ranks of each attack's rows
    labelled_scores: list[np.ndarray] = field(default_factory=list)  # of the rows that left it, by shard
    seconds: float = 0


def published(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Select the columns of a ranking that users get."""
    return batch.select([name for name in _PUBLISHED if name in batch.schema.names])


class Ranker:
    """Ranks a pool by any method. It holds the columns that all rankings share on disk."""

    def __init__(self, pool: Columns, labels: KnownLabels, inputs: MethodInput, seed: int) -> None:
        self._seed = seed
        self.pool = pool
        self.labels = labels
        self.inputs = inputs
        self._shared_columns = BatchFile()
        self.predicted = np.zeros(labels.classes.count, np.int64)  # rows per class
        self.rows = self.n_labelled = self.n_with_truth = self.misclassified = 0
        self.mistakes_labelled = 0
        self._class_type = labels.classes.index_type
        # The rows that are not adversarial, by truth and prediction.
        self.confusion = Counter[tuple[int, int]]()
        self._attacks: dict[str, int] = {ORIGINAL: 0}
        # Per attack: ranked rows; those of them whose truth is known; those that are misclassified.
        self._attack_counts = np.zeros((3, _MAX_ATTACKS + 1), np.int64)
        predictions = inputs.runner.map(
            partial(output_kind.predictions, inputs.logits), pool.shards, cost="light"
        )
        for part, columns in zip(pool.parts, predictions, strict=True):
            self._add_rows(part.rows, columns)

    def close(self) -> None:
        self._shared_columns.close()

    def _attack_codes(self, rows: np.ndarray) -> np.ndarray:
        """Return a small number for each row's attack, where 0 stands for an original row."""
        if (attacks := self.pool.row_names.attacks(rows)) is None:
            return np.zeros(len(rows), np.int8)
        names = attacks.dictionary_encode()
        words = [name or ORIGINAL for name in names.dictionary.to_pylist()]
        codes = []
        for word in words:
            has_room = word in self._attacks or len(self._attacks) < _MAX_ATTACKS
            codes.append(self._attacks.setdefault(word if has_room else "others", len(self._attacks)))
        return np.array(codes, np.int8)[names.indices.to_numpy()]

    def _add_rows(self, rows: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        """Count one shard's rows, and store their shared columns."""
        labels, nothing = self.labels, np.full(len(rows), UNKNOWN, np.int32)
        attack = self._attack_codes(rows)
        truth = nothing if labels.truth is None else labels.truth[rows].astype(np.int32)
        ranked = (nothing if labels.collected is None else labels.collected[rows]) == UNKNOWN
        known = truth != UNKNOWN
        wrong = known & (truth != columns["predicted"])
        if labels.collected is not None:
            self.mistakes_labelled += int(np.sum(~ranked & (labels.collected[rows] != columns["predicted"])))
        if (judged := known & (attack == 0)).any():
            pairs, sizes = np.unique(
                truth[judged] * np.int64(len(self.predicted)) + columns["predicted"][judged],
                return_counts=True,
            )
            self.confusion.update(
                {
                    divmod(pair, len(self.predicted)): n
                    for pair, n in zip(pairs.tolist(), sizes.tolist(), strict=True)
                }
            )
        self.rows += len(rows)
        self.n_labelled += int(np.count_nonzero(~ranked))
        self.n_with_truth += int(known.sum())
        self.misclassified += int(wrong.sum())
        self.predicted += np.bincount(columns["predicted"], minlength=len(self.predicted))
        for counts, mask in zip(self._attack_counts, (ranked, ranked & known, ranked & wrong), strict=True):
            counts += np.bincount(attack[mask], minlength=len(counts))
        shared = {"row": rows, "truth": truth.astype(self._class_type), "attack": attack, "ranked": ranked}
        shared |= {
            name: values if values.dtype.kind == "f" else values.astype(self._class_type)
            for name, values in columns.items()
        }
        shared |= {"id": self.pool.row_names.ids(rows)} if self.pool.row_names.has_id_column else {}
        self._shared_columns.append(pa.record_batch(shared))

    def _with_ids(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Add the ids to a batch if it lacks them, and widen its classes to the type that users get."""
        if "id" not in batch.schema.names:
            batch = batch.append_column("id", self.pool.row_names.ids(batch["row"].to_numpy()))
        for name in {"predicted", "runner_up", "truth"} & set(batch.schema.names):
            batch = batch.set_column(batch.schema.get_field_index(name), name, batch[name].cast(pa.int64()))
        return batch

    def _ties(self, batch: pa.RecordBatch) -> np.ndarray:
        return tie_keys(self._with_ids(batch)["id"], self._seed)

    @property
    def ranked(self) -> int:
        return self.rows - self.n_labelled

    @property
    def attacks(self) -> dict[str, dict[str, int]]:
        """Per attack, the ranked rows and the misclassified among them. Empty if no row is adversarial."""
        counts = {name: self._attack_counts[:, code].tolist() for name, code in sorted(self._attacks.items())}
        return {
            name: {"rows": n, "misclassified": k}
            for name, (n, _, k) in counts.items()
            if n and len(counts) > 1
        }

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the columns that all rankings share, shard by shard."""
        return iter(self._shared_columns)

    def rows_where(self, keep: Callable[[pa.RecordBatch], Any], limit: int | None = None) -> pa.Table:
        """Return the shared columns of the rows that `keep` selects, of all or about `limit` rows."""
        step = -(-self.rows // limit) if limit else 1
        batches = (
            batch.take(np.arange(0, len(batch), step)) if step > 1 else batch
            for batch in self._shared_columns
        )
        return pa.Table.from_batches([self._with_ids(batch.filter(keep(batch))) for batch in batches])

    def with_runners_up(self, queue: pa.Table) -> pa.Table:
        """Add each row's second likeliest class and its probability to the queue."""
        rows = queue["row"].to_numpy()
        position = queue.schema.get_field_index("confidence") + 1
        wanted = queue["row"].combine_chunks()
        queued = self.rows_where(lambda batch: pc.is_in(batch["row"], wanted)).sort_by("row")
        for name in reversed(_RUNNER_UP):
            queue = queue.add_column(position, name, queued[name].take(np.argsort(np.argsort(rows))))
        return queue

    def _scored_batches(self, stats: RankingStats) -> Iterator[pa.RecordBatch]:
        """Yield the unlabelled rows with the method's scores, shard by shard."""
        for batch, scores in zip(self._shared_columns, stats.scores.shards, strict=True):
            for name, values in scores.items():
                batch = batch.append_column(
                    name, pa.array(values if values.dtype == bool else values.astype(np.float64))
                )
            if self.n_labelled:
                stats.labelled_scores.append(batch["score"].filter(pc.invert(batch["ranked"])).to_numpy())
                batch = batch.filter(batch["ranked"])
            stats.histogram.observe(batch["score"].to_numpy())
            yield batch.drop_columns(["ranked", *_RUNNER_UP])

    def _accumulate(self, stats: RankingStats, batch: pa.RecordBatch) -> None:
        """Add the next batch of the ranking to its curves and its histogram."""
        truth, attack = batch["truth"].to_numpy(), batch["attack"].to_numpy()
        known, wrong = truth != UNKNOWN, truth != batch["predicted"].to_numpy()
        stats.curve.add(wrong[known])
        stats.histogram.add(batch["score"].to_numpy())
        for name, curve in stats.by_attack.items():
            attack_rows = attack == self._attacks[name]
            curve.add(wrong[known & (attack_rows | (attack == 0))])
            stats.positions[name] += int(batch["rank"].to_numpy()[attack_rows].sum())

    def rank(self, method: Method, consume: Callable[[pa.RecordBatch], None]) -> RankingStats:
        """Hand the ranking to `consume`, batch by batch. Rows that are labelled already are left out."""
        start_time, known = time.perf_counter(), self._attack_counts[1].tolist()
        stats = RankingStats(method.score(self.inputs), DetectionCurve(sum(known)), Histogram(self.ranked))
        for name in self.attacks:
            code = self._attacks[name]
            stats.by_attack[name] = DetectionCurve(known[0] + known[code] * bool(code))
        done = 0
        with closing(external_sort.ranked(self._scored_batches(stats), get_tie_keys=self._ties)) as batches:
            for batch in filter(len, batches):
                batch = batch.append_column("rank", pa.array(np.arange(done + 1, done + len(batch) + 1)))
                done += len(batch)
                self._accumulate(stats, batch)
                consume(self._with_ids(batch))
        stats.seconds = time.perf_counter() - start_time
        return stats

    def table(self, method: Method) -> tuple[pa.Table, RankingStats]:
        """Return a whole ranking in memory."""
        batches: list[pa.RecordBatch] = []
        stats = self.rank(method, lambda batch: batches.append(published(batch)))
        return pa.Table.from_batches(batches) if batches else EMPTY, stats

    def figures(self, stats: RankingStats) -> dict[str, Any]:
        """Return a method's entry in the summary."""
        scores, curve = stats.scores, stats.curve
        undefined = curve.undefined_reason() if self.n_with_truth else None
        by_attack = {
            name: {
                "apfd": attack_curve.apfd(),
                "apfd_normalized": attack_curve.apfd(normalize=True),
                "mean_position": stats.positions[name] / self.attacks[name]["rows"] / self.ranked,
            }
            for name, attack_curve in stats.by_attack.items()
        }
        return {
            "seconds": round(stats.seconds, 3),
            "apfd": curve.apfd(),
            "apfd_normalized": curve.apfd(normalize=True),
            "coverage": scores.coverage,
            "saturated_at": scores.saturated_at,
            "found_in_first_tenth": curve.found_within(0.1) if curve.rows else None,
            "score_mean": stats.histogram.mean,
            "score_median": stats.histogram.median,
            "by_attack": by_attack or None,
            "notes": scores.notes + ([undefined] if undefined else []),
        } | scores.details
