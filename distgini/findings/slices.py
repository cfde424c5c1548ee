"""Where the model is weak: the error rate of each predicted class, and of each value of the metadata."""

from functools import cached_property

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.algorithms.slices import SliceModel
from distgini.core.errors import format_list
from distgini.core.types import UNKNOWN
from distgini.data.metadata.grouping import Grouping
from distgini.findings.rows import RunRows
from distgini.labels.sample import RandomSample
from distgini.methods.learner import Learner
from distgini.methods.signals import Signals
from distgini.runs.summary import Estimate, Slice

PREDICTED = "predicted"
MOST_SLICES = 2000  # that are listed
_FEWEST_DRAWS = 10  # for an interval; with fewer it says next to nothing
_PRIOR_ROWS = 30  # in the order, a slice is pulled toward the pool's rate as by so many more rows


class Slicer:
    """The ways in which a run's rows can be divided."""

    def __init__(self, rows: RunRows, signals: Signals | None = None) -> None:
        """`signals` are those of `consensus` for the same rows, if the run has them."""
        self._rows = rows
        self._signals = signals

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        by_class = Grouping(self._rows.classes.titles, self._rows.predicted)
        return {PREDICTED: by_class} | {
            name: slices for name, slices in self._rows.metadata.groupings.items() if len(slices.titles) > 1
        }

    @property
    def notes(self) -> list[str]:
        metadata = self._rows.metadata
        like_ids = [name for name in metadata.columns if name not in metadata.groupings]
        if not like_ids:
            return []
        return [f"No slices for {format_list(like_ids)}: as with ids, most rows have a value of their own."]

    def mask(self, column: str, value: str) -> np.ndarray:
        """Return which rows are in a slice. One that does not exist has none."""
        if (slices := self.groupings.get(column)) is None or value not in slices.titles:
            return np.zeros(len(self._rows.predicted), bool)
        return np.isin(slices.codes, [code for code, title in enumerate(slices.titles) if title == value])

    def _model(self, labels: np.ndarray | None, estimate: Estimate | None) -> SliceModel:
        """Fit the error probabilities to all that the queue was chosen by, or they would be too high."""
        rows, signals, confidence = self._rows, self._signals, self._rows.confidence
        has_signals = signals and (signals.has_more_than_outputs or len(signals.classifier_weights) > 1)
        if signals and has_signals and labels is not None and 0 < np.mean(labels == UNKNOWN) < 1:
            confidence = sigmoid(-Learner(signals).learn(labels).error_logits)
        model = SliceModel(confidence, rows.predicted, labels)
        if estimate and estimate["accuracy"] is not None:
            model.scale_to((1 - estimate["accuracy"]) * model.n_rows)
        return model

    def worst_first(
        self, labels: np.ndarray | None, sample: RandomSample | None = None, estimate: Estimate | None = None
    ) -> list[Slice]:
        """Estimate every slice from the (n,) labels. The weak ones lead, and the rest go by error rate.

        With the `estimate` of the accuracy from the `sample`, the slices of a column add up to about that.
        """
        rows, model = self._rows, self._model(labels, estimate)
        figures = {
            name: model.figures(slices.codes, len(slices.titles)) for name, slices in self.groupings.items()
        }
        n_searched = sum(int(np.count_nonzero(column.rows)) for column in figures.values())
        entries: list[Slice] = []
        for name, column in figures.items():
            slices, are_weak = self.groupings[name], model.are_weak(column, n_searched)
            intervals = {}
            if sample and labels is not None:
                is_wrong = np.where(labels == UNKNOWN, np.nan, labels != rows.predicted)
                intervals = sample.intervals_by_group(is_wrong, slices.codes, _FEWEST_DRAWS)
            for code in np.flatnonzero(column.rows).tolist():
                n_rows, n_found = int(column.rows[code]), int(column.mistakes_found[code])
                is_counted = column.labelled[code] == n_rows
                bounds = (n_found, n_found) if is_counted else intervals.get(code)
                mistakes = np.clip(column.expected_mistakes[code], *(bounds or (0, n_rows)))
                entries.append(
                    {
                        "column": name,
                        "value": slices.titles[code],
                        "rows": n_rows,
                        "labelled": int(column.labelled[code]),
                        "mistakes_found": n_found,
                        "error_rate": round(float(mistakes / n_rows), 6),
                        "error_rate_interval": [bound / n_rows for bound in bounds] if bounds else None,
                        "basis": "counted" if is_counted else "sample" if bounds else "model",
                        "weak": bool(are_weak[code]),
                    }
                )
        pool_rate = model.expected_mistakes / model.n_rows

        def badness(entry: Slice) -> tuple[bool, float]:
            mistakes = entry["error_rate"] * entry["rows"] + _PRIOR_ROWS * pool_rate
            return entry["weak"], mistakes / (entry["rows"] + _PRIOR_ROWS)

        return sorted(entries, key=badness, reverse=True)[:MOST_SLICES]
