"""The page's progress toward a *margin*, the half width in points that is wanted of the accuracy's interval.

A *draw* is a row that was chosen at random. One that is answered "cannot tell" counts as right for the
interval's one end and as wrong for the other, so more draws do not narrow that part of the interval.
"""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np

from distgini.runs.run import Run
from distgini.runs.summary import Estimate
from distgini.sampling.accuracy import USUAL_MARGIN, Accuracy
from distgini.sampling.comparison_log import SAMPLES_FOLDER
from distgini.sampling.opening import label_folder_of
from distgini.sampling.totals import Values

_PRIOR_DRAWS = 10  # so many draws without a "cannot tell" are assumed, which calms the first forecasts


class Outcome(TypedDict):
    """Where the draws for a margin ended."""

    sample: int  # the number of labelled draws
    n_unsure: int  # the number of rows that were answered "cannot tell"
    interval: list[float]
    is_reached: bool  # if not, the doubt that no draw removes has kept the interval wider


def _half_width(accuracy: Accuracy) -> float:
    """Return half the width of the interval for all rows, in points."""
    mistakes = accuracy.total(accuracy.rows)
    return 50 * (mistakes.high - mistakes.low) / len(accuracy.rows)


def _as_if_told(accuracy: Accuracy, unsure_rows: np.ndarray) -> Accuracy:
    """Return the accuracy as if these rows had labels, of which every other one showed a mistake."""
    values = accuracy.mistakes
    is_labelled, least, most = values.is_labelled.copy(), values.least.copy(), values.most.copy()
    is_labelled[unsure_rows] = True
    least[unsure_rows] = most[unsure_rows] = np.arange(len(unsure_rows)) % 2 == 0
    return replace(accuracy, mistakes=Values(is_labelled, least, most))


def answers_needed(accuracy: Accuracy, is_unsure: np.ndarray, margin: float) -> int:
    """Forecast how many more draws the margin takes, if "cannot tell" stays as frequent as it has been.

    The interval's half width is a part that chance causes, plus the *doubt* that those answers cause. The
    draws must bring the first down to margin − doubt. They stop at half the doubt, where more would gain
    little, so a margin that is out of reach does not use up the pool.
    """
    unsure_rows = np.flatnonzero(is_unsure & ~accuracy.mistakes.is_labelled)
    if not len(unsure_rows):
        return accuracy.labels_needed(margin)
    half_width = _half_width(accuracy)
    if half_width <= margin:
        return 0
    as_if_told = _as_if_told(accuracy, unsure_rows)
    n_draws = accuracy.total(accuracy.rows).n_draws
    doubt = max(half_width - _half_width(as_if_told), 0)
    if not as_if_told.labels_needed(max(margin - doubt, doubt / 2)) and n_draws >= _PRIOR_DRAWS:
        return 0
    doubt *= n_draws / (n_draws + _PRIOR_DRAWS)
    return max(as_if_told.labels_needed(max(margin - doubt, doubt / 2)), 1)


class Margin:
    """A margin, and its `outcome` once the draws for it have ended.

    Later draws move the interval, and may widen it a little. The outcome stays, also over a restart of the
    server, unless labels that it rests on are taken back.
    """

    def __init__(self, points: float, run: Run) -> None:
        self.points = points
        self.outcome: Outcome | None = None
        self._file = label_folder_of(run.home) / SAMPLES_FOLDER / "margin.json"
        self._key = [run.timestamp, points]
        with suppress(OSError, ValueError, KeyError):  # without the file, the outcome is found again
            stored = json.loads(self._file.read()) if self._file.file() else {}
            if stored["key"] == self._key:
                self.outcome = stored["outcome"]
        self._saved_outcome = self.outcome

    def update(self, accuracy: Accuracy, is_unsure: np.ndarray, estimate: Estimate) -> int:
        """Note the newest estimate, and return how many more draws the margin takes."""
        outcome = self.outcome
        n_unsure = int(np.count_nonzero(is_unsure))
        if outcome and estimate["sample"] < outcome["sample"]:
            outcome = None
        if outcome and not outcome["is_reached"] and n_unsure < outcome["n_unsure"]:
            outcome = None  # with less doubt, the margin may be within reach again
        n_needed = 0
        if not (outcome and outcome["is_reached"]):
            n_needed = answers_needed(accuracy, is_unsure, self.points)
            is_reached = _half_width(accuracy) <= self.points + 1e-9
            if is_reached or (outcome is None and not n_needed):
                outcome = {
                    "sample": estimate["sample"],
                    "n_unsure": n_unsure,
                    "interval": estimate["accuracy_interval"],
                    "is_reached": is_reached,
                }
        self.outcome = outcome
        return 0 if outcome else n_needed

    def save(self) -> None:
        if self.outcome != self._saved_outcome:
            with suppress(OSError):  # a full disk is reported when a label cannot be saved
                self._file.write(json.dumps({"key": self._key, "outcome": self.outcome}).encode())
                self._saved_outcome = self.outcome


def figures_with_forecast(accuracy: Accuracy, is_unsure: np.ndarray, margin: Margin | None) -> dict[str, Any]:
    """Return `accuracy.figures`, with forecasts that allow for the (n,) mask of "cannot tell"."""
    figures = accuracy.figures(margin.points if margin else None)
    estimate = figures["estimate"]
    if margin:
        estimate["labels_needed"] = margin.update(accuracy, is_unsure, estimate)
    elif estimate and "labels_for_3_points" in estimate and is_unsure.any():
        del estimate["labels_for_3_points"]
        if n_needed := answers_needed(accuracy, is_unsure, USUAL_MARGIN):
            estimate["labels_for_3_points"] = n_needed
    return figures
