"""A retraining sweep for people: its table, its curves and its closing words."""

from pathlib import Path
from statistics import fmean
from typing import Any

from distgini.core import console, text
from distgini.core.console import counted, figure
from distgini.storage.location import Location

NAMES = ("retraining.csv", "retraining.png")
_COLUMNS = ("method", "prefix", "seed", "rows_added", "accuracy", "clean_accuracy", "seconds")
_MEASURES = {"accuracy": "Accuracy on V", "clean_accuracy": "Accuracy on clean rows"}


def means(summary: dict[str, Any], measure: str) -> dict[str, dict[float, float]]:
    """By method and prefix, over the seeds."""
    values: dict[str, dict[float, list[float]]] = {}
    for trial in summary["trials"]:
        if trial[measure] is not None:
            values.setdefault(trial["method"], {}).setdefault(trial["prefix"], []).append(trial[measure])
    return {name: {prefix: fmean(some) for prefix, some in own.items()} for name, own in values.items()}


def write(folder: Path, summary: dict[str, Any]) -> None:
    from distgini.report import plots

    text.write_csv(
        folder / NAMES[0], _COLUMNS, ([trial[key] for key in _COLUMNS] for trial in summary["trials"])
    )
    panels = []
    for measure, title in _MEASURES.items():
        if curves := means(summary, measure):
            lines = {name: ([p / 100 for p in own], list(own.values())) for name, own in curves.items()}
            shares, before = next(iter(lines.values()))[0], summary["before"][measure]
            # The accuracy on adversarial rows starts at 0, and a line down there would flatten the curves.
            guides = {"before retraining": ([0, shares[-1]], [before, before])} if before else {}
            panels.append(plots.Panel(title, "share of T added to the training rows", "", lines, guides))
    plots.draw(folder / NAMES[1], panels)


def table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Each method's accuracy on V at the first and the last prefix, and on clean rows at the last."""
    on_v, on_clean = (means(summary, measure) for measure in _MEASURES)
    prefixes = sorted({trial["prefix"] for trial in summary["trials"]})
    ends = list(dict.fromkeys([prefixes[0], prefixes[-1]]))
    before = [*[summary["before"]["accuracy"]] * len(ends), summary["before"]["clean_accuracy"]]
    values = {"before retraining": before} | {
        name: [*(on_v.get(name, {}).get(prefix) for prefix in ends), own[ends[-1]]]
        for name, own in on_clean.items()
    }
    header = ["method", *(f"V after {prefix:g}%" for prefix in ends), f"clean after {ends[-1]:g}%"]
    return header, [[name, *(figure(value, ".4f") for value in own)] for name, own in values.items()]


def closing(summary: dict[str, Any], folder: Location) -> str:
    best = summary["best"]
    return (
        f"\n{counted(len(summary['trials']), 'trial')}. T has {counted(summary['rows_t'], 'row')} and V has "
        f"{summary['rows_v']:,}. The {summary['rows_clean']:,} clean rows are from {summary['clean']}.\n\n"
        f"{console.table(*table(summary))}\n\n"
        f"Table:      {folder / NAMES[0]}\nCurves:     {folder / NAMES[1]}\n"
        f"Best model: {folder / best['model']} ({best['method']}, {best['prefix']:g}%, seed {best['seed']})"
    )
