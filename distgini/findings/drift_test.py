"""Testing new rows against a reference: what moved, in which slice, and which rows show it best."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distgini.algorithms import drift
from distgini.algorithms.drift import Shift
from distgini.data.metadata.table import Metadata
from distgini.findings.drift_sample import DriftSample
from distgini.runs.summary import DriftFigure, DriftSlice

_FEWEST_FOR_FEATURES = 40  # rows on each side
_FEWEST_IN_SLICE = 20
_SLICES_NAMED = 5


@dataclass(frozen=True)
class DriftResult:
    figures: dict[str, DriftFigure]  # by what was compared
    slices: list[DriftSlice]  # those whose confidence moved, the clearest first
    alarm: bool
    typical_first: np.ndarray  # indexes of the new rows that show the change


def _figure(shift: Shift) -> DriftFigure:
    return {"distance": round(shift.distance, 4), "limit": round(shift.limit, 4), "alarm": shift.is_drift}


def _compare_classes(reference: DriftSample, new: DriftSample) -> tuple[DriftFigure, np.ndarray]:
    """Compare the predicted classes. Also return by how much each new row's class has grown."""
    encoded = pa.array(np.r_[reference.predicted, new.predicted], pa.string()).dictionary_encode()
    old_codes, new_codes = np.split(encoded.indices.to_numpy(), [len(reference)])
    before, now = (np.bincount(codes, minlength=len(encoded.dictionary)) for codes in (old_codes, new_codes))
    growth = now / len(new) - before / len(reference)
    most = int(growth.argmax())
    figure = _figure(drift.class_shift(before, now))
    figure["grew_most"] = encoded.dictionary[most].as_py()
    figure["before"], figure["now"] = float(before[most] / len(reference)), float(now[most] / len(new))
    return figure, growth[new_codes]


def _moved_slices(
    reference: DriftSample, new: DriftSample, metadata: Metadata
) -> list[tuple[DriftSlice, np.ndarray, bool]]:
    """Return each slice whose confidence moved, its new rows, and whether the reference has that slice.

    A slice that the reference lacks, such as a new camera, is compared with all of the reference.
    `metadata` covers the reference's rows and then the new ones.
    """
    candidates = []
    for column, slices in metadata.groupings.items():
        old_codes, new_codes = np.split(slices.codes, [len(reference)])
        for code in np.flatnonzero(np.bincount(new_codes) >= _FEWEST_IN_SLICE).tolist():
            candidates.append(
                (column, slices.titles[code], old_codes == code, np.flatnonzero(new_codes == code))
            )
    moved = []
    for column, value, in_reference, rows in candidates:
        is_known = bool(in_reference.sum() >= _FEWEST_IN_SLICE)
        before = reference.confidence[in_reference] if is_known else reference.confidence
        shift = drift.value_shift(before, new.confidence[rows], drift.SLICE_SIZE, len(candidates))
        if shift.is_drift:
            entry: DriftSlice = {
                "column": column,
                "value": value,
                "rows": len(rows),
                "distance": round(shift.distance, 4),
                "confidence_before": float(before.mean()),
                "confidence_now": float(new.confidence[rows].mean()),
            }
            moved.append((entry, rows, is_known))
    return sorted(moved, key=lambda moved_slice: -moved_slice[0]["distance"])


def _stands_out(entry: DriftSlice, rows: np.ndarray, new: DriftSample) -> bool:
    """Return whether a slice differs from the other new rows, and is not just part of a general move."""
    others = np.delete(new.confidence, rows)
    if len(others) < _FEWEST_IN_SLICE:
        return False
    return drift.value_shift(others, new.confidence[rows], entry["distance"] / 4).is_drift


def compare(reference: DriftSample, new: DriftSample) -> DriftResult:
    """Compare two samples that each have a row or more."""
    confidence = _figure(drift.value_shift(reference.confidence, new.confidence, drift.CONFIDENCE_SIZE))
    confidence["before"], confidence["now"] = float(reference.confidence.mean()), float(new.confidence.mean())
    classes, class_growth = _compare_classes(reference, new)
    figures = {"confidence": confidence, "classes": classes}
    scores = new.confidence * np.sign(confidence["now"] - confidence["before"])
    if classes["alarm"] and not confidence["alarm"]:
        scores = class_growth
    both = reference.followed_by(new)
    if both.features is not None and min(len(reference), len(new)) >= _FEWEST_FOR_FEATURES:
        assert reference.features is not None and new.features is not None
        shift, feature_scores = drift.feature_shift(reference.features, new.features)
        figures["features"] = _figure(shift)
        scores = feature_scores if shift.is_drift else scores
    moved = _moved_slices(reference, new, both.metadata)
    has_whole_night_moved = any(figure["alarm"] for figure in figures.values())
    if not (has_whole_night_moved or any(is_known for *_, is_known in moved)):
        return DriftResult(figures, [], False, np.empty(0, int))
    if has_whole_night_moved:
        candidates = moved[: 4 * _SLICES_NAMED]
        moved = [
            (entry, rows, is_known) for entry, rows, is_known in candidates if _stands_out(entry, rows, new)
        ]
    rows = moved[0][1] if moved else np.arange(len(new))
    slices = [entry for entry, *_ in moved[:_SLICES_NAMED]]
    return DriftResult(figures, slices, True, rows[np.argsort(-scores[rows], kind="stable")])
