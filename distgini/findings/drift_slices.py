"""Finding the slices of a night's new rows that have drifted.

A *slice* is the rows that share one value of a metadata column. A *known* value is compared with its own rows
in the reference. A *new* value, such as a camera that was added, has next to none there. It is compared with
all of the reference, and counts as drift only if it has brought a new kind of rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distgini.algorithms import drift
from distgini.algorithms.drift import Shift
from distgini.data.metadata.grouping import Grouping
from distgini.findings.drift_sample import DriftSample
from distgini.runs.drift_summary import DriftSlice

_FEWEST_ROWS = 20
_NEW_VALUE_GROWTH = 4  # a value with few rows in the reference is new if its share has grown so many times
_USUAL_TURNOVER = 0.1  # new values are usual in a column if this share of the other new rows has one too


@dataclass(frozen=True)
class MovedSlice:
    entry: DriftSlice  # for the summary
    rows: np.ndarray  # indexes of its new rows
    raises_alarm: bool  # if not, it only helps to say where another alarm is clearest


@dataclass(frozen=True)
class _Trait:
    """Something in which slices may differ. `values` covers the reference's rows and then the new ones."""

    values: np.ndarray
    is_class: bool  # the values number the predicted classes, and have no order

    def shift(self, rows: np.ndarray, other_rows: np.ndarray, least_size: float, n_searched: int) -> Shift:
        compare = drift.share_shift if self.is_class else drift.value_shift
        return compare(self.values[rows], self.values[other_rows], least_size, n_searched)

    def typical_of(self, rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
        """Return the mask of all rows whose values are most typical of `rows`, as against `other_rows`."""
        values, other_values = self.values[rows], self.values[other_rows]
        if self.is_class:
            return np.asarray(self.values == drift.code_that_grew_most(other_values, values))
        threshold, lies_below = drift.dividing_value(other_values, values)
        return np.asarray(self.values <= threshold if lies_below else self.values > threshold)


class _Column:
    """The slices of one column. All indexes count the reference's rows and then the new ones."""

    def __init__(self, name: str, slices: Grouping, n_reference: int) -> None:
        self.name, self.titles, self.codes = name, slices.titles, slices.codes
        self.reference = np.arange(n_reference)
        self.new = np.arange(n_reference, len(slices.codes))
        self.counts_before = np.bincount(self.codes[self.reference], minlength=len(self.titles))
        self.counts_now = np.bincount(self.codes[self.new], minlength=len(self.titles))

    def rows_before(self, code: int) -> np.ndarray:
        return np.flatnonzero(self.codes[: len(self.reference)] == code)

    def rows_now(self, code: int) -> np.ndarray:
        return self.new[self.codes[len(self.reference) :] == code]

    @cached_property
    def is_new_value(self) -> np.ndarray:
        shares_before, shares_now = self.counts_before / len(self.reference), self.counts_now / len(self.new)
        return (self.counts_before < _FEWEST_ROWS) & (shares_now > _NEW_VALUE_GROWTH * shares_before)

    def has_arrived(self, code: int, n_searched: int) -> bool:
        """Return whether a value is new, and not just so rare that a small reference may have missed it."""
        if not self.is_new_value[code]:
            return False
        before, now = np.split(self.codes == code, [len(self.reference)])
        return drift.has_share_risen(before, now, n_searched)

    def has_turnover(self, code: int) -> bool:
        """Return whether other new rows than this value's often have a new value too, as with file names."""
        n_others = len(self.new) - self.counts_now[code]
        n_with_new_values = self.counts_now[self.is_new_value].sum() - self.counts_now[code]
        return bool(n_with_new_values >= _USUAL_TURNOVER * n_others)


def _resembles_a_known_value(column: _Column, rows: np.ndarray, trait: _Trait) -> bool:
    """Return whether rows are like those of a known value that is itself unlike most of the reference."""
    for code in np.flatnonzero(column.counts_before >= _FEWEST_ROWS).tolist():
        known = column.rows_before(code)
        if trait.shift(known, rows, drift.CONFIDENCE_SIZE, 1).is_drift:
            continue
        if trait.shift(column.reference, known, drift.CONFIDENCE_SIZE, 1).is_drift:
            return True
    return False


def _adds_to_the_night(column: _Column, rows: np.ndarray, trait: _Trait, n_searched: int) -> bool:
    """Return whether the night has more rows like these than the reference has, by about their number.

    It has not if usual rows have only got new names, as when each night brings one file for each camera.
    """
    is_typical = trait.typical_of(rows, column.reference)
    before, now = is_typical[column.reference], is_typical[column.new]
    # If the other rows are as usual, the slice raises the night's share of such rows by this much.
    expected_rise = len(rows) / len(now) * (is_typical[rows].mean() - before.mean())
    if not expected_rise / 2 < now.mean() - before.mean() < 2 * expected_rise:
        return False
    return drift.has_share_risen(before, now, n_searched)


def _brings_new_rows(column: _Column, code: int, trait: _Trait, n_searched: int) -> bool:
    """Return whether a new value, whose rows are unlike the reference as a whole, is a drift."""
    rows = column.rows_now(code)
    if column.has_turnover(code) and not _adds_to_the_night(column, rows, trait, n_searched):
        return False
    return not _resembles_a_known_value(column, rows, trait)


class _Search:
    """Compares every slice that has enough new rows, allowing for how many those are."""

    def __init__(self, reference: DriftSample, both: DriftSample) -> None:
        self._n_reference = len(reference)
        # If the reference lacks a column, its values may be old ones. But a pool of one file has no column
        # for it, and the files and folders of later rows are new.
        self._may_have_new_values = {*reference.metadata.columns, *both.metadata.origins}
        self._confidence = _Trait(both.confidence, is_class=False)
        self._class_names, class_codes = both.encoded_groups()
        self._traits = [self._confidence, _Trait(class_codes, is_class=True)]
        columns = [_Column(name, slices, len(reference)) for name, slices in both.metadata.groupings.items()]
        self._candidates = [
            (column, code)
            for column in columns
            for code in np.flatnonzero(column.counts_now >= _FEWEST_ROWS).tolist()
        ]

    def _shift(self, trait: _Trait, before: np.ndarray, now: np.ndarray) -> Shift:
        return trait.shift(before, now, drift.SLICE_SIZE, len(self._candidates))

    def _entry(self, column: _Column, code: int, before: np.ndarray, shift: Shift) -> DriftSlice:
        now = column.rows_now(code)
        return {
            "column": column.name,
            "value": column.titles[code],
            "rows": len(now),
            "distance": round(shift.distance, 4),
            "confidence_before": float(self._confidence.values[before].mean()),
            "confidence_now": float(self._confidence.values[now].mean()),
        }

    def _new_value(self, column: _Column, code: int) -> DriftSlice | None:
        """Describe a new value if it is a drift."""
        before, now = column.reference, column.rows_now(code)
        n_searched = len(self._candidates) * len(self._traits)
        for trait in self._traits:
            shift = self._shift(trait, before, now)
            if not (shift.is_drift and _brings_new_rows(column, code, trait, n_searched)):
                continue
            entry = self._entry(column, code, before, shift)
            entry["is_new"] = True
            if trait.is_class:
                grew_most = drift.code_that_grew_most(trait.values[before], trait.values[now])
                entry["grew_most"] = self._class_names[grew_most]
                entry["share_before"] = float(np.mean(trait.values[before] == grew_most))
                entry["share_now"] = float(np.mean(trait.values[now] == grew_most))
            return entry
        return None

    def moved(self) -> Iterator[MovedSlice]:
        n_searched = len(self._candidates)
        for column, code in self._candidates:
            now = column.rows_now(code)
            among_new = now - self._n_reference
            is_new = column.name in self._may_have_new_values and column.has_arrived(code, n_searched)
            entry = self._new_value(column, code) if is_new else None
            if entry:
                yield MovedSlice(entry, among_new, raises_alarm=True)
                continue
            is_known = bool(column.counts_before[code] >= _FEWEST_ROWS)
            before = column.rows_before(code) if is_known else column.reference
            shift = self._shift(self._confidence, before, now)
            if shift.is_drift:
                yield MovedSlice(self._entry(column, code, before, shift), among_new, raises_alarm=is_known)


def moved_slices(reference: DriftSample, both: DriftSample) -> list[MovedSlice]:
    """Return the slices that have moved, the furthest first. `both` is the reference, then the new rows."""
    return sorted(_Search(reference, both).moved(), key=lambda moved: -moved.entry["distance"])


def stands_out(moved: MovedSlice, new: DriftSample) -> bool:
    """Return whether a slice differs from the other new rows, and is not just part of a general move."""
    if len(new) - len(moved.rows) < _FEWEST_ROWS:
        return False
    is_by_class = "grew_most" in moved.entry
    trait = _Trait(new.encoded_groups()[1] if is_by_class else new.confidence, is_by_class)
    others = np.delete(np.arange(len(new)), moved.rows)
    return trait.shift(others, moved.rows, moved.entry["distance"] / 4, 1).is_drift
