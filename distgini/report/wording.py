"""What a run found, in the sentences and tables that the terminal and the report share."""

import shlex
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.console import counted, figure
from distgini.core.types import UNKNOWN
from distgini.storage.location import Location

Table = tuple[tuple[str, ...], list[tuple[str, ...]]]


def headline(summary: dict[str, Any], queue: pa.Table) -> str:
    ranked = summary["rows"] - summary["rows_labelled"]
    if not ranked:
        return f"Nothing is left to label: all {counted(summary['rows'], 'row')} have a label."
    return (
        f"Label these {len(queue):,} of {counted(ranked, 'row')} first."
        if len(queue) > 1
        else "Label this row first."
    )


def _yield(summary: dict[str, Any], queue: pa.Table) -> list[str]:
    judged = queue.filter(pc.field("truth") != UNKNOWN)
    if summary["misclassified"] is None or not len(judged):
        return []
    found = len(judged.filter(pc.field("truth") != pc.field("predicted")))
    wrong, known = summary["misclassified"], summary["rows_with_truth"]
    by_chance = len(judged) * summary["misclassified_unlabelled"] / summary["rows_unlabelled_with_truth"]
    return [
        f"The queue holds {counted(found, 'mistake')}, where as many random rows would hold "
        f"{by_chance:,.1f}. In all, {wrong:,} of {counted(known, 'row')} are misclassified "
        f"({wrong / known:.1%})."
    ]


def _estimate(summary: dict[str, Any]) -> list[str]:
    if not (estimate := summary["methods"].get("adaptive", {}).get("estimate")):
        return []
    low, high = estimate["accuracy_interval"]
    fewest, most = estimate["mistakes_left_interval"]
    return [
        f"The labels have shown {counted(estimate['mistakes_found'], 'mistake')}. From "
        f"{counted(estimate['sample'], 'random row')}, the model's accuracy is about "
        f"{estimate['accuracy']:.1%} (95% interval {low:.1%} to {high:.1%}), which leaves about "
        f"{estimate['mistakes_left']:,} mistakes unlabelled ({fewest:,} to {most:,})."
    ]


def _changes(summary: dict[str, Any]) -> list[str]:
    if not (changes := summary.get("changes")):
        return []
    wording = {
        "rows_added": "{:,} rows added",
        "rows_removed": "{:,} removed",
        "rows_newly_labelled": "{:,} newly labelled",
        "queue_newcomers": "{:,} new to the queue",
        "score_mean_shift": "mean score {:+.3g}",
        "class_shift": "predicted classes shifted by {:.1%}",
    }
    parts = [words.format(changes[name]) for name, words in wording.items() if changes[name] is not None]
    return [f"Since {changes['since']}: {', '.join(parts)}."]


def _comparisons(summary: dict[str, Any]) -> list[str]:
    sentences = []
    for one in summary.get("comparison") or ():
        sentence = (
            f"The model and {one['second_opinion']} disagree on {counted(one['disagreements'], 'row')}."
        )
        low, high = (100 * bound for bound in one["difference_interval"])
        if one["labelled"]:
            sentence += (
                f" Of the {one['labelled']:,} with a label, only the model is right on {one['better']:,}, "
                f"and only the other on {one['worse']:,} (worse.csv)."
            )
        if one["labelled"] and one["difference"] is not None:
            interval = f" (95% interval {low:+.1f} to {high:+.1f})" if low < high else ""
            sentence += (
                f" The model's accuracy differs from the other's by {100 * one['difference']:+.1f} "
                f"points{interval}."
            )
        elif one["disagreements"]:
            sentence += " To learn which is better, label the queue of --method disagreement."
        sentences.append(sentence)
    return sentences


def findings(summary: dict[str, Any], queue: pa.Table) -> list[str]:
    unreadable = (
        [f"{counted(n, 'file')} could not be read; see unreadable.csv."]
        if (n := summary["rows_unreadable"])
        else []
    )
    return [
        *_yield(summary, queue),
        *_estimate(summary),
        *_comparisons(summary),
        *_changes(summary),
        *unreadable,
    ]


def notes(summary: dict[str, Any]) -> list[str]:
    """Each note once, after the methods that made it."""
    makers: dict[str, list[str]] = {}
    for name, figures in summary["methods"].items():
        for note in figures["notes"]:
            makers.setdefault(note, []).append(name)
    everyone = len(summary["methods"])
    return [
        note if len(names) == everyone > 1 else f"{', '.join(names)}: {note}"
        for note, names in makers.items()
    ]


def methods_table(summary: dict[str, Any]) -> Table:
    header = ("method", "APFD", "rescaled", "mistakes in first 10%", "coverage", "saturated at", "seconds")
    styles = {
        "apfd": ".4f",
        "apfd_normalized": ".4f",
        "found_in_first_tenth": ",",
        "coverage": ".1%",
        "saturated_at": ",",
        "seconds": ".2f",
    }
    rows = [
        (name, *(figure(own[key], style) for key, style in styles.items()))
        for name, own in summary["methods"].items()
    ]
    return header, rows


def attacks_table(summary: dict[str, Any]) -> Table | None:
    if not summary["attacks"]:
        return None
    method, figures = next(iter(summary["methods"].items()))
    rows: list[tuple[str, ...]] = [
        (
            name,
            f"{counts['rows']:,}",
            f"{counts['misclassified']:,}",
            f"{own['mean_position']:.1%}",
            figure(own["apfd_normalized"], ".4f"),
        )
        for name, counts in summary["attacks"].items()
        for own in [figures["by_attack"][name]]
    ]
    return (
        "attack",
        "rows",
        "misclassified",
        f"mean position in {method}",
        "rescaled APFD among originals",
    ), rows


def closing(summary: dict[str, Any], queue: pa.Table, folder: Location) -> str:
    work = ""
    if summary["settings"]["model"]:
        work = f" ({summary['rows_inferred']:,} inferred, {summary['rows_reused']:,} reused)"
    tables = [console.table(*one) for one in (methods_table(summary), attacks_table(summary)) if one]
    places = (("Rankings", "rankings"), ("Queue", "queue.csv"), ("Report", "report.html"))
    blocks = [
        "\n".join(
            [
                f"Ranked {counted(summary['rows'] - summary['rows_labelled'], 'row')}{work}.",
                *findings(summary, queue),
            ]
        ),
        *tables,
        "\n".join(notes(summary)),
        "\n".join(f"{title + ':':<10}{folder / name}" for title, name in places),
        "To label the queue: distgini label --run "
        f"{shlex.quote(str(Location.parse(summary['settings']['out'])))}"
        if len(queue) and not folder.scheme
        else "",
    ]
    return "\n" + "\n\n".join(filter(None, blocks))
