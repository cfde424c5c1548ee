"""The errors of each class, in the words that the terminal and the report share.

A class is *false* in a row for which it is predicted and which does not have it, and *missed* where it is the
other way round.
"""

from distgini.runs.class_summary import ClassErrors
from distgini.runs.summary import Summary

_CLASSES_NAMED = 3


def rate_cell(value: float | None, interval: list[float] | None) -> str:
    if interval is None:
        return "–"
    low, high = interval
    if value is None:
        return f"{low:.0%} to {high:.0%}"
    return f"{value:.1%}" if low == high else f"{value:.0%} ({low:.0%} to {high:.0%})"


def table_lines(entries: list[ClassErrors]) -> list[tuple[str, ...]]:
    """Return the header, and a line for each class."""
    lines: list[tuple[str, ...]] = [("class", "predicted", "false", "missed", "precision", "recall")]
    for entry in entries:
        counts = (f"{count:,}" for count in (entry["predicted"], entry["false"], entry["missed"]))
        precision = rate_cell(entry["precision"], entry["precision_interval"])
        lines.append(
            (entry["name"], *counts, precision, rate_cell(entry["recall"], entry["recall_interval"]))
        )
    return lines


def worst_classes(summary: Summary) -> list[str]:
    """Name the classes with the most errors among the labelled rows, if a row may have several."""
    entries = [entry for entry in summary.get("class_errors") or () if entry["false"] + entry["missed"]]
    named = [
        f"{entry['name']} ({entry['false']:,} false, {entry['missed']:,} missed)"
        for entry in entries[:_CLASSES_NAMED]
    ]
    return [f"The classes with the most errors in the labelled rows: {', '.join(named)}."] if named else []
