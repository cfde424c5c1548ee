"""Testing new rows against a reference: what moved, in which slice, and which rows show it best.

The *signals* that may move are the confidence, the predicted classes, the features and the *instability*,
which is how much confidence an image loses when it is shifted or blurred. For a detector or a tagger, so may
the number of *regions*, which are its boxes or spans. A *slice* is the rows that share
one value of a metadata column. The *whole night* is all new rows of a run of `distgini nightly`.
"""

from dataclasses import dataclass

import numpy as np

from distgini.algorithms import drift
from distgini.algorithms.drift import Shift
from distgini.findings import drift_classes, drift_slices
from distgini.findings.drift_sample import DriftSample
from distgini.runs.drift_summary import DriftClass, DriftFigure, DriftSlice

_FEWEST_FOR_FEATURES = 40  # rows on each side, as for the instability
_COMMON_CLASS = 0.05  # boxes or spans a row. `drift_classes` tests the rarer ones
_MOST_NAMED = 5  # slices, and classes
# If several signals have moved, the first of these chooses the rows that show the drift.
_MOST_TELLING_FIRST = ("features", "instability", "regions", "confidence", "classes")


@dataclass(frozen=True)
class DriftResult:
    figures: dict[str, DriftFigure]  # by what was compared
    slices: list[DriftSlice]  # those that moved, the clearest first
    classes: list[DriftClass]  # those that vanished or multiplied, the clearest first
    alarm: bool
    typical_first: np.ndarray  # indexes of the new rows that show the change


@dataclass(frozen=True)
class _Compared:
    """One signal over the whole night."""

    figure: DriftFigure
    typicality: np.ndarray  # for each new row, how far it lies in the direction of the move


class _ClassCounts:
    """How often each class is predicted in the reference and in the new rows."""

    def __init__(self, both: DriftSample, n_reference: int) -> None:
        self.names, codes = both.encoded_groups()
        self.new_codes = codes[n_reference:]
        self.before = np.bincount(codes[:n_reference], minlength=len(self.names))
        self.now = np.bincount(self.new_codes, minlength=len(self.names))
        self.shares_before, self.shares_now = self.before / n_reference, self.now / len(self.new_codes)


def _figure(shift: Shift) -> DriftFigure:
    return {"distance": round(shift.distance, 4), "limit": round(shift.limit, 4), "alarm": shift.is_drift}


def _compare_confidence(reference: DriftSample, new: DriftSample) -> _Compared:
    figure = _figure(drift.value_shift(reference.confidence, new.confidence, drift.CONFIDENCE_SIZE))
    figure["before"] = float(reference.confidence.mean())
    figure["now"] = float(new.confidence.mean())
    return _Compared(figure, new.confidence * np.sign(figure["now"] - figure["before"]))


def _compare_classes(counts: _ClassCounts) -> _Compared:
    growth = counts.shares_now - counts.shares_before
    grew_most = int(growth.argmax())
    figure = _figure(drift.class_shift(counts.before, counts.now))
    figure["grew_most"] = counts.names[grew_most]
    figure["before"] = float(counts.shares_before[grew_most])
    figure["now"] = float(counts.shares_now[grew_most])
    return _Compared(figure, growth[counts.new_codes])


def _compare_regions(both: DriftSample, n_reference: int) -> _Compared | None:
    """Compare the numbers of boxes or spans in a row: of all, and of each class that is common enough.

    In a crowded pool every row has every class, so only these numbers show a move among the classes.
    """
    if not both.has_regions:
        return None
    names, codes, rows = both.classes_by_row()
    common = np.flatnonzero(np.bincount(codes, minlength=len(names)) > _COMMON_CLASS * len(both)).tolist()
    compared = []
    for code in [None, *common]:
        counts = np.bincount(rows if code is None else rows[codes == code], minlength=len(both))
        before, now = counts[:n_reference], counts[n_reference:]
        figure = _figure(drift.value_shift(before, now, drift.CLASS_SIZE, n_searched=1 + len(common)))
        figure["before"], figure["now"] = float(before.mean()), float(now.mean())
        if code is not None:
            figure["of_class"] = names[code]
        compared.append(_Compared(figure, now * np.sign(figure["now"] - figure["before"])))
    return max(compared, key=lambda one: one.figure["distance"])


def _compare_features(reference: DriftSample, new: DriftSample) -> _Compared | None:
    """Compare the features, if enough rows on both sides have the same kind."""
    if reference.features is None or new.features is None:
        return None
    if reference.features.shape[1] != new.features.shape[1]:
        return None
    if min(len(reference), len(new)) < _FEWEST_FOR_FEATURES:
        return None
    shift, scores = drift.feature_shift(reference.features, new.features)
    return _Compared(_figure(shift), scores)


