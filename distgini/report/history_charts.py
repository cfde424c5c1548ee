"""Charts of accuracy, drift and confidence over the *nights*, which are the runs of `distgini nightly`."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from distgini.report.charts import HEIGHT, WIDTH, Chart, Dot, Line, Tick, Whisker
from distgini.runs.history import Night

_MOST_NIGHTS = 120
_TICKS = 5
_LEAST_STEP = 0.01
_SLACK = 1e-9  # against rounding


class _ValueAxis:
    """A vertical axis with about five round ticks, which span some values."""

    def __init__(self, values: Sequence[float | None]) -> None:
        known = [value for value in values if value is not None]
        low, high = min(known), max(known)
        rough_step = max((high - low) / (_TICKS - 1), _LEAST_STEP)
        decade = 10 ** np.floor(np.log10(rough_step))
        step = decade * next(
            factor for factor in (1, 2, 5, 10) if decade * factor >= rough_step * (1 - _SLACK)
        )
        first = np.floor(low / step + _SLACK)
        last = max(np.ceil(high / step - _SLACK), first + 1)
        self.ticks = step * np.arange(first, last + 1)

    def y(self, value: float) -> float:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return round(float((1 - share) * HEIGHT), 1)


def _x_positions(nights: Sequence[Night]) -> list[float]:
    return [(index + 0.5) / len(nights) * WIDTH for index in range(len(nights))]


def _night_ticks(nights: Sequence[Night]) -> list[Tick]:
    """Name a few nights by month and day, or by their time if all are of one day."""
    times = [datetime.fromisoformat(night["created"]) for night in nights]
    style = "%H:%M:%S" if times[0].date() == times[-1].date() else "%m-%d"
    ticks = [Tick(x, time.strftime(style)) for x, time in zip(_x_positions(nights), times, strict=True)]
    return ticks[:: math.ceil(len(nights) / _TICKS)]


def _chart(
    nights: Sequence[Night], values: Sequence[float | None], axis: _ValueAxis, title: str, style: str
) -> Chart:
    """Draw a line with a dot for each night that has a value. `style` formats the ticks' values."""
    y_ticks = [Tick(axis.y(tick), format(tick, style)) for tick in axis.ticks]
    chart = Chart("night (UTC)", title, _night_ticks(nights), y_ticks)
    for x, night, value in zip(_x_positions(nights), nights, values, strict=True):
        if night["model_changed"]:
            chart.marks.append(Tick(x - WIDTH / len(nights) / 2, "other model"))
        if value is not None:
            chart.dots.append(Dot(x, axis.y(value), night["drift_alarm"], f"{night['created']}: {value:.3g}"))
    chart.lines.append(Line(title, "series-0", " ".join(f"{dot.x:.1f},{dot.y}" for dot in chart.dots)))
    return chart


def _accuracy_chart(
    nights: Sequence[Night],
    accuracies: Sequence[float | None],
    intervals: Sequence[list[float] | None],
    title: str = "accuracy",
) -> Chart:
    ends = [end for interval in intervals for end in interval or ()]
    axis = _ValueAxis([*accuracies, *ends])
    chart = _chart(nights, accuracies, axis, title, ".0%")
    for x, interval in zip(_x_positions(nights), intervals, strict=True):
        if interval:
            chart.whiskers.append(Whisker(x, axis.y(interval[0]), axis.y(interval[1])))
    return chart


def _rate_charts(nights: Sequence[Night], rates: Sequence[Any], rows: str) -> list[tuple[str, Chart]]:
    """Chart the precision and the recall of boxes or spans. `rates` has each night's, or None."""
    charts = []
    for name in ("precision", "recall"):
        values = [entry and entry[name] for entry in rates]
        if any(value is not None for value in values):
            intervals = [entry and entry[f"{name}_interval"] for entry in rates]
            caption = f"{name.capitalize()}{rows}, with its 95% interval"
            charts.append((caption, _accuracy_chart(nights, values, intervals, name)))
    return charts


def _drift_chart(nights: Sequence[Night]) -> Chart:
    """Chart each night's largest drift distance as a multiple of its limit, past which the alarm is on."""
    ratios = [night["drift_ratio"] for night in nights]
    axis = _ValueAxis([*ratios, 0, 1])
    chart = _chart(nights, ratios, axis, "distance ÷ limit", ".3g")
    chart.lines.append(Line("limit", "ideal", f"0,{axis.y(1)} {WIDTH},{axis.y(1)}"))
    return chart


def _confidence_chart(nights: Sequence[Night]) -> Chart:
    confidences = [night["confidence_mean"] for night in nights]
    return _chart(nights, confidences, _ValueAxis(confidences), "confidence", ".0%")


def history_charts(history: Sequence[Night]) -> list[tuple[str, Chart]]:
    """Return the charts for which there are figures, each with its caption."""
    nights = history[-_MOST_NIGHTS:]
    if len(nights) < 2:
        return []
    charts = []
    measure = "Share that is wholly right" if "rates" in nights[-1] else "Accuracy"
    accuracies = [night["accuracy"] for night in nights]
    if any(accuracies):
        chart = _accuracy_chart(nights, accuracies, [night["accuracy_interval"] for night in nights])
        charts.append((f"{measure}, with its 95% interval", chart))
    recent = [night.get("recent_accuracy") for night in nights]
    if any(recent):
        chart = _accuracy_chart(nights, recent, [night.get("recent_interval") for night in nights])
        charts.append((f"{measure} of the recent batches, with its 95% interval", chart))
    charts += _rate_charts(nights, [night.get("rates") for night in nights], "")
    charts += _rate_charts(nights, [night.get("recent_rates") for night in nights], " of the recent batches")
    if any(night["drift_ratio"] for night in nights):
        charts.append(("Drift of each night's new rows", _drift_chart(nights)))
    charts.append(("Mean confidence of the pool", _confidence_chart(nights)))
    return charts
