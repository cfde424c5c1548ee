"""Testing new rows against a reference: what moved, in which slice, and which rows show it best.

The *signals* that may move are the confidence, the predicted classes and the features. A *slice* is the rows
that share one value of a metadata column. The *whole night* is all new rows of a run of `distgini nightly`.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distgini.algorithms import drift
from distgini.algorithms.drift import Shift
from distgini.data.metadata.table import Metadata
from distgini.findings.drift_sample import DriftSample
from distgini.runs.drift_summary import DriftFigure, DriftSlice

_FEWEST_FOR_FEATURES = 40  # rows on each side
_FEWEST_IN_SLICE = 20
_SLICES_NAMED = 5


@dataclass(frozen=True)
class DriftResult:
    figures: dict[str, DriftFigure]  # by what was compared
    slices: list[DriftSlice]  # those whose confidence moved, the clearest first
    alarm: bool
    typical_first: np.ndarray  # indexes of the new rows that show the change


@dataclass(frozen=True)
class _MovedSlice:
    """A slice whose confidence has moved."""

    entry: DriftSlice  # for the summary
    rows: np.ndarray  # indexes of its new rows
    is_in_reference: bool  # if not, as for a new camera, it was compared with all of the reference


def _figure(shift: Shift) -> DriftFigure:
    return {"distance": round(shift.distance, 4), "limit": round(shift.limit, 4), "alarm": shift.is_drift}


def _compare_confidence(reference: DriftSample, new: DriftSample) -> tuple[DriftFigure, np.ndarray]:
    """Compare the confidence. Also score each new row by how far it lies in the direction of the move."""
    figure = _figure(drift.value_shift(reference.confidence, new.confidence, drift.CONFIDENCE_SIZE))
    figure["before"] = float(reference.confidence.mean())
    figure["now"] = float(new.confidence.mean())
    return figure, new.confidence * np.sign(figure["now"] - figure["before"])


def _compare_classes(reference: DriftSample, new: DriftSample) -> tuple[DriftFigure, np.ndarray]:
    """Compare the predicted classes. Also score each new row by how much its class's share has grown."""
    encoded = pa.array(np.r_[reference.group_names, new.group_names], pa.string()).dictionary_encode()
    old_codes, new_codes = np.split(encoded.indices.to_numpy(), [len(reference)])
    counts_before = np.bincount(old_codes, minlength=len(encoded.dictionary))
    counts_now = np.bincount(new_codes, minlength=len(encoded.dictionary))
    shares_before, shares_now = counts_before / len(reference), counts_now / len(new)
    growth = shares_now - shares_before
    grew_most = int(growth.argmax())

    figure = _figure(drift.class_shift(counts_before, counts_now))
    figure["grew_most"] = encoded.dictionary[grew_most].as_py()
    figure["before"] = float(shares_before[grew_most])
    figure["now"] = float(shares_now[grew_most])
    return figure, growth[new_codes]


def _moved_slices(reference: DriftSample, new: DriftSample, metadata: Metadata) -> list[_MovedSlice]:
    """Return the slices whose confidence has moved, the furthest first.

    `metadata` covers the reference's rows and then the new ones.
    """
    candidates = []
    for column, slices in metadata.groupings.items():
        old_codes, new_codes = np.split(slices.codes, [len(reference)])
        for code in np.flatnonzero(np.bincount(new_codes) >= _FEWEST_IN_SLICE).tolist():
            old_rows, new_rows = np.flatnonzero(old_codes == code), np.flatnonzero(new_codes == code)
            candidates.append((column, slices.titles[code], old_rows, new_rows))
    moved = []
    for column, value, old_rows, new_rows in candidates:
        is_in_reference = len(old_rows) >= _FEWEST_IN_SLICE
        before = reference.confidence[old_rows] if is_in_reference else reference.confidence
        now = new.confidence[new_rows]
        shift = drift.value_shift(before, now, drift.SLICE_SIZE, len(candidates))
        if shift.is_drift:
            entry: DriftSlice = {
                "column": column,
                "value": value,
                "rows": len(new_rows),
                "distance": round(shift.distance, 4),
                "confidence_before": float(before.mean()),
                "confidence_now": float(now.mean()),
            }
            moved.append(_MovedSlice(entry, new_rows, is_in_reference))
    return sorted(moved, key=lambda moved_slice: -moved_slice.entry["distance"])


def _stands_out(moved: _MovedSlice, new: DriftSample) -> bool:
    """Return whether a slice differs from the other new rows, and is not just part of a general move."""
    others = np.delete(new.confidence, moved.rows)
    if len(others) < _FEWEST_IN_SLICE:
        return False
    return drift.value_shift(others, new.confidence[moved.rows], moved.entry["distance"] / 4).is_drift


def compare(reference: DriftSample, new: DriftSample) -> DriftResult:
    """Compare two samples that each have a row or more.

    The alarm goes off if any signal has moved over the whole night, or the confidence in a slice that the
    reference has too. The rows that show it best are chosen by the most telling signal that has moved.
    """
    confidence, typicality = _compare_confidence(reference, new)
    classes, class_growth = _compare_classes(reference, new)
    figures = {"confidence": confidence, "classes": classes}
    if classes["alarm"] and not confidence["alarm"]:
        typicality = class_growth

    both = reference.followed_by(new)
    if both.features is not None and min(len(reference), len(new)) >= _FEWEST_FOR_FEATURES:
        assert reference.features is not None and new.features is not None
        shift, feature_scores = drift.feature_shift(reference.features, new.features)
        figures["features"] = _figure(shift)
        if shift.is_drift:
            typicality = feature_scores

    moved = _moved_slices(reference, new, both.metadata)
    has_whole_night_moved = any(figure["alarm"] for figure in figures.values())
    # A general move shows in every slice, so only those that differ from the other new rows are named.
    if has_whole_night_moved:
        moved = [moved_slice for moved_slice in moved[: 4 * _SLICES_NAMED] if _stands_out(moved_slice, new)]
    elif not any(moved_slice.is_in_reference for moved_slice in moved):
        return DriftResult(figures, slices=[], alarm=False, typical_first=np.empty(0, int))

    rows = moved[0].rows if moved else np.arange(len(new))
    return DriftResult(
        figures,
        slices=[moved_slice.entry for moved_slice in moved[:_SLICES_NAMED]],
        alarm=True,
        typical_first=rows[np.argsort(-typicality[rows], kind="stable")],
    )
