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

from distgini.methods.evaluation import Spread, Tally
from distgini.methods.evidence import UNKNOWN, Scores
from distgini.methods.outputs import predictions
from distgini.methods.table import Method
from distgini.methods.ties import tie_keys
from distgini.store import spool
from distgini.workflows.gathering import Gathered

PUBLISHED = ("rank", "id", "row", "score", "predicted", "confidence", "random")
ORIGINAL = "none"  # the attack of a row that is not adversarial
_MOST_ATTACKS = 64


@dataclass
class Outcome:
    """One method's ranking, as figures."""

    scores: Scores
    tally: Tally
    spread: Spread
    by_attack: dict[str, Tally] = field(default_factory=dict)  # each over its rows and the original ones
    positions: Counter[str] = field(default_factory=Counter)  # the sum of the ranks of each attack's rows
    seconds: float = 0


class Ranker:
    """Holds, on disk, the columns that every ranking of a pool shares."""

    def __init__(self, gathered: Gathered) -> None:
        self._gathered, self._base = gathered, spool.Spool()
        self.predicted = np.zeros(gathered.classes.count, np.int64)  # rows per class
        self.rows = self.labelled = self.with_truth = self.misclassified = 0
        self._attacks: dict[str, int] = {ORIGINAL: 0}
        # Per attack: ranked rows; those of them whose truth is known; those that are misclassified.
        self._counts = np.zeros((3, _MOST_ATTACKS + 1), np.int64)
        evidence = gathered.evidence
        found = evidence.runner.map(
            partial(predictions, logits=evidence.logits), evidence.pool.shards, cost="light"
        )
        for part, columns in zip(gathered.inferred.parts, found, strict=True):
            self._add(part.rows, columns)

    def close(self) -> None:
        self._base.close()

    def _attack_codes(self, rows: np.ndarray) -> np.ndarray:
        pool = self._gathered.inferred.pool
        if not pool.has("attack"):
            return np.zeros(len(rows), np.int8)
        names = pool.text("attack", rows).dictionary_encode()
        words = [name or ORIGINAL for name in names.dictionary.to_pylist()]
        codes = [
            self._attacks.setdefault(
                word if word in self._attacks or len(self._attacks) < _MOST_ATTACKS else "others",
                len(self._attacks),
            )
            for word in words
        ]
        return np.array(codes, np.int8)[names.indices.to_numpy()]

    def _add(self, rows: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        gathered, nothing = self._gathered, np.full(len(rows), UNKNOWN, np.int32)
        ids, attack = gathered.inferred.pool.text("id", rows), self._attack_codes(rows)
        truth = nothing if gathered.truth is None else gathered.truth[rows]
        ranked = (nothing if gathered.labels is None else gathered.labels[rows]) == UNKNOWN
        known = truth != UNKNOWN
        wrong = known & (truth != columns["predicted"])
        self.rows += len(rows)
        self.labelled += int(np.count_nonzero(~ranked))
        self.with_truth += int(known.sum())
        self.misclassified += int(wrong.sum())
        self.predicted += np.bincount(columns["predicted"], minlength=len(self.predicted))
        for counts, mask in zip(self._counts, (ranked, ranked & known, ranked & wrong), strict=True):
            counts += np.bincount(attack[mask], minlength=len(counts))
        shared = {
            "id": ids,
            "row": rows,
            "tie": tie_keys(ids, gathered.seed),
            "truth": truth,
            "attack": attack,
        }
        self._base.append(pa.record_batch(shared | columns | {"ranked": ranked}))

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

    def original_accuracy(self) -> tuple[int, float]:
        """How many ranked rows are not adversarial and have a truth, and the model's accuracy on them."""
        _, known, wrong = self._counts[:, 0].tolist()
        return known, 1 - wrong / max(known, 1)

    def _scored(self, outcome: Outcome) -> Iterator[pa.RecordBatch]:
        for batch, scores in zip(self._base, outcome.scores.shards, strict=True):
            for name, values in scores.items():
                batch = batch.append_column(
                    name, pa.array(values if values.dtype == bool else values.astype(np.float64))
                )
            batch = batch.filter(batch["ranked"]) if self.labelled else batch
            outcome.spread.observe(batch["score"].to_numpy())
            yield batch

    def _follow(self, outcome: Outcome, batch: pa.RecordBatch) -> None:
        truth, attack = batch["truth"].to_numpy(), batch["attack"].to_numpy()
        known, wrong = truth != UNKNOWN, truth != batch["predicted"].to_numpy()
        outcome.tally.add(wrong[known])
        outcome.spread.add(batch["score"].to_numpy())
        for name, tally in outcome.by_attack.items():
            own = attack == self._attacks[name]
            tally.add(wrong[known & (own | (attack == 0))])
            outcome.positions[name] += int(batch["rank"].to_numpy()[own].sum())

    def rank(self, method: Method, take: Callable[[pa.RecordBatch], None]) -> Outcome:
        """Hand the ranking to `take`, batch by batch. Rows that are labelled already are left out."""
        began, known = time.perf_counter(), self._counts[1].tolist()
        outcome = Outcome(method.score(self._gathered.evidence), Tally(sum(known)), Spread(self.ranked))
        for name in self.attacks:
            code = self._attacks[name]
            outcome.by_attack[name] = Tally(known[0] + known[code] * bool(code))
        done = 0
        with closing(spool.ranked(self._scored(outcome))) as batches:
            for batch in filter(len, batches):
                batch = batch.append_column("rank", pa.array(np.arange(done + 1, done + len(batch) + 1)))
                done += len(batch)
                self._follow(outcome, batch)
                take(batch)
        outcome.seconds = time.perf_counter() - began
        return outcome

    def figures(self, outcome: Outcome) -> dict[str, Any]:
        """A method's entry in the summary."""
        scores, tally = outcome.scores, outcome.tally
        undefined = tally.why_undefined() if self.with_truth else None
        by_attack = {
            name: {
                "apfd": own.apfd(),
                "apfd_normalized": own.apfd(normalize=True),
                "mean_position": outcome.positions[name] / self.attacks[name]["rows"] / self.ranked,
            }
            for name, own in outcome.by_attack.items()
        }
        return {
            "seconds": round(outcome.seconds, 3),
            "apfd": tally.apfd(),
            "apfd_normalized": tally.apfd(normalize=True),
            "coverage": scores.coverage,
            "saturated_at": scores.saturated_at,
            "found_in_first_tenth": tally.found_within(0.1) if tally.rows else None,
            "score_mean": outcome.spread.mean,
            "score_median": outcome.spread.median,
            "by_attack": by_attack or None,
            "notes": scores.notes + ([undefined] if undefined else []),
        } | scores.details
