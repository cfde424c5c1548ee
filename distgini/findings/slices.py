"""Where the model is weak: the error rate of each predicted class, and of each value of the metadata.

The rows of one such class or value are a *slice*. Its rate is counted if all its rows have labels. Otherwise
it is estimated from the confidence, calibrated on the labels, and has an interval if enough of its rows are
*draws*: rows that were labelled in the random sample's order. A *weak* slice is worse beyond chance.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.algorithms.slices import SliceFigures, SliceModel
from distgini.core.errors import format_list
from distgini.data.metadata.grouping import Grouping
from distgini.methods.learner import Learner
from distgini.methods.signals import Signals
from distgini.runs.rows import RunRows
from distgini.runs.slice_summary import Slice
from distgini.runs.summary import Estimate
from distgini.sampling.evidence import Evidence
from distgini.tasks.base import Outcomes

PREDICTED = "predicted"
MOST_SLICES = 2000  # that are listed
_FEWEST_DRAWS = 10  # for an interval; with fewer it says next to nothing
_PRIOR_ROWS = 30  # in the order, a slice is pulled toward the pool's rate as by so many more rows


def _entry(
    column: str,
    value: str,
    figures: SliceFigures,
    code: int,
    bounds: tuple[float, float] | None,
    is_weak: bool,
) -> Slice:
    """Return the summary's entry for the slice `code`, whose draws may put `bounds` on its mistakes."""
    n_rows, n_labelled = int(figures.rows[code]), int(figures.labelled[code])
    n_found = int(figures.mistakes_found[code])
    basis: Literal["counted", "sample", "model"] = "sample" if bounds else "model"
    if n_labelled == n_rows:
        basis, bounds = "counted", (n_found, n_found)
    fewest, most = bounds or (0, n_rows)
    mistakes = np.clip(figures.expected_mistakes[code], fewest, most)
    return {
        "column": column,
        "value": value,
        "rows": n_rows,
        "labelled": n_labelled,
        "mistakes_found": n_found,
        "error_rate": round(float(mistakes / n_rows), 6),
        "error_rate_interval": [fewest / n_rows, most / n_rows] if bounds else None,
        "basis": basis,
        "weak": is_weak,
    }


def _badness(entry: Slice, pool_rate: float) -> tuple[bool, float]:
    """Return the key that sorts slices from good to bad. A small slice's rate counts for less."""
    mistakes = entry["error_rate"] * entry["rows"] + _PRIOR_ROWS * pool_rate
    return entry["weak"], mistakes / (entry["rows"] + _PRIOR_ROWS)


class Slicer:
    """The ways in which a run's rows can be divided."""

    def __init__(self, rows: RunRows, signals: Signals | None = None) -> None:
        """`signals` are the method `consensus`'s evidence of a mistake in each row, if the run has it."""
        self._rows = rows
        self._signals = signals

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        """The slices of each column: the predictions' groups, and any metadata that has several values."""
        groupings = {PREDICTED: Grouping(self._rows.task.group_names, self._rows.predictions.group)}
        for name, slices in self._rows.metadata.groupings.items():
            if len(slices.titles) > 1:
                groupings[name] = slices
        return groupings

    @property
    def notes(self) -> list[str]:
        metadata = self._rows.metadata
        like_ids = [name for name in metadata.columns if name not in metadata.groupings]
        if not like_ids:
            return []
        return [f"No slices for {format_list(like_ids)}: as with ids, most rows have a value of their own."]

    def mask(self, column: str, value: str) -> np.ndarray:
        """Return which rows are in a slice. One that does not exist has none."""
        slices = self.groupings.get(column)
        if slices is None or value not in slices.titles:
            return np.zeros(len(self._rows), bool)
        return np.isin(slices.codes, [code for code, title in enumerate(slices.titles) if title == value])

    def _confidence(self, labels: np.ndarray | None, outcomes: Outcomes) -> np.ndarray:
        """Return each row's probability of being right, by all that the queue was chosen by.

        If the queue also went by altered copies of the rows or by other models, its labels hold more mistakes
        than the model's own confidence explains, and a calibration of that alone would come out too high.
        """
        rows, signals = self._rows, self._signals
        is_partly_labelled = 0 < outcomes.n_labelled < len(outcomes)
        if signals is None or labels is None or not is_partly_labelled:
            return rows.predictions.confidence
        has_second_opinion = len(signals.classifier_weights) > 1
        if not (signals.has_more_than_outputs or has_second_opinion):
            return rows.predictions.confidence
        return sigmoid(-Learner(rows.task, signals).learn(labels).error_logits)

    def worst_first(
        self, labels: np.ndarray | None, sample: Evidence | None = None, estimate: Estimate | None = None
    ) -> list[Slice]:
        """Estimate every slice from the (n,) labels. The weak ones lead, and the rest go by error rate.

        With the `estimate` of the accuracy from the `sample`, the slices of a column add up to about that.
        """
        outcomes = self._rows.outcomes(labels)
        model = SliceModel(self._confidence(labels, outcomes), outcomes.is_labelled, outcomes.is_mistake)
        if estimate and estimate["accuracy"] is not None:
            model.scale_to((1 - estimate["accuracy"]) * model.n_rows)
        figures_by_column = {
            name: model.figures(slices.codes, len(slices.titles)) for name, slices in self.groupings.items()
        }
        n_searched = sum(int(np.count_nonzero(figures.rows)) for figures in figures_by_column.values())

        entries = []
        for name, slices in self.groupings.items():
            figures = figures_by_column[name]
            are_weak = model.are_weak(figures, n_searched).tolist()
            bounds = {}
            if sample and labels is not None:
                bounds = sample.intervals_by_group(outcomes.mistake_indicator(), slices.codes, _FEWEST_DRAWS)
            for code in np.flatnonzero(figures.rows).tolist():
                value = slices.titles[code]
                entries.append(_entry(name, value, figures, code, bounds.get(code), are_weak[code]))
        pool_rate = model.expected_mistakes / model.n_rows
        entries.sort(key=lambda entry: _badness(entry, pool_rate), reverse=True)
        return entries[:MOST_SLICES]
