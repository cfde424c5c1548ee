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
from distgini.data.labels import Labels
from distgini.methods.base import MethodInput, Scores
from distgini.methods.catalogue import Method
from distgini.pipeline import scoring
from distgini.pipeline.columns import Columns
from distgini.storage import external_sort
from distgini.storage.external_sort import BatchFile

_PUBLISHED = ("rank", "id", "row", "score", "predicted", "confidence", "random")
_TYPES = (pa.int64(), pa.string(), pa.int64(), pa.float64(), pa.int64(), pa.float64())
EMPTY = pa.schema(zip(_PUBLISHED, _TYPES, strict=False)).empty_table()  # the ranking once all is labelled
ORIGINAL = "none"  # the attack of a row that is not adversarial
_MOST_ATTACKS = 64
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
    seconds: float = 0


def published(batch: pa.RecordBatch) -> pa.RecordBatch:
    """The columns of a ranking that users get."""
    return batch.select([name for name in _PUBLISHED if name in batch.schema.names])


class Ranker:
    """Holds, on disk, the columns that every ranking of a pool shares."""

    def __init__(self, pool: Columns, labels: Labels, inputs: MethodInput, seed: int) -> None:
        self._seed = seed
        self.pool = pool
        self.labels = labels
        self.inputs = inputs
        self._base = BatchFile()
        self.predicted = np.zeros(labels.classes.count, np.int64)  # rows per class
        self.rows = self.labelled = self.with_truth = self.misclassified = 0
        self.mistakes_labelled = 0
        self._class_type = np.min_scalar_type(-labels.classes.count - 1)
        self.confusion = Counter[
            tuple[int, int]
        ]()  # by truth and prediction, of the rows that are not adversarial
        self._attacks: dict[str, int] = {ORIGINAL: 0}
        # Per attack: ranked rows; those of them whose truth is known; those that are misclassified.
        self._counts = np.zeros((3, _MOST_ATTACKS + 1), np.int64)
        found = inputs.runner.map(partial(scoring.predictions, inputs.logits), pool.shards, cost="light")
        for part, columns in zip(pool.parts, found, strict=True):
            self._add(part.rows, columns)

    def close(self) -> None:
        self._base.close()

    def _attack_codes(self, rows: np.ndarray) -> np.ndarray:
        if (attacks := self.pool.row_names.attacks(rows)) is None:
            return np.zeros(len(rows), np.int8)
        names = attacks.dictionary_encode()
        words = [name or ORIGINAL for name in names.dictionary.to_pylist()]
        codes = []
        for word in words:
            has_room = word in self._attacks or len(self._attacks) < _MOST_ATTACKS
            codes.append(self._attacks.setdefault(word if has_room else "others", len(self._attacks)))
        return np.array(codes, np.int8)[names.indices.to_numpy()]

    def _add(self, rows: np.ndarray, columns: dict[str, np.ndarray]) -> None:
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
        self.labelled += int(np.count_nonzero(~ranked))
        self.with_truth += int(known.sum())
        self.misclassified += int(wrong.sum())
        self.predicted += np.bincount(columns["predicted"], minlength=len(self.predicted))
        for counts, mask in zip(self._counts, (ranked, ranked & known, ranked & wrong), strict=True):
            counts += np.bincount(attack[mask], minlength=len(counts))
        shared = {"row": rows, "truth": truth.astype(self._class_type), "attack": attack, "ranked": ranked}
        shared |= {
            name: one if one.dtype.kind == "f" else one.astype(self._class_type)
            for name, one in columns.items()
        }
        shared |= {"id": self.pool.row_names.ids(rows)} if self.pool.row_names.has_own_ids else {}
        self._base.append(pa.record_batch(shared))

    def _completed(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """With its ids, and with the types that users get."""
        if "id" not in batch.schema.names:
            batch = batch.append_column("id", self.pool.row_names.ids(batch["row"].to_numpy()))
        for name in {"predicted", "runner_up", "truth"} & set(batch.schema.names):
            batch = batch.set_column(batch.schema.get_field_index(name), name, batch[name].cast(pa.int64()))
        return batch

    def _ties(self, batch: pa.RecordBatch) -> np.ndarray:
        return tie_keys(self._completed(batch)["id"], self._seed)

    @property
    def ranked(self) -> int:
        return self.rows - self.labelled

    @property
    def attacks(self) -> dict[str, dict[str, int]]:
        """Per attack, the ranked rows and the misclassified among them. Empty if no row is adversarial."""
        counts = {name: self._counts[:, code].tolist() for name, code in sorted(self._attacks.items())}
        return {
            name: {"rows": n, "misclassified": k}
            for name, (n, _, k) in counts.items()
            if n and len(counts) > 1
        }

    def rows_where(self, keep: Callable[[pa.RecordBatch], Any], most: int | None = None) -> pa.Table:
        """The shared columns of some rows: with `most`, of about so many, evenly over the pool."""
        step = -(-self.rows // most) if most else 1
        batches = (batch.take(np.arange(0, len(batch), step)) if step > 1 else batch for batch in self._base)
        return pa.Table.from_batches([self._completed(batch.filter(keep(batch))) for batch in batches])

    def with_runners_up(self, queue: pa.Table) -> pa.Table:
        rows = queue["row"].to_numpy()
        place = queue.schema.get_field_index("confidence") + 1
        wanted = queue["row"].combine_chunks()
        found = self.rows_where(lambda batch: pc.is_in(batch["row"], wanted)).sort_by("row")
        for name in reversed(_RUNNER_UP):
            queue = queue.add_column(place, name, found[name].take(np.argsort(np.argsort(rows))))
        return queue

    def _scored(self, stats: RankingStats) -> Iterator[pa.RecordBatch]:
        for batch, scores in zip(self._base, stats.scores.shards, strict=True):
            for name, values in scores.items():
                batch = batch.append_column(
                    name, pa.array(values if values.dtype == bool else values.astype(np.float64))
                )
            batch = batch.filter(batch["ranked"]) if self.labelled else batch
            stats.histogram.observe(batch["score"].to_numpy())
            yield batch.drop_columns(["ranked", *_RUNNER_UP])

    def _follow(self, stats: RankingStats, batch: pa.RecordBatch) -> None:
        truth, attack = batch["truth"].to_numpy(), batch["attack"].to_numpy()
        known, wrong = truth != UNKNOWN, truth != batch["predicted"].to_numpy()
        stats.curve.add(wrong[known])
        stats.histogram.add(batch["score"].to_numpy())
        for name, curve in stats.by_attack.items():
            own = attack == self._attacks[name]
            curve.add(wrong[known & (own | (attack == 0))])
            stats.positions[name] += int(batch["rank"].to_numpy()[own].sum())

    def rank(self, method: Method, take: Callable[[pa.RecordBatch], None]) -> RankingStats:
        """Hand the ranking to `take`, batch by batch. Rows that are labelled already are left out."""
        began, known = time.perf_counter(), self._counts[1].tolist()
        stats = RankingStats(method.score(self.inputs), DetectionCurve(sum(known)), Histogram(self.ranked))
        for name in self.attacks:
            code = self._attacks[name]
            stats.by_attack[name] = DetectionCurve(known[0] + known[code] * bool(code))
        done = 0
        with closing(external_sort.ranked(self._scored(stats), ties_of=self._ties)) as batches:
            for batch in filter(len, batches):
                batch = batch.append_column("rank", pa.array(np.arange(done + 1, done + len(batch) + 1)))
                done += len(batch)
                self._follow(stats, batch)
                take(self._completed(batch))
        stats.seconds = time.perf_counter() - began
        return stats

    def table(self, method: Method) -> tuple[pa.Table, RankingStats]:
        """A whole ranking in memory."""
        batches: list[pa.RecordBatch] = []
        stats = self.rank(method, lambda batch: batches.append(published(batch)))
        return pa.Table.from_batches(batches) if batches else EMPTY, stats

    def figures(self, stats: RankingStats) -> dict[str, Any]:
        """A method's entry in the summary."""
        scores, curve = stats.scores, stats.curve
        undefined = curve.why_undefined() if self.with_truth else None
        by_attack = {
            name: {
                "apfd": own.apfd(),
                "apfd_normalized": own.apfd(normalize=True),
                "mean_position": stats.positions[name] / self.attacks[name]["rows"] / self.ranked,
            }
            for name, own in stats.by_attack.items()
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
