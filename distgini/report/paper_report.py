"""The DeepGini paper's two tables and its curves, from the runs of `distgini reproduce`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distgini.algorithms.evaluation import DetectionCurve
from distgini.core import console, text
from distgini.core.console import format_optional
from distgini.report import plots, sweep_report

_CSV, _PLOT, _TABLES = "prioritization.csv", "prioritization.png", "tables.txt"
NAMES = (_CSV, _PLOT, *sweep_report.NAMES, _TABLES)
_STYLES = {"coverage": ".1%", "saturated_at": ",", "seconds": ".2f", "apfd": ".3f", "apfd_normalized": ".3f"}
_TITLES = ("coverage", "saturated at", "seconds", "APFD", "rescaled")
_PLOTTED = (
    *("deepgini", "nac-0.75-cam", "nbc-0-cam", "snac-0-cam", "tknc-1-cam", "kmnc-1000-cam"),
    *("lsc-1000-100-cam", "dsc-1000-2-cam"),
)


def _panel(name: str, curves: Mapping[str, DetectionCurve]) -> plots.Panel:
    rows = curves["deepgini"].rows
    mistakes = max(curves["deepgini"].mistakes, 1)
    lines = {
        method: ((curves[method].labelled / rows).tolist(), (curves[method].found / mistakes).tolist())
        for method in _PLOTTED
    }
    guides: dict[str, plots.Line] = {
        "ideal": ([0, mistakes / rows, 1], [0, 1, 1]),
        "random order": ([0, 1], [0, 1]),
    }
    return plots.Panel(name.replace("-", " "), "tests labelled", "mistakes found", lines, guides)


def write(
    folder: Path,
    runs: dict[str, dict[str, Any]],
    curves: Mapping[str, Mapping[str, DetectionCurve]],
    sweep: dict[str, Any],
) -> str:
    """Write the tables and curves into `folder`, and return the tables as text."""
    rows: list[list[Any]] = [
        [pool, method, *(figures[key] for key in _STYLES)]
        for pool, run in runs.items()
        for method, figures in run["methods"].items()
    ]
    text.write_csv(folder / _CSV, ["tests", "method", *_STYLES], rows)
    plots.draw(folder / _PLOT, [_panel(name, curves[name]) for name in runs])
    sweep_report.write(folder, sweep)

    blocks = []
    for pool, run in runs.items():
        cells = [
            [method, *(format_optional(figures[key], style) for key, style in _STYLES.items())]
            for method, figures in run["methods"].items()
        ]
        counts = f"{run['rows']:,}, of which {run['misclassified']:,} misclassified"
        title = f"Tests: {pool.replace('-', ' ')} ({counts})"
        blocks.append(f"{title}\n{console.table(['method', *_TITLES], cells)}")
    blocks.append(f"Accuracy after retraining\n{console.table(*sweep_report.table(sweep))}")
    tables = "\n\n".join(blocks)
    (folder / _TABLES).write_text(tables, encoding="utf-8")
    return tables
