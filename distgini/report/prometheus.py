"""A night's figures in Prometheus's text format, for node_exporter's textfile collector.

A *night* is one run of `distgini nightly`. Every series is labelled with the *workspace*, the folder that
holds the nights, so that several can report to one Prometheus.
"""

import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

from distgini.core.errors import InputError
from distgini.runs.changes import class_shares
from distgini.runs.class_summary import ClassErrors, ErrorCounts, Rates, RegionErrors
from distgini.runs.drift_summary import Drift, is_alarm_on, shown_signals
from distgini.runs.summary import ModelChanges, Summary
from distgini.storage.location import Location

_FIRST_LINE = "# HELP distgini_"
_FIGURES = {
    "rows": "Rows in the pool.",
    "rows_inferred": "Rows on which the model ran.",
    "rows_reused": "Rows whose shards were there already.",
    "rows_labelled": "Rows that have left the ranking with a label.",
    "rows_unreadable": "Images that could not be decoded, and rows for which a request failed.",
    "misclassified": "Rows whose truth differs from the prediction.",
    "rows_added": "Rows added since the run before.",
    "rows_removed": "Rows removed since the run before.",
    "queue_newcomers": "Rows of the queue that were not in the one before.",
    "score_mean_shift": "Change in the first method's mean score.",
    "score_median_shift": "Change in the first method's median score.",
    "class_shift": "Total variation distance between the predicted classes and those before.",
}


class _Gauge(NamedTuple):
    name: str
    description: str
    series: list[tuple[dict[str, str], float | None]]  # the labels and the value; None is left out


def _is_ours(file: Location) -> bool:
    """Return whether a file begins as ours do. An empty one counts, since nothing would be lost."""
    return _FIRST_LINE.encode().startswith(file.read(len(_FIRST_LINE)))


def target(path: str | None) -> Location | None:
    """Return where to write the metrics. A file that distgini did not write is refused."""
    if path is None:
        return None
    location = Location.parse(path)
    if location.suffix != ".prom":
        raise InputError(
            f"--prometheus is {location}, but node_exporter reads only files that end in .prom. "
            "Give it that ending."
        )
    if location.is_folder() or (location.exists() and not _is_ours(location)):
        raise InputError(
            f"--prometheus {location} exists and is not distgini's, so it will not be replaced. "
            "Name another file."
        )
    return location


def _single(name: str, description: str, value: float | None) -> _Gauge:
    return _Gauge(name, description, [({}, value)])


def _by_label(name: str, description: str, label: str, values: Mapping[str, float | None]) -> _Gauge:
    """Return a gauge with one series for each key of `values`, which `label` tells apart."""
    return _Gauge(name, description, [({label: key}, value) for key, value in values.items()])


def _run_gauges(summary: Summary, seconds: float) -> Iterator[_Gauge]:
    yield _single("last_success_timestamp_seconds", "When the last complete run ended.", time.time())
    yield _single("run_seconds", "How long it took.", seconds)
    figures: dict[str, Any] = {**summary, **(summary.get("changes") or {})}
    for name, description in _FIGURES.items():
        yield _single(name, description, figures.get(name))

    what = "predicted boxes or spans that have" if summary.get("regions") else "rows predicted as"
    yield _by_label("predicted_share", f"Share of the {what} a class.", "class", class_shares(summary))
    mean_scores = {name: method["score_mean"] for name, method in summary["methods"].items()}
    yield _by_label("score_mean", "A method's mean score.", "method", mean_scores)
    apfds = {name: method["apfd_normalized"] for name, method in summary["methods"].items()}
    yield _by_label("apfd_normalized", "A method's rescaled APFD.", "method", apfds)


def _drift_gauges(drift: Drift | None) -> Iterator[_Gauge]:
    is_alarm = drift is not None and is_alarm_on(drift)
    yield _single(
        "drift_alarm", "1 from a night that drifted until a healthy or an accepted one.", int(is_alarm)
    )
    signals = shown_signals(drift) if drift else {}
    distances = {name: figure["distance"] for name, figure in signals.items()}
    yield _by_label("drift_distance", "How far the new rows are from the reference.", "signal", distances)
    limits = {name: figure["limit"] for name, figure in signals.items()}
    yield _by_label("drift_limit", "The distance past which the alarm is raised.", "signal", limits)


