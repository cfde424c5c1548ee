"""Line plots as PNG files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

Line = tuple[Sequence[float], Sequence[float]]  # shares, from 0 to 1


@dataclass
class Panel:
    title: str
    x_title: str
    y_title: str
    lines: Mapping[str, Line]
    guides: Mapping[str, Line] = field(default_factory=dict)  # drawn in grey


def draw(path: Path, panels: Sequence[Panel]) -> None:
    """Draw the panels side by side, with one legend. A name has the same colour in every panel."""
    from matplotlib.figure import Figure  # which takes a second to import

    names = list(dict.fromkeys(name for panel in panels for name in panel.lines))
    figure = Figure((4.4 * len(panels) + 1.8, 3.6), layout="constrained")
    [row_of_axes] = figure.subplots(1, len(panels), squeeze=False)
    legend = {}  # a drawn line for each name
    for axes, panel in zip(row_of_axes, panels, strict=True):
        for name, (x, y) in panel.lines.items():
            number = names.index(name)
            # There are ten colours, so each further ten lines get other dashes.
            style = {"color": f"C{number % 10}", "linestyle": ("-", "--", "-.")[number // 10 % 3]}
            [legend[name]] = axes.plot(x, y, marker="o" if len(x) <= 20 else "", markersize=3, **style)
        for (name, (x, y)), dashes in zip(panel.guides.items(), ("--", ":"), strict=False):
            [legend[name]] = axes.plot(x, y, dashes, color="grey", linewidth=1)
        axes.set(title=panel.title, xlabel=panel.x_title, ylabel=panel.y_title)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda share, _: f"{round(100 * share, 6) + 0:g}%")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.legend(list(legend.values()), list(legend), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
