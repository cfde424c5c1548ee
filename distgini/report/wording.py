"""What a run found, in the sentences and tables that the terminal and the report share."""

import shlex
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.console import format_optional, pluralize
from distgini.core.types import UNKNOWN
from distgini.runs.summary import Comparison, Estimate, Summary
from distgini.storage.location import Location

Table = tuple[tuple[str, ...], list[tuple[str, ...]]]


def headline(summary: Summary, queue: pa.Table) -> str:
    ranked = summary["rows"] - summary["rows_labelled"]
    if not ranked:
        return f"Nothing is left to label: all {pluralize(summary['rows'], 'row')} have a label."
    return (
        f"Label these {len(queue):,} of {pluralize(ranked, 'row')} first."
        if len(queue) > 1
        else "Label this row first."
    )


def _queue_yield(summary: Summary, queue: pa.Table) -> list[str]:
    if "truth" not in queue.column_names:
        return []
    """Say how many mistakes the queue holds, if the truth is known."""
    with_truth = queue.filter(pc.field("truth") != UNKNOWN)
    wrong, wrong_unlabelled = summary["misclassified"], summary["misclassified_unlabelled"]
    if wrong is None or wrong_unlabelled is None or not len(with_truth):
        return []
    n_found = len(with_truth.filter(pc.field("truth") != pc.field("predicted")))
    known = summary["rows_with_truth"]
    by_chance = len(with_truth) * wrong_unlabelled / summary["rows_unlabelled_with_truth"]
    return [
        f"The queue holds {pluralize(n_found, 'mistake')}, where as many random rows would hold "
        f"{by_chance:,.1f}. In all, {wrong:,} of {pluralize(known, 'row')} are misclassified "
        f"({wrong / known:.1%})."
    ]


def _margin_progress(figures: Estimate | Comparison) -> str:
    if "margin" not in figures:
        return ""
    if not figures["labels_needed"]:
        return f" The margin of ±{figures['margin']:g} points is reached."
    needed = pluralize(figures["labels_needed"], "more label")
    return f" To reach ±{figures['margin']:g} points takes about {needed}, from the top of the queue."


def _estimate(summary: Summary) -> list[str]:
    if (adaptive := summary["methods"].get("adaptive")) is None:
        return []
    estimate = adaptive.get("estimate")
    if not estimate or estimate["accuracy"] is None:
        reason = adaptive.get("estimate_withheld")
        withheld = [f"The accuracy is not estimated. {reason}"] if reason and summary["rows_labelled"] else []
        return withheld + ([_margin_progress(estimate).strip()] if estimate else [])
    low, high = estimate["accuracy_interval"]
    fewest, most = estimate["mistakes_left_interval"]
    advice = _margin_progress(estimate)
    if (needed := estimate.get("labels_for_3_points")) is not None:
        advice = f" For ±3 points, pass --margin 3, which takes about {pluralize(needed, 'more label')}."
    return [
        f"The labels have shown {pluralize(estimate['mistakes_found'], 'mistake')}. From "
        f"{pluralize(estimate['sample'], 'random row')}, the model's accuracy is about "
        f"{estimate['accuracy']:.1%} (95% interval {low:.1%} to {high:.1%}), which leaves about "
        f"{estimate['mistakes_left']:,} mistakes unlabelled ({fewest:,} to {most:,}).{advice}"
    ]


def _changes(summary: Summary) -> list[str]:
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
    values = cast(dict[str, Any], changes)
    parts = [words.format(values[name]) for name, words in wording.items() if values[name] is not None]
    return [f"Since {changes['since']}: {', '.join(parts)}."]


def _comparisons(summary: Summary) -> list[str]:
    sentences = []
    for entry in summary.get("comparison") or ():
        sentence = (
            f"The model and {entry['second_opinion']} disagree on {pluralize(entry['disagreements'], 'row')}."
        )
        low, high = (100 * bound for bound in entry["difference_interval"])
        if entry["labelled"]:
            sentence += (
                f" Of the {entry['labelled']:,} with a label, only the model is right on "
                f"{entry['better']:,}, "
                f"and only the other on {entry['worse']:,} (worse.csv)."
            )
        if entry["labelled"] and entry["difference"] is not None:
            interval = f" (95% interval {low:+.1f} to {high:+.1f})" if low < high else ""
            sentence += (
                f" The model's accuracy differs from the other's by {100 * entry['difference']:+.1f} "
                f"points{interval}."
            )
        elif entry["disagreements"]:
            sentence += f" {entry.get('difference_withheld')}"
        is_queued = next(iter(summary["methods"])) == "disagreement"
        sentences.append(sentence + (_margin_progress(entry) if is_queued else ""))
    return sentences


def findings(summary: Summary, queue: pa.Table) -> list[str]:
    """Return the sentences that sum up a run, the most useful first."""
    unreadable = (
        [f"{pluralize(n, 'file')} could not be read; see unreadable.csv."]
        if (n := summary["rows_unreadable"])
        else []
    )
    return [
        *_queue_yield(summary, queue),
        *_estimate(summary),
        *_comparisons(summary),
        *_changes(summary),
        *unreadable,
    ]


def notes(summary: Summary) -> list[str]:
    """Return each note once, after the names of the methods that made it."""
    makers: dict[str, list[str]] = {}
    for name, figures in summary["methods"].items():
        for note in figures["notes"]:
            makers.setdefault(note, []).append(name)
    everyone = len(summary["methods"])
    return [
        note if len(names) == everyone > 1 else f"{', '.join(names)}: {note}"
        for note, names in makers.items()
    ]


def methods_table(summary: Summary) -> Table:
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
        (name, *(format_optional(cast(dict[str, Any], figures)[key], style) for key, style in styles.items()))
        for name, figures in summary["methods"].items()
    ]
    return header, rows


def attacks_table(summary: Summary) -> Table | None:
    if not summary["attacks"]:
        return None
    method, figures = next(iter(summary["methods"].items()))
    rows: list[tuple[str, ...]] = [
        (
            name,
            f"{counts['rows']:,}",
            f"{counts['misclassified']:,}",
            f"{attack_figures['mean_position']:.1%}",
            format_optional(attack_figures["apfd_normalized"], ".4f"),
        )
        for name, counts in summary["attacks"].items()
        for attack_figures in [(figures["by_attack"] or {})[name]]
    ]
    return (
        "attack",
        "rows",
        "misclassified",
        f"mean position in {method}",
        "rescaled APFD among originals",
    ), rows


def closing(summary: Summary, queue: pa.Table, folder: Location) -> str:
    """Return the text with which a run ends in the terminal."""
    work = ""
    if summary["settings"]["model"]:
        work = f" ({summary['rows_inferred']:,} inferred, {summary['rows_reused']:,} reused)"
    tables = [console.table(*table) for table in (methods_table(summary), attacks_table(summary)) if table]
    places = (("Rankings", "rankings"), ("Queue", "queue.csv"), ("Report", "report.html"))
    blocks = [
        "\n".join(
            [
                f"Ranked {pluralize(summary['rows'] - summary['rows_labelled'], 'row')}{work}.",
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
