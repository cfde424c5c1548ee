"""The report's charts as geometry for its template's SVG. Matplotlib would add a second to every run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distgini.algorithms.evaluation import DetectionCurve, Histogram

WIDTH, HEIGHT = 460, 240
_N_COLOURS, _N_DASHES = 8, 3  # as report.css has
_QUARTERS = np.linspace(0, 1, 5)
_HEIGHT_OF_ONE = 0.3  # in decades, so that a bin with a single row can be seen


# Positions are in pixels, from the top left of the plot's area.


class Tick(NamedTuple):
    position: float
    text: str


class Line(NamedTuple):
    name: str
    css_class: str
    points: str


class Bar(NamedTuple):
    x: float
    width: float
    height: float
    tooltip: str


class Dot(NamedTuple):
    x: float
    y: float
    is_alarm: bool
    tooltip: str


class Whisker(NamedTuple):
    x: float
    low_y: float
    high_y: float


@dataclass
class Chart:
    x_title: str
    y_title: str
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    lines: list[Line] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    dots: list[Dot] = field(default_factory=list)
    whiskers: list[Whisker] = field(default_factory=list)
    marks: list[Tick] = field(default_factory=list)  # events along the x axis


def _points(x: Sequence[float] | np.ndarray, y: Sequence[float] | np.ndarray) -> str:
    """Convert shares of the plot's width and height to the `points` of an SVG polyline."""
    return " ".join(f"{across * WIDTH:.1f},{(1 - up) * HEIGHT:.1f}" for across, up in zip(x, y, strict=True))


def mistakes_found(curves: Mapping[str, DetectionCurve]) -> Chart | None:
    """Chart the first method and then the others by APFD, between the ideal order and a random one."""
    first, *others = curves
    n_rows, n_mistakes = curves[first].rows, curves[first].mistakes
    if not n_mistakes:
        return None
    best_first = sorted(others, key=lambda name: (-(curves[name].apfd() or 0), name))
    chart = Chart(
        "share of the rows labelled",
        "share of the mistakes found",
        x_ticks=[Tick(share * WIDTH, f"{share:.0%}") for share in _QUARTERS],
        y_ticks=[Tick((1 - share) * HEIGHT, f"{share:.0%}") for share in _QUARTERS],
    )
    for number, name in enumerate([first, *best_first]):
        points = _points(curves[name].labelled / n_rows, curves[name].found / n_mistakes)
        style = f"series-{number % _N_COLOURS} dashes-{number // _N_COLOURS % _N_DASHES}"
        chart.lines.append(Line(name, style, points))
    chart.lines.append(Line("ideal", "ideal", _points([0, n_mistakes / n_rows, 1], [0, 1, 1])))
    chart.lines.append(Line("random order", "chance", _points([0, 1], [0, 1])))
    return chart


def scores(histogram: Histogram) -> Chart | None:
    """Chart the histogram of scores. Counts are on a log scale, since most rows are in the lowest bin."""
    if not histogram.rows:
        return None
    edges = histogram.edges
    n_decades = int(np.log10(histogram.counts.max())) + 1

    def height(count: float) -> float:
        return float((np.log10(count) + _HEIGHT_OF_ONE) / (n_decades + _HEIGHT_OF_ONE) * HEIGHT)

    tick_scores = edges[0] + _QUARTERS * (edges[-1] - edges[0])
    tick_scores[0] = round(edges[0], 4) + 0  # a tiny score is shown as 0, and adding 0 turns −0 into 0
    x_ticks = [
        Tick(share * WIDTH, f"{score:.3g}") for share, score in zip(_QUARTERS, tick_scores, strict=True)
    ]
    y_ticks = [
        Tick(HEIGHT - height(10**power), f"{10**power:,}" if power < 5 else f"1e{power}")
        for power in range(n_decades + 1)
    ]
    chart = Chart("score (higher is labelled sooner)", "rows", x_ticks, y_ticks)
    width = WIDTH / len(histogram.counts)
    for index, count in enumerate(histogram.counts.tolist()):
        if count:
            tooltip = f"{edges[index]:.3g} to {edges[index + 1]:.3g}: {count:,}"
            chart.bars.append(Bar(index * width, width - 1, height(count), tooltip))
    return chart
