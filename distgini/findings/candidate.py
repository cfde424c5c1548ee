"""`Candidate`: a workspace's model while it is not the accepted one, and the verdict on it.

A workspace's first model is *accepted* by itself, and a later one by `nightly --accept-model`. Every other
model is compared with the accepted one, night after night, on the rows that both have seen.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distgini.findings.model_changes import Baseline, ModelComparison
from distgini.findings.region_changes import compare_models
from distgini.runs.rows import RunRows
from distgini.runs.summary import ModelVerdict
from distgini.sampling.evidence import Evidence
from distgini.tasks.base import Predictions


def compare_with_accepted(rows: RunRows, evidence: Evidence, labels: np.ndarray) -> ModelComparison:
    """Compare a night's model with the accepted one, which may be itself. One that was lost shares no row."""
    accepted = evidence.record.accepted_model
    if accepted:
        return compare_models(rows, evidence, Baseline.from_record(evidence, accepted, rows.task), labels)
    none = np.empty(0, int)
    lost = Baseline(none, rows.task, Predictions(none, none, none), none.astype(bool), 0)
    return compare_models(rows, evidence, lost, labels)


@dataclass(frozen=True)
class Candidate:
    """Labels are (n,), for the night's rows."""

    comparison: ModelComparison
    earlier_verdict: ModelVerdict | None  # that an earlier night reached

    @classmethod
    def find(cls, rows: RunRows, evidence: Evidence, labels: np.ndarray) -> Self | None:
        """Return the night's model as a candidate, or None if it is the accepted one."""
        record = evidence.record
        if record.model.number == record.accepted:
            return None
        return cls(compare_with_accepted(rows, evidence, labels), record.model.verdict)

    def verdict(self, labels: np.ndarray) -> ModelVerdict:
        """Return the verdict by these labels. One that is in stays, even if its rows have left the pool.

        That is sound because its interval holds at every look. Only a count of all rows overrules it.
        """
        now = self.comparison.verdict(labels)
        is_counted = now["difference_interval"] == [now["difference"]] * 2
        if self.earlier_verdict and not (now["verdict"] or is_counted):
            return self.earlier_verdict
        return now

    def next_draws(
        self, verdict: ModelVerdict, labels: np.ndarray, can_be_drawn: np.ndarray, count: int | None = None
    ) -> np.ndarray:
        """Return the next rows to label for the verdict, and none once it is in or cannot be had."""
        if not verdict["labels_needed"]:
            return np.empty(0, np.intp)
        return self.comparison.next_draws(labels, can_be_drawn, count)