def _compare_instability(reference: DriftSample, new: DriftSample) -> _Compared | None:
    """Compare the shares of unstable rows, if enough rows on both sides have views."""
    if reference.instability is None or new.instability is None:
        return None
    before, now = (values[~np.isnan(values)] for values in (reference.instability, new.instability))
    if min(len(before), len(now)) < _FEWEST_FOR_FEATURES:
        return None
    shift, threshold = drift.tail_shift(before, now)
    figure = _figure(shift)
    figure["before"] = float(np.mean(before > threshold))
    figure["now"] = float(np.mean(now > threshold))
    return _Compared(figure, np.nan_to_num(new.instability, nan=-np.inf))


def _changed_classes(counts: _ClassCounts) -> list[DriftClass]:
    return [
        {
            "name": counts.names[code],
            "rows": int(counts.now[code]),
            "share_before": float(counts.shares_before[code]),
            "share_now": float(counts.shares_now[code]),
        }
        for code in drift.changed_classes(counts.before, counts.now)[:_MOST_NAMED].tolist()
    ]


def _typicality(signals: dict[str, _Compared], classes: list[DriftClass], new: DriftSample) -> np.ndarray:
    """Score each new row by how well it shows the drift. Without a better guide, the least sure rows do."""
    for name in _MOST_TELLING_FIRST:
        if name in signals and signals[name].figure["alarm"]:
            return signals[name].typicality
    if classes:
        return -new.confidence
    return signals["confidence"].typicality


def _moved_shares(
    figure: DriftFigure, classes: list[DriftClass], clearest: DriftSlice | None
) -> dict[str, float]:
    """Return how far the share has moved of each class that the alarm names, the furthest first.

    A class that has shrunk counts only if none has grown as much, since else it has just made room.
    """
    if clearest and "grew_most" in clearest:
        return {clearest["grew_most"]: clearest["share_now"] - clearest["share_before"]}
    changes = {entry["name"]: entry["share_now"] - entry["share_before"] for entry in classes}
    if figure["alarm"]:
        changes[figure["grew_most"]] = figure["now"] - figure["before"]
    largest_growth = max([0, *changes.values()])
    moves = {name: abs(move) for name, move in changes.items() if move > 0 or -move > largest_growth + 1e-9}
    return dict(sorted(moves.items(), key=lambda entry: -entry[1]))


def _moved_classes_first(rows: np.ndarray, new: DriftSample, moves: dict[str, float]) -> np.ndarray:
    """Bring to the front the first rows of each class whose share has moved, as many as it has moved by.

    Another signal may have moved with the classes, and the rows most typical of that can be of any class.
    """
    places = np.full(len(rows), len(moves))
    for place, (name, move) in enumerate(moves.items()):
        of_class = np.flatnonzero(new.is_predicted_as(name)[rows])
        places[of_class[: round(move * len(rows))]] = place
    return rows[np.argsort(places, kind="stable")]


def compare(reference: DriftSample, new: DriftSample) -> DriftResult:
    """Compare two samples that each have a row or more.

    The alarm goes off if a signal has moved over the whole night, if a class has vanished or multiplied, or
    if a slice has drifted.
    """
    both = reference.followed_by(new)
    counts = _ClassCounts(both, len(reference))
    compared = {
        "confidence": _compare_confidence(reference, new),
        "classes": _compare_classes(counts),
        "regions": _compare_regions(both, len(reference)),
        "features": _compare_features(reference, new),
        "instability": _compare_instability(reference, new),
    }
    signals = {name: signal for name, signal in compared.items() if signal}
    figures = {name: signal.figure for name, signal in signals.items()}
    if both.class_lists is None:
        classes = _changed_classes(counts)
    else:
        classes = drift_classes.moved_classes(both, len(reference))[:_MOST_NAMED]

    moved = drift_slices.moved_slices(reference, both)
    if any(figure["alarm"] for figure in figures.values()):
        # A general move shows in every slice, so only those that differ from the other new rows are named.
        moved = [one for one in moved[: 4 * _MOST_NAMED] if drift_slices.stands_out(one, new)]
    else:
        moved = [one for one in moved if one.raises_alarm]
        if not (moved or classes):
            return DriftResult(figures, slices=[], classes=[], alarm=False, typical_first=np.empty(0, int))

    rows = moved[0].rows if moved else np.arange(len(new))
    typical_first = rows[np.argsort(-_typicality(signals, classes, new)[rows], kind="stable")]
    moves = _moved_shares(figures["classes"], classes, moved[0].entry if moved else None)
    return DriftResult(
        figures,
        slices=[one.entry for one in moved[:_MOST_NAMED]],
        classes=classes,
        alarm=True,
        typical_first=_moved_classes_first(typical_first, new, moves),
    )
