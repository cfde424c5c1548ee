"""A retraining sweep for people: its table, its curves and its closing words."""

from pathlib import Path
from statistics import fmean
from typing import Any

from distgini.core import console, text
from distgini.core.console import format_optional, pluralize
from distgini.storage.location import Location

NAMES = ("retraining.csv", "retraining.png")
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


def write(folder: Path, summary: dict[str, Any]) -> None:
    from distgini.report import plots

    text.write_csv(
        folder / NAMES[0], _COLUMNS, ([trial[key] for key in _COLUMNS] for trial in summary["trials"])
    )
    panels = []
    for measure, title in _MEASURES.items():
        if curves := means(summary, measure):
            lines = {
                name: ([p / 100 for p in by_prefix], list(by_prefix.values()))
                for name, by_prefix in curves.items()
            }
            shares, before = next(iter(lines.values()))[0], summary["before"][measure]
            # The accuracy on adversarial rows starts at 0, and a line down there would flatten the curves.
            guides = {"before retraining": ([0, shares[-1]], [before, before])} if before else {}
            panels.append(plots.Panel(title, "share of T added to the training rows", "", lines, guides))
    plots.draw(folder / NAMES[1], panels)


def table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Tabulate each method's accuracy on V at the first and last prefix, and on clean rows at the last."""
    on_v, on_clean = (means(summary, measure) for measure in _MEASURES)
    prefixes = sorted({trial["prefix"] for trial in summary["trials"]})
    ends = list(dict.fromkeys([prefixes[0], prefixes[-1]]))
    before = [*[summary["before"]["accuracy"]] * len(ends), summary["before"]["clean_accuracy"]]
    values = {"before retraining": before} | {
        name: [*(on_v.get(name, {}).get(prefix) for prefix in ends), accuracies[ends[-1]]]
        for name, accuracies in on_clean.items()
    }
    header = ["method", *(f"V after {prefix:g}%" for prefix in ends), f"clean after {ends[-1]:g}%"]
    return header, [
        [name, *(format_optional(value, ".4f") for value in accuracies)]
        for name, accuracies in values.items()
    ]


def closing(summary: dict[str, Any], folder: Location) -> str:
    best = summary["best"]
    held_out = ""
    if n_held_out := summary["rows_held_out"]:
        held_out = (
            f"The random sample, {pluralize(n_held_out, 'labelled row')}, was kept out of training and is in "
            "V. "
            "It favours unsure rows, so the accuracy on V is not that of the pool. --train-on-sample trains "
            "on "
            "it too.\n\n"
        )
    return (
        f"\n{pluralize(len(summary['trials']), 'trial')}. T has {pluralize(summary['rows_t'], 'row')} and V "
        "has "
        f"{summary['rows_v']:,}. The {summary['rows_clean']:,} clean rows are from {summary['clean']}.\n\n"
        f"{held_out}{console.table(*table(summary))}\n\n"
        f"Table:      {folder / NAMES[0]}\nCurves:     {folder / NAMES[1]}\n"
        f"Best model: {folder / best['model']} ({best['method']}, {best['prefix']:g}%, seed {best['seed']})"
    )
