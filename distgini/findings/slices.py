"""Where the model is weak: the error rate of each predicted class, and of each value of the metadata.

The rows of one such class or value are a *slice*. Its rate is counted if all its rows have labels. Otherwise
it is estimated from the confidence, calibrated on the labels, and has an interval if enough of its rows are
*draws*: rows that were labelled in the random sample's order. A *weak* slice is worse beyond chance.

The rows that two slices share are a *pair*, such as one country on one plan. A pair is listed only if it is
weak, and also worse than the rest of each of those two slices, its *parents*.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Literal

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.algorithms.pair_screen import Column
from distgini.algorithms.slice_pairs import WeakPair, weak_pairs
from distgini.algorithms.slices import SliceFigures, SliceModel
from distgini.core.errors import format_list
from distgini.data.metadata.grouping import Grouping
from distgini.methods.learner import Learner
from distgini.methods.signals import Signals
from distgini.runs.rows import RunRows
from distgini.runs.slice_summary import Slice, SlicePart
from distgini.runs.summary import Estimate
from distgini.sampling.evidence import Evidence
from distgini.tasks.base import Outcomes

PREDICTED = "predicted"
MOST_SLICES = 2000  # that are listed
_FEWEST_DRAWS = 10  # for an interval; with fewer it says next to nothing
_PRIOR_ROWS = 30  # in the order, a slice is pulled toward the pool's rate as by so many more rows

Bounds = tuple[float, float]  # the 95% interval of a slice's number of mistakes


def _entry(
    column: str,
    value: str,
    figures: SliceFigures,
    code: int,
    bounds: Bounds | None,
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


def _worst_first(singles: list[Slice], pairs: list[Slice], pool_rate: float) -> list[Slice]:
    """Sort the slices from bad to good. A pair counts as at least as bad as its parents, and leads them."""
    badness = {(entry["column"], entry["value"]): _badness(entry, pool_rate) for entry in singles}

    def sort_key(entry: Slice) -> tuple[tuple[bool, float], ...]:
        own = _badness(entry, pool_rate)
        of_parents = [badness[part["column"], part["value"]] for part in entry.get("parts", ())]
        return (max(own, *of_parents), own) if of_parents else (own,)

    return sorted(pairs + singles, key=sort_key, reverse=True)


def _joined(texts: Iterable[str]) -> str:
    """Join texts with " & ". One that holds & or " is quoted, so that no two pairs get the same name."""
    return " & ".join(
        json.dumps(text, ensure_ascii=False) if "&" in text or '"' in text else text for text in texts
    )


class _Intervals:
    """The intervals that the random sample gives, if there is one. Each request is a pass over all rows."""

    def __init__(self, sample: Evidence | None, outcomes: Outcomes) -> None:
        self._sample = sample
        self._outcomes = outcomes

    @cached_property
    def _mistake_indicator(self) -> np.ndarray:
        return self._outcomes.mistake_indicator()

    def _are_possible(self, figures: SliceFigures) -> bool:
        """Return whether any of these slices has enough labels for an interval, and too few to be counted."""
        is_partly_labelled = (figures.labelled >= _FEWEST_DRAWS) & (figures.labelled < figures.rows)
        return self._sample is not None and bool(is_partly_labelled.any())

    def _by_code(self, codes: np.ndarray) -> Mapping[int, Bounds]:
        assert self._sample is not None
        return self._sample.intervals_by_group(self._mistake_indicator, codes, _FEWEST_DRAWS)

    def of_column(self, codes: np.ndarray, figures: SliceFigures) -> Mapping[int, Bounds]:
        """Return the bounds of a column's slices that have enough draws, by their codes."""
        return self._by_code(codes) if self._are_possible(figures) else {}

    def of_pairs(self, pairs: list[WeakPair]) -> Mapping[int, Bounds]:
        """Return the bounds of the pairs that have enough draws, by their indexes in the list."""
        bounds: dict[int, Bounds] = {}
        no_pair = len(pairs)  # the code of all other rows
        waiting = [index for index, pair in enumerate(pairs) if self._are_possible(pair.figures)]
        while waiting:
            # One pass serves any pairs that share no row. The others wait for the next.
            codes = np.full(len(self._outcomes), no_pair, np.int16)
            served = []
            for index in waiting:
                if (codes[pairs[index].rows] == no_pair).all():
                    codes[pairs[index].rows] = index
                    served.append(index)
            bounds |= {code: found for code, found in self._by_code(codes).items() if code in served}
            waiting = [index for index in waiting if index not in served]
        return bounds


class Slicer:
    """The ways in which a run's rows can be divided."""

    def __init__(self, rows: RunRows, signals: Signals | None = None) -> None:
        """`signals` are the method `consensus`'s evidence of a mistake in each row, if the run has it."""
        self._rows = rows
        self._signals = signals
        self._pair_parts: dict[tuple[str, str], list[SlicePart]] = {}  # by the column and value as listed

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
        """Return which rows are in a slice, or in a pair that `worst_first` has listed. Others have none."""
        if parts := self._pair_parts.get((column, value)):
            first, second = (self._single_mask(part["column"], part["value"]) for part in parts)
            return first & second
        return self._single_mask(column, value)

    def _single_mask(self, column: str, value: str) -> np.ndarray:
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
        if rows.task.has_regions or not (signals.has_more_than_outputs or has_second_opinion):
            return rows.predictions.confidence
        return sigmoid(-Learner(rows.task, signals).learn(labels).error_logits)

    def _single_entries(
        self, model: SliceModel, figures_by_column: list[SliceFigures], intervals: _Intervals
    ) -> Iterator[Slice]:
        n_searched = sum(int(np.count_nonzero(figures.rows)) for figures in figures_by_column)
        for (name, slices), figures in zip(self.groupings.items(), figures_by_column, strict=True):
            are_weak = model.are_weak(figures, n_searched).tolist()
            bounds = intervals.of_column(slices.codes, figures)
            for code in np.flatnonzero(figures.rows).tolist():
                yield _entry(name, slices.titles[code], figures, code, bounds.get(code), are_weak[code])

    def _pair_entries(self, pairs: list[WeakPair], intervals: _Intervals) -> Iterator[Slice]:
        names = list(self.groupings)
        bounds = intervals.of_pairs(pairs)
        for index, pair in enumerate(pairs):
            parts: list[SlicePart] = [
                {"column": names[column], "value": self.groupings[names[column]].titles[code]}
                for column, code in pair.parents
            ]
            column = _joined(part["column"] for part in parts)
            value = _joined(part["value"] for part in parts)
            entry = _entry(column, value, pair.figures, 0, bounds.get(index), is_weak=True)
            entry["parts"] = self._pair_parts[column, value] = parts
            yield entry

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
        columns = [Column(slices.codes, len(slices.titles)) for slices in self.groupings.values()]
        figures = [model.figures(column.codes, column.n_slices) for column in columns]
        pairs = weak_pairs(model, columns, figures, outcomes.is_labelled, outcomes.is_mistake)

        intervals = _Intervals(sample, outcomes)
        entries = _worst_first(
            singles=list(self._single_entries(model, figures, intervals)),
            pairs=list(self._pair_entries(pairs, intervals)),
            pool_rate=model.expected_mistakes / model.n_rows,
        )
        return entries[:MOST_SLICES]
