"""Charts of a workspace's nights."""

from collections.abc import Callable, Sequence

import numpy as np

from distgini.report.charts import HEIGHT, WIDTH, Chart
from distgini.runs.history import Night

_MOST_NIGHTS = 120
_TICKS = 5


def _round_ticks(low: float, high: float, least_step: float) -> np.ndarray:
    """Return about five round values that span a range."""
    rough = max((high - low) / 4, least_step)
    decade = 10 ** np.floor(np.log10(rough))
    step = decade * next(factor for factor in (1, 2, 5, 10) if decade * factor >= rough * (1 - 1e-9))
    first = np.floor(low / step + 1e-9)
    return step * np.arange(first, max(np.ceil(high / step - 1e-9), first + 1) + 1)


def _chart(
    nights: Sequence[Night], values: Sequence[float | None], bounds: Sequence[float], title: str, style: str
) -> tuple[Chart, list[float], Callable[[float], float]]:
    """Draw a dot for each night that has a value.

    Also return the nights' x, and the function that gives y.
    """
    known = [*(value for value in values if value is not None), *bounds]
    ticks = _round_ticks(min(known), max(known), 0.01)
    xs = [(index + 0.5) / len(nights) * WIDTH for index in range(len(nights))]

    def to_y(value: float) -> float:
        return round(float((1 - (value - ticks[0]) / (ticks[-1] - ticks[0])) * HEIGHT), 1)

    is_one_day = nights[0]["created"][:10] == nights[-1]["created"][:10]
    names = [night["created"][11:19] if is_one_day else night["created"][5:10] for night in nights]
    step = -(-len(nights) // _TICKS)
    chart = Chart(
        "night (UTC)",
        title,
        list(zip(xs, names, strict=True))[::step],
        [(to_y(tick), format(tick, style)) for tick in ticks],
    )
    points = []
    for x, night, value in zip(xs, nights, values, strict=True):
        if night["model_changed"]:
            chart.marks.append((x - WIDTH / len(nights) / 2, "new model"))
        if value is not None:
            points.append(f"{x:.1f},{to_y(value)}")
            chart.dots.append((x, to_y(value), night["drift_alarm"], f"{night['created']}: {value:.3g}"))
    chart.lines.append((title, "series-0", " ".join(points)))
    return chart, xs, to_y


def history_charts(history: Sequence[Night]) -> list[tuple[str, Chart]]:
    """Return the charts for which there are figures, each with its caption."""
    nights, charts = history[-_MOST_NIGHTS:], []
    if len(nights) < 2:
        return []
    if any(accuracies := [night["accuracy"] for night in nights]):
        intervals = [night["accuracy_interval"] or [] for night in nights]
        chart, xs, to_y = _chart(nights, accuracies, sum(intervals, []), "accuracy", ".0%")  # noqa: RUF017
        chart.whiskers = [
            (x, to_y(ends[0]), to_y(ends[1])) for x, ends in zip(xs, intervals, strict=True) if ends
        ]
        charts.append(("Accuracy, with its 95% interval", chart))
    if any(ratios := [night["drift_ratio"] for night in nights]):
        chart, _, to_y = _chart(nights, ratios, [0, 1], "distance ÷ limit", ".3g")
        chart.lines.append(("limit", "ideal", f"0,{to_y(1)} {WIDTH},{to_y(1)}"))
        charts.append(("Drift of each night's new rows", chart))
    confidences = [night["confidence_mean"] for night in nights]
    charts.append(("Mean confidence of the pool", _chart(nights, confidences, [], "confidence", ".0%")[0]))
    return charts