def _model_gauges(model: ModelChanges | None) -> Iterator[_Gauge]:
    is_new = model is not None and model["is_new"]
    yield _single("model_changed", "1 if the model differs from the night before's.", int(is_new))
    is_worse = model is not None and model["verdict"] == "worse" and not model["accepted"]
    yield _single("model_worse", "1 while the model is worse than the accepted one.", int(is_worse))
    if not model:
        return
    n_changed = model["predictions_changed"]
    yield _single("predictions_changed", "Rows that the accepted model predicts differently.", n_changed)
    yield _single("rows_fixed", "Labelled rows that only the new model gets right. No score.", model["fixed"])
    yield _single(
        "rows_broken", "Labelled rows that only the accepted one got right. No score.", model["broken"]
    )
    yield _single(
        "accuracy_difference", "The model's accuracy minus the accepted one's.", model["difference"]
    )
    yield from _interval_gauges("accuracy_difference", model["difference_interval"])
    if "recall_difference" in model:
        yield _single("precision_difference", "The same for the precision.", model["precision_difference"])
        yield from _interval_gauges("precision_difference", model["precision_difference_interval"])
        yield _single("recall_difference", "The same for the recall.", model["recall_difference"])
        yield from _interval_gauges("recall_difference", model["recall_difference_interval"])


def _interval_gauges(name: str, interval: list[float] | None) -> Iterator[_Gauge]:
    if interval:
        yield _single(f"{name}_low", "The low end of its 95% interval.", interval[0])
        yield _single(f"{name}_high", "The high end of its 95% interval.", interval[1])


def _accuracy_gauges(summary: Summary) -> Iterator[_Gauge]:
    n_weak = sum(entry["weak"] for entry in summary["slices"])
    yield _single("weak_slices", "Slices that are weak beyond chance.", n_weak)
    estimate, recent = summary["estimate"], summary["recent"]
    accuracy = estimate["accuracy"] if estimate else None
    yield _single("estimated_accuracy", "The model's accuracy, from the random sample.", accuracy)
    if estimate:
        yield from _interval_gauges("estimated_accuracy", estimate["accuracy_interval"])
        yield _single("estimated_rows", "Rows that the estimate covers.", estimate["rows"])
    if recent:
        yield _single("recent_accuracy", "The accuracy of the last --window batches.", recent["accuracy"])
        yield from _interval_gauges("recent_accuracy", recent["accuracy_interval"])


def _class_gauges(classes: list[ClassErrors] | None) -> Iterator[_Gauge]:
    """Yield each class's precision and recall, if the task has them. An unknown one is left out."""
    if not classes:
        return
    precisions = {entry["name"]: entry["precision"] for entry in classes}
    yield _by_label("class_precision", "A class's precision, counted or estimated.", "class", precisions)
    recalls = {entry["name"]: entry["recall"] for entry in classes}
    yield _by_label("class_recall", "A class's recall, counted or estimated.", "class", recalls)


def _rate_gauges(prefix: str, rates: Rates, rows: str) -> Iterator[_Gauge]:
    yield _single(
        f"{prefix}precision", f"The share of the predictions that are right, in {rows}.", rates["precision"]
    )
    yield from _interval_gauges(f"{prefix}precision", rates["precision_interval"])
    yield _single(
        f"{prefix}recall", f"The share of the true boxes or spans found, in {rows}.", rates["recall"]
    )
    yield from _interval_gauges(f"{prefix}recall", rates["recall_interval"])


def _region_gauges(regions: RegionErrors | None) -> Iterator[_Gauge]:
    """Yield the figures of a detector or a tagger. An unknown one is left out."""
    if not regions:
        return
    yield from _rate_gauges("", regions, "the pool")
    if regions["recent"]:
        yield from _rate_gauges("recent_", regions["recent"], "the last --window batches")
    counts = {kind: cast(int, regions.get(kind)) for kind in ErrorCounts.__annotations__}
    yield _by_label("labelled_regions", "Boxes or spans in the labelled rows. No rate.", "kind", counts)
    description = "Rows called wrong without a correction, which keep the recall unknown."
    yield _single("rows_to_correct", description, regions["rows_to_correct"])


def _quoted(value: str) -> str:
    return '"' + value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"") + '"'


def _lines(gauge: _Gauge, workspace: Location) -> Iterator[str]:
    name = f"distgini_{gauge.name}"
    yield f"# HELP {name} {gauge.description}"
    yield f"# TYPE {name} gauge"
    for own_labels, value in gauge.series:
        if value is not None:
            labels = {"workspace": workspace.uri} | own_labels
            pairs = ",".join(f"{key}={_quoted(text)}" for key, text in labels.items())
            yield f"{name}{{{pairs}}} {value}"


def render(summary: Summary, workspace: Location, seconds: float) -> str:
    """Return the text of the file for a night that took so many seconds."""
    changes = summary.get("changes")
    gauges = [
        *_run_gauges(summary, seconds),
        *_drift_gauges(changes["drift"] if changes else None),
        *_model_gauges(changes["model"] if changes else None),
        *_accuracy_gauges(summary),
        *_region_gauges(summary.get("regions")),
        *_class_gauges(summary.get("class_errors")),
    ]
    return "".join(f"{line}\n" for gauge in gauges for line in _lines(gauge, workspace))
