"""What a finished run's labels say by now, with those that were added after it.

A *slice* is the rows that share a predicted class or a value of the metadata.
"""

from functools import cached_property
from typing import Any, cast

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.findings.class_errors import ErrorFigures, error_figures
from distgini.findings.slices import Slicer
from distgini.labelling.margin import Margin, figures_with_forecast
from distgini.labels.known import labels_and_truth
from distgini.labels.store import LabelStore
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.slice_summary import Slice
from distgini.runs.summary import Summary
from distgini.sampling.accuracy import Accuracy
from distgini.sampling.evidence import Evidence
from distgini.sampling.opening import evidence_for_stored_run


class LabelsSoFar:
    """`labels` are (n,), in the order of the run's rows, and are read once."""

    def __init__(self, rows: RankedRows) -> None:
        self._rows = rows
        collected = LabelStore(rows.run.home).labels_of_run(rows, inputs=None)
        self.labels, self._unsure_rows = collected.labels, collected.unsure_rows

    @cached_property
    def n_changed(self) -> int:
        """The number of labels that were added, corrected or taken back since the run."""
        in_run, table = np.full(len(self.labels), UNKNOWN), self._rows.labelled_table
        if table is not None:
            in_run[self._rows.run_indexes(table["row"].to_numpy())] = table["label"].to_numpy()
        return int(np.count_nonzero(self.labels != in_run))

    @cached_property
    def _evidence(self) -> Evidence:
        return evidence_for_stored_run(self._rows, self.labels != UNKNOWN)

    def _accuracy(self, window: int | None = None) -> Accuracy:
        labels = self._evidence.labels_for_estimate(self.labels, self._rows.truth)
        return self._evidence.accuracy(self._rows.outcomes(labels), window)

    @cached_property
    def figures(self) -> dict[str, Any]:
        """`estimate` and `estimate_withheld`, as the labelling page would show them."""
        run = self._rows.run
        is_unsure = np.zeros(len(self.labels), bool)
        is_unsure[self._unsure_rows] = True
        is_unsure &= self.labels == UNKNOWN
        margin = Margin(run.margin, run) if run.margin else None
        return figures_with_forecast(self._accuracy(), is_unsure, margin)

    def slices(self) -> list[Slice]:
        """Return the slices, worst first. Without a new label they are the run's own."""
        rows = self._rows
        if not self.n_changed and "slices" in rows.run.summary:
            return rows.run.summary["slices"]
        slicer = Slicer(rows, rows.signals if rows.run.manifest.signals else None)
        known = labels_and_truth(self.labels, rows.truth, len(rows))
        return slicer.worst_first(known, self._evidence, self.figures["estimate"])

    @cached_property
    def errors(self) -> ErrorFigures:
        """`class_errors` and `regions`, each of which is None for a task that has none."""
        rows, summary = self._rows, self._rows.run.summary
        if not self.n_changed and "class_errors" in summary:
            return {"class_errors": summary["class_errors"], "regions": summary.get("regions")}
        known = labels_and_truth(self.labels, rows.truth, len(rows))
        return error_figures(
            rows, known, self._evidence, summary["settings"].get("window"), summary["predicted"]
        )

    def summary(self) -> Summary:
        """Return the run's summary with the estimates, the slices and the errors as they are now."""
        run = self._rows.run
        entries = {**run, **self.figures, "slices": self.slices(), **self.errors}
        if window := run.summary["settings"].get("window"):
            entries["recent"] = self._accuracy(window).figures()["estimate"]
        return cast(Summary, entries)
