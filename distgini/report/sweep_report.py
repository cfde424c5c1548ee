"""A retraining sweep for people: its table, its curves and its closing words.

The pool is split into T, which is ranked and trained on, and V, which validates. Each *trial* of the sweep
retrains with one seed on one *prefix*, the first so many per cent of a method's ranking of T. *Clean* rows
are ordinary ones, which show what the model forgets.
"""

from pathlib import Path
from statistics import fmean
from typing import Any

from distgini.core import console, text
from distgini.core.console import format_optional, pluralize
from distgini.report import plots
from distgini.storage.location import Location

_CSV, _PLOT = "retraining.csv", "retraining.png"
NAMES = (_CSV, _PLOT)
_COLUMNS = ("method", "prefix", "seed", "rows_added", "accuracy", "clean_accuracy", "seconds")
_MEASURES = {"accuracy": "Accuracy on V", "clean_accuracy": "Accuracy on clean rows"}


def means(summary: dict[str, Any], measure: str) -> dict[str, dict[float, float]]:
    """Return a measure's mean over the seeds, by method and prefix."""
    values: dict[str, dict[float, list[float]]] = {}
    for trial in summary["trials"]:
        if trial[measure] is not None:
            values.setdefault(trial["method"], {}).setdefault(trial["prefix"], []).append(trial[measure])
    return {
        name: {prefix: fmean(accuracies) for prefix, accuracies in by_prefix.items()}
        for name, by_prefix in values.items()
    }


def _panel(title: str, curves: dict[str, dict[float, float]], before: float | None) -> plots.Panel:
    lines = {}
    for name, by_prefix in curves.items():
        lines[name] = ([percent / 100 for percent in by_prefix], list(by_prefix.values()))
    guides: dict[str, plots.Line] = {}
    if before:  # the accuracy on adversarial rows starts at 0, and a line down there would flatten the curves
        last_share = max(shares[-1] for shares, _ in lines.values())
        guides["before retraining"] = ([0, last_share], [before, before])
    return plots.Panel(title, "share of T added to the training rows", "", lines, guides)


def write(folder: Path, summary: dict[str, Any]) -> None:
    """Write the table of all trials, and the plot of their means."""
    lines = [[trial[key] for key in _COLUMNS] for trial in summary["trials"]]
    text.write_csv(folder / _CSV, _COLUMNS, lines)
    panels = []
    for measure, title in _MEASURES.items():
        if curves := means(summary, measure):
            panels.append(_panel(title, curves, summary["before"][measure]))
    plots.draw(folder / _PLOT, panels)


def table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Tabulate each method's accuracy on V at the first and last prefix, and on clean rows at the last."""
    prefixes = [trial["prefix"] for trial in summary["trials"]]
    shown = sorted({min(prefixes), max(prefixes)})
    header = ["method", *(f"V after {prefix:g}%" for prefix in shown), f"clean after {shown[-1]:g}%"]

    def line(name: str, on_v: list[float | None], on_clean: float | None) -> list[str]:
        return [name, *(format_optional(accuracy, ".4f") for accuracy in [*on_v, on_clean])]

    before = summary["before"]
    lines = [line("before retraining", [before["accuracy"]] * len(shown), before["clean_accuracy"])]
    means_on_v = means(summary, "accuracy")
    for name, means_on_clean in means(summary, "clean_accuracy").items():
        on_v = [means_on_v.get(name, {}).get(prefix) for prefix in shown]
        lines.append(line(name, on_v, means_on_clean[shown[-1]]))
    return header, lines


def closing(summary: dict[str, Any], folder: Location) -> str:
    """Return the text with which a sweep ends in the terminal."""
    paragraphs = [
        f"{pluralize(len(summary['trials']), 'trial')}. "
        f"T has {pluralize(summary['rows_t'], 'row')} and V has {summary['rows_v']:,}. "
        "T is what the model may be trained on, and V is held out to measure it. "
        f"The {summary['rows_clean']:,} clean rows are from {summary['clean']}."
    ]
    if summary["rows_held_out"]:
        held_out = pluralize(summary["rows_held_out"], "labelled row")
        paragraphs.append(
            f"The random sample, {held_out}, was kept out of training and is in V. "
            "It favours unsure rows, so the accuracy on V is not that of the pool. "
            "--train-on-sample trains on it too."
        )
    paragraphs.append(console.table(*table(summary)))
    best = summary["best"]
    paragraphs.append(
        f"Table:      {folder / _CSV}\n"
        f"Curves:     {folder / _PLOT}\n"
        f"Best model: {folder / best['model']} ({best['method']}, {best['prefix']:g}%, seed {best['seed']})"
    )
    return "\n" + "\n\n".join(paragraphs)
