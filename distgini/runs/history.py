"""A few figures for every night of a workspace. Each night stores them all, so they outlast --keep.

A *night* is one run of `distgini nightly`, and the *workspace* is the folder that holds the last --keep.
"""

from pathlib import Path
from typing import NotRequired, TypedDict, cast

from distgini.runs.class_summary import Rates
from distgini.runs.run import Run
from distgini.runs.summary import counted_accuracy
from distgini.storage.folder import FORMAT_VERSION, json_bytes

NAME = "history.json"


class Night(TypedDict):
    night: str
    created: str
    rows: int
    rows_added: int | None
    rows_labelled: int
    mistakes_labelled: int | None
    confidence_mean: float | None
    accuracy: float | None
    accuracy_interval: list[float] | None
    recent_accuracy: NotRequired[float | None]  # of the last --window batches
    recent_interval: NotRequired[list[float] | None]
    rates: NotRequired[Rates]  # the precision and recall of boxes or spans
    recent_rates: NotRequired[Rates]
    drift_alarm: bool
    drift_ratio: float | None  # the largest distance as a multiple of its limit
    model_changed: bool


def _only_rates(estimate: Rates) -> Rates:
    return cast(Rates, {name: value for name, value in estimate.items() if name in Rates.__annotations__})


def _figures(run: Run) -> Night:
    summary, changes = run.summary, run.summary.get("changes")
    drift = changes.get("drift") if changes else None
    estimate = run.estimate
    accuracy, interval = None, None
    recent, model = summary.get("recent"), changes.get("model") if changes else None
    if (counted := counted_accuracy(summary)) is not None:
        accuracy = counted
    elif estimate and estimate["accuracy"] is not None:
        accuracy, interval = estimate["accuracy"], estimate["accuracy_interval"]
    signals = drift.get("signals", {}) if drift else {}
    drift_ratios = [figure["distance"] / figure["limit"] for figure in signals.values()]
    night: Night = {
        "night": run.location.name,
        "created": summary["created"],
        "rows": summary["rows"],
        "rows_added": changes["rows_added"] if changes else None,
        "rows_labelled": summary["rows_labelled"],
        "mistakes_labelled": summary.get("mistakes_labelled"),
        "confidence_mean": summary.get("confidence_mean"),
        "accuracy": accuracy,
        "accuracy_interval": interval,
        "recent_accuracy": recent["accuracy"] if recent else None,
        "recent_interval": recent["accuracy_interval"] if recent else None,
        "drift_alarm": bool(drift and drift["alarm"]),
        "drift_ratio": max(drift_ratios, default=None),
        "model_changed": bool(model and model.get("is_new", True)),
    }
    if regions := summary.get("regions"):
        night["rates"] = _only_rates(regions)
        if regions["recent"]:
            night["recent_rates"] = _only_rates(regions["recent"])
    return night


def read(night: Run) -> list[Night]:
    """Return the history up to a night. If it stored none, the nights that are left give it."""
    if not night.is_night:
        return []
    stored = night.folder.read(NAME)
    return stored["nights"] if stored else [_figures(run) for run in Run.all_in(night.home)]


def extend(stage: Path, last: Run | None, tonight: Run) -> list[Night]:
    """Write the history up to tonight into `stage`, the folder of unfinished results, and return it."""
    nights = [*(read(last) if last else []), _figures(tonight)]
    (stage / NAME).write_bytes(json_bytes({"format_version": FORMAT_VERSION, "nights": nights}))
    return nights
