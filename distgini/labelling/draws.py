"""The rows that the labelling page draws at random, and what their labels say.

It draws for the accuracy and, while a workspace's new model has no verdict, from the rows on which that
differs from the accepted one. All arrays hold *run indexes*, the rows' positions among the run's rows. The
*margin* is the ± to which the accuracy is wanted.
"""

from typing import Any

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.findings.candidate import Candidate
from distgini.findings.region_errors import RegionFindings
from distgini.labelling.margin import Margin, figures_with_forecast
from distgini.labels.known import labels_and_truth
from distgini.report import model_wording, region_wording
from distgini.report.accuracy_wording import has_headline
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.sampling.opening import evidence_for_stored_run, label_folder_of
from distgini.sampling.page_draws import PageDraws
from distgini.sampling.record import PoolRecord


class Draws:
    """`refresh` replaces its arrays and figures whole, so other threads may read them."""

    def __init__(
        self, rows: RankedRows, labels: np.ndarray, is_unsure: np.ndarray, margin: float | None
    ) -> None:
        self._rows = rows
        self.evidence = evidence_for_stored_run(rows, labels != UNKNOWN)
        label_folder = label_folder_of(rows.run.home)
        self._margin = Margin(margin, rows.run) if margin else None
        self._page_draws = PageDraws(label_folder)
        if not PoolRecord.exists(label_folder) and Run.latest_in(rows.run.home) == rows.run:
            # The next run must find the order that the page draws from.
            self.evidence.record.save(label_folder)
        self._candidate = None
        if rows.run.is_night:
            known = labels_and_truth(labels, rows.truth, len(rows))
            self._candidate = Candidate.find(rows, self.evidence, known)
        self.refresh(labels, is_unsure)

    def record(self, purposes: dict[int, int]) -> None:
        """Record what some rows that are about to get their labels were drawn for, by run index."""
        rows, bits = np.array(list(purposes), np.intp), np.array(list(purposes.values()), np.uint8)
        records = self.evidence.record.present
        is_unrecorded = (records.drawn_for[rows] & bits) == 0
        if is_unrecorded.any():
            self._page_draws.add(records.id_hash[rows[is_unrecorded]], bits[is_unrecorded])
            records.drawn_for[rows] |= bits  # in place, so that the evidence's sample has it too

    def refresh(self, labels: np.ndarray, is_unsure: np.ndarray) -> None:
        """Find the next draws, and estimate, from the (n,) labels and the mask of "cannot tell"."""
        rows, evidence = self._rows, self.evidence
        for_estimate = evidence.labels_for_estimate(labels, rows.truth)
        accuracy = evidence.accuracy(rows.outcomes(for_estimate))
        next_draws = evidence.sample.next_draws(accuracy.mistakes.is_labelled, ~is_unsure)
        self.for_accuracy = self._while_exact(next_draws)
        self.is_cut_short = len(self.for_accuracy) < len(next_draws)
        self.probabilities = evidence.sample.draw_probabilities(labels != UNKNOWN)

        for_comparison, verdict_text = np.empty(0, np.intp), None
        if self._candidate:
            known = labels_and_truth(labels, rows.truth, len(rows))
            verdict = self._candidate.verdict(known)
            for_comparison = self._candidate.next_draws(verdict, known, ~is_unsure)
            if not verdict["verdict_withheld"]:
                verdict_text = " ".join(model_wording.verdict_sentences(verdict))
        self.for_comparison = self._while_exact(for_comparison)

        figures = figures_with_forecast(accuracy, is_unsure, self._margin)
        if self._margin:
            self._margin.save()
        self.figures: dict[str, Any] = figures | {
            "has_headline": bool(figures["estimate"] and has_headline(figures["estimate"])),
            "margin_outcome": self._margin.outcome if self._margin else None,
            "verdict": verdict_text,
            "region_rates": self._region_rates(for_estimate),
        }

    def _region_rates(self, labels: np.ndarray | None) -> dict[str, Any] | None:
        if not self._rows.task.has_regions:
            return None
        return region_wording.for_live_page(RegionFindings(self._rows, labels, self.evidence).estimate())

    def _while_exact(self, draws: np.ndarray) -> np.ndarray:
        """Return the draws before the first that only a copy of the model has seen, as under --screen.

        To step over that row would leave a gap in the sample.
        """
        is_exact = self._rows.is_exact
        if is_exact is None or is_exact[draws].all():
            return draws
        return draws[: is_exact[draws].argmin()]

    @property
    def is_margin_open(self) -> bool:
        """Whether a margin was stated that has not been reached."""
        return bool(self._margin and self.figures["estimate"]["labels_needed"])
