"""A night's figures in Prometheus's text format, for node_exporter's textfile collector."""

import time
from collections.abc import Iterator
from typing import Any

from distgini.core.errors import InputError
from distgini.runs.summary import Summary
from distgini.storage.location import Location

_FIRST_LINE = "# HELP distgini_"
_FIGURES = {
    "rows": "Rows in the pool.",
    "rows_inferred": "Rows on which the model ran.",
    "rows_reused": "Rows whose shards were there already.",
    "rows_labelled": "Rows that have left the ranking with a label.",
    "rows_unreadable": "Images that could not be decoded.",
    "misclassified": "Rows whose truth differs from the prediction.",
    "rows_added": "Rows added since the run before.",
    "rows_removed": "Rows removed since the run before.",
    "queue_newcomers": "Rows of the queue that were not in the one before.",
    "score_mean_shift": "Change in the first method's mean score.",
    "score_median_shift": "Change in the first method's median score.",
    "class_shift": "Total variation distance between the predicted classes and those before.",
}
Sample = tuple[dict[str, str], float | None]


def target(path: str | None) -> Location | None:
    """Return where to write the metrics. A file that distgini did not write is refused."""
    if path is None:
        return None
    location = Location.parse(path)
    if location.suffix != ".prom":
        raise InputError(f"--prometheus is {location}, but node_exporter reads only files that end in .prom.")
    if location.is_folder() or (
        location.exists() and not _FIRST_LINE.encode().startswith(location.read(len(_FIRST_LINE)))
    ):
        raise InputError(f"--prometheus {location} exists and is not distgini's, so it will not be replaced.")
    return location


def _news_metrics(summary: Summary) -> Iterator[tuple[str, str, list[Sample]]]:
    changes = summary.get("changes")
    drift, model = (changes["drift"], changes["model"]) if changes else (None, None)
    is_alarm = bool(drift and (drift["alarm"] or drift["earlier_alarm_stands"]))
    signals = drift.get("signals", {}) if drift else {}
    yield (
        "drift_alarm",
        "1 from a night that drifted until a healthy or an accepted one.",
        [({}, int(is_alarm))],
    )
    distances: list[Sample] = [({"signal": name}, figure["distance"]) for name, figure in signals.items()]
    limits: list[Sample] = [({"signal": name}, figure["limit"]) for name, figure in signals.items()]
    yield "drift_distance", "How far the new rows are from the reference.", distances
    yield "drift_limit", "The distance past which the alarm is raised.", limits
    yield "model_changed", "1 if the model differs from the night before's.", [({}, int(bool(model)))]
    if model:
        yield (
            "predictions_changed",
            "Rows that the new model predicts differently.",
            [({}, model["predictions_changed"])],
        )
        yield "rows_fixed", "Labelled rows that only the new model gets right.", [({}, model["fixed"])]
        yield "rows_broken", "Labelled rows that only the old model got right.", [({}, model["broken"])]
    yield (
        "weak_slices",
        "Slices that are weak beyond chance.",
        [({}, sum(entry["weak"] for entry in summary["slices"]))],
    )


def _metrics(summary: Summary, seconds: float) -> Iterator[tuple[str, str, list[Sample]]]:
    figures: dict[str, Any] = {**summary, **(summary.get("changes") or {})}
    yield "last_success_timestamp_seconds", "When the last complete run ended.", [({}, time.time())]
    yield "run_seconds", "How long it took.", [({}, seconds)]
    for name, description in _FIGURES.items():
        yield name, description, [({}, figures.get(name))]
    classes = zip(summary["classes"], summary["predicted"], strict=True)
    yield (
        "predicted_share",
        "Share of the rows predicted as a class.",
        [({"class": c}, n / summary["rows"]) for c, n in classes],
    )
    for name, description in (
        ("score_mean", "A method's mean score."),
        ("apfd_normalized", "A method's rescaled APFD."),
    ):
        yield (
            name,
            description,
            [
                ({"method": method}, method_figures[name])
                for method, method_figures in figures["methods"].items()
            ],
        )
    yield from _news_metrics(summary)
    estimate = figures["estimate"] or {}
    for end, bound in zip(("low", "high"), estimate.get("accuracy_interval", ()), strict=False):
        yield f"estimated_accuracy_{end}", f"The {end} end of its 95% interval.", [({}, bound)]
    yield (
        "estimated_accuracy",
        "The model's accuracy, from the random sample.",
        [({}, estimate.get("accuracy"))],
    )


def _quoted(value: str) -> str:
    return '"' + value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"") + '"'


def render(summary: Summary, workspace: Location, seconds: float) -> str:
    lines = []
    for name, description, samples in _metrics(summary, seconds):
        lines += [f"# HELP distgini_{name} {description}", f"# TYPE distgini_{name} gauge"]
        for labels, value in samples:
            pairs = ",".join(
                f"{key}={_quoted(text)}" for key, text in ({"workspace": workspace.uri} | labels).items()
            )
            if value is not None:
                lines.append(f"distgini_{name}{{{pairs}}} {value}")
    return "\n".join(lines) + "\n"
