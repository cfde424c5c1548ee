"""The report's charts as geometry for its template's SVG. Matplotlib would add a second to every run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from distgini.algorithms.evaluation import DetectionCurve, Histogram

WIDTH, HEIGHT = 460, 240
_MAX_CURVES = 6


@dataclass
class Chart:
    x_title: str
    y_title: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: list[tuple[str, str, str]] = field(default_factory=list)  # name, CSS class, points
    bars: list[tuple[float, float, float, str]] = field(default_factory=list)  # x, width, height, tooltip
    dots: list[tuple[float, float, bool, str]] = field(default_factory=list)  # x, y, is an alarm, tooltip
    whiskers: list[tuple[float, float, float]] = field(default_factory=list)  # x, and y at both ends
    marks: list[tuple[float, str]] = field(default_factory=list)  # the x of an event, and its name


def _points(x: Sequence[float] | np.ndarray, y: Sequence[float] | np.ndarray) -> str:
    return " ".join(f"{a * WIDTH:.1f},{(1 - b) * HEIGHT:.1f}" for a, b in zip(x, y, strict=True))


def mistakes_found(curves: Mapping[str, DetectionCurve]) -> Chart | None:
    """Chart the first method and the best of the others, between the ideal order and a random one."""
    first, *others = curves
    if not (mistakes := curves[first].mistakes):
        return None
    others = sorted(set(others) - {"random"}, key=lambda name: (-(curves[name].apfd() or 0), name))
    quarters = np.linspace(0, 1, 5)
    chart = Chart(
        "share of the rows labelled",
        "share of the mistakes found",
        [(share * WIDTH, f"{share:.0%}") for share in quarters],
        [((1 - share) * HEIGHT, f"{share:.0%}") for share in quarters],
    )
    for number, name in enumerate([first, *others][:_MAX_CURVES]):
        curve = curves[name]
        chart.lines.append(
            (name, f"series-{number}", _points(curve.labelled / curve.rows, curve.found / mistakes))
        )
    chart.lines.append(("ideal", "ideal", _points([0, mistakes / curves[first].rows, 1], [0, 1, 1])))
    chart.lines.append(("random order", "chance", _points([0, 1], [0, 1])))
    return chart


def scores(histogram: Histogram) -> Chart | None:
    """Chart the histogram of scores. Counts are on a log scale, since most rows are in the lowest bin."""
    if not histogram.rows:
        return None
    edges, decades = histogram.edges, int(np.log10(histogram.counts.max())) + 1

    def height(count: float) -> float:
        return float((np.log10(count) + 0.3) / (decades + 0.3) * HEIGHT)

    chart = Chart(
        "score (higher is labelled sooner)",
        "rows",
        [
            (share * WIDTH, f"{edges[0] + share * (edges[-1] - edges[0]):.3g}")
            for share in np.linspace(0, 1, 5)
        ],
        [
            (HEIGHT - height(10**power), f"{10**power:,}" if power < 5 else f"1e{power}")
            for power in range(decades + 1)
        ],
    )
    chart.x_ticks[0] = (0, f"{round(edges[0], 4) + 0:.3g}")
    width = WIDTH / len(histogram.counts)
    for bin_index, count in enumerate(histogram.counts.tolist()):
        if count:
            chart.bars.append(
                (
                    bin_index * width,
                    width - 1,
                    height(count),
                    f"{edges[bin_index]:.3g} to {edges[bin_index + 1]:.3g}: {count:,}",
                )
            )
    return chart
