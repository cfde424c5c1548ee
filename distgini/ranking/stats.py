"""What one method's ranking achieves: its curves of mistakes found, and the spread of its scores.

APFD, the average percentage of faults detected, is about the area under such a curve. An *attack*, such as
fgsm, is what made an adversarial row; the other rows are *original*.
"""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.algorithms.evaluation import DetectionCurve, Histogram
from distgini.methods.base import Scores
from distgini.ranking.pool_counts import ORIGINAL, ORIGINAL_CODE, PoolCounts
from distgini.tasks.base import Outcomes


class RankingStats:
    """The figures of one ranking, which is added batch by batch from its top."""

    def __init__(self, scores: Scores, counts: PoolCounts) -> None:
        self.scores = scores
        self.curve = DetectionCurve(sum(attack.with_truth for attack in counts.by_attack.values()))
        self.histogram = Histogram(counts.ranked)
        self.labelled_scores: list[np.ndarray] = []  # of the rows that have left the ranking, by shard
        self.seconds = 0.0
        self._counts = counts
        self._rank_sums = Counter[str]()  # by attack
        # An attack's curve covers its own rows and the original ones.
        self._attack_curves: dict[str, DetectionCurve] = {}
        for name, attack in counts.attacks.items():
            n_adversarial = 0 if name == ORIGINAL else attack.with_truth
            self._attack_curves[name] = DetectionCurve(counts.by_attack[ORIGINAL].with_truth + n_adversarial)

    def add(self, batch: pa.RecordBatch, by_truth: Outcomes) -> None:
        """Add the next batch of the ranking, with the outcomes of its rows under the truth."""
        self.curve.add(by_truth.is_mistake[by_truth.is_labelled])
        self.histogram.add(batch["score"].to_numpy())
        attack_codes = batch["attack"].to_numpy()
        for name, curve in self._attack_curves.items():
            is_of_attack = attack_codes == self._counts.by_attack[name].code
            is_on_curve = by_truth.is_labelled & (is_of_attack | (attack_codes == ORIGINAL_CODE))
            curve.add(by_truth.is_mistake[is_on_curve])
            self._rank_sums[name] += int(batch["rank"].to_numpy()[is_of_attack].sum())

    def _attack_figures(self, name: str) -> dict[str, Any]:
        curve = self._attack_curves[name]
        mean_rank = self._rank_sums[name] / self._counts.by_attack[name].rows
        return {
            "apfd": curve.apfd(),
            "apfd_normalized": curve.apfd(normalize=True),
            "mean_position": mean_rank / self._counts.ranked,
        }

    def summary(self) -> dict[str, Any]:
        """Return the method's entry in the run's summary."""
        scores, curve = self.scores, self.curve
        why_no_apfd = curve.undefined_reason() if self._counts.with_truth else None
        return {
            "seconds": round(self.seconds, 3),
            "apfd": curve.apfd(),
            "apfd_normalized": curve.apfd(normalize=True),
            "coverage": scores.coverage,
            "saturated_at": scores.saturated_at,
            "found_in_first_tenth": curve.found_within(0.1) if curve.rows else None,
            "score_mean": self.histogram.mean,
            "score_median": self.histogram.median,
            "by_attack": {name: self._attack_figures(name) for name in self._attack_curves} or None,
            "notes": [*scores.notes, why_no_apfd] if why_no_apfd else list(scores.notes),
            **scores.details,
        }
