"""What a run found, in the sentences and tables that the terminal and the report share."""

import shlex
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.console import format_optional, pluralize
from distgini.core.types import UNKNOWN
from distgini.report import night_wording
from distgini.runs.summary import Comparison, Estimate, Slice, Summary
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
    """Say how many mistakes the queue holds, if the truth is known."""
    if "truth" not in queue.column_names:
        return []
    with_truth = queue.filter(pc.field("truth") != UNKNOWN)
    wrong, wrong_unlabelled = summary["misclassified"], summary["misclassified_unlabelled"]
    if wrong is None or wrong_unlabelled is None or not len(with_truth):
        return []
    n_found = len(with_truth.filter(pc.field("is_mistake")))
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


def margin_advice(estimate: Estimate) -> str:
    if (needed := estimate.get("labels_for_3_points")) is not None:
        return f" For ±3 points, pass --margin 3, which takes about {pluralize(needed, 'more label')}."
    return _margin_progress(estimate)


def slice_name(entry: Slice) -> str:
    return f"{entry['column']} = {entry['value']}"


def slice_figures(entry: Slice) -> str:
    """Give a slice's error rate, with what it rests on."""
    rate = f"{entry['error_rate']:.1%} of its {pluralize(entry['rows'], 'row')} are wrong"
    if entry["basis"] == "counted":
        return rate
    if interval := entry["error_rate_interval"]:
        return f"About {rate} (95% interval {interval[0]:.1%} to {interval[1]:.1%})"
    return f"By a model's estimate, {rate}"


def _weak_slices(summary: Summary) -> list[str]:
    weak = [entry for entry in summary.get("slices", ()) if entry["weak"]]
    return [f"The model is weak on {slice_name(entry)}. {slice_figures(entry)}." for entry in weak[:3]]


def _estimate(summary: Summary) -> list[str]:
    adaptive = summary["methods"].get("adaptive")
    estimate = (adaptive or summary).get("estimate")
    if not estimate or estimate["accuracy"] is None:
        reason = adaptive and adaptive.get("estimate_withheld")
        withheld = [f"The accuracy is not estimated. {reason}"] if reason and summary["rows_labelled"] else []
        return withheld + ([_margin_progress(estimate).strip()] if estimate else [])
    low, high = estimate["accuracy_interval"]
    fewest, most = estimate["mistakes_left_interval"]
    advice = margin_advice(estimate)
    return [
        f"The labels have shown {pluralize(estimate['mistakes_found'], 'mistake')}. From "
        f"{pluralize(estimate['sample'], 'random row')}, the model's accuracy is about "
        f"{estimate['accuracy']:.1%} (95% interval {low:.1%} to {high:.1%}), which leaves about "
        f"{estimate['mistakes_left']:,} mistakes unlabelled ({fewest:,} to {most:,}).{advice}"
    ]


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


def lesser_findings(summary: Summary, queue: pa.Table) -> list[str]:
    """Return the sentences that the report puts below its answers."""
    changes, n_unreadable = summary.get("changes"), summary["rows_unreadable"]
    return [
        *_queue_yield(summary, queue),
        *_comparisons(summary),
        *(night_wording.counts(changes) if changes else []),
        *(
            [f"{pluralize(n_unreadable, 'file')} could not be read; see unreadable.csv."]
            if n_unreadable
            else []
        ),
    ]


def findings(summary: Summary, queue: pa.Table) -> list[str]:
    """Return the sentences that sum up a run, the most useful first."""
    changes = summary.get("changes")
    return [
        *(night_wording.news(changes) if changes else []),
        *_estimate(summary),
        *_weak_slices(summary),
        *lesser_findings(summary, queue),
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
        "\n".join([*notes(summary), *summary["slice_notes"]]),
        "\n".join(f"{title + ':':<10}{folder / name}" for title, name in places),
        "To label the queue: distgini label --run "
        f"{shlex.quote(str(Location.parse(summary['settings']['out'])))}"
        if len(queue) and not folder.scheme
        else "",
    ]
    return "\n" + "\n\n".join(filter(None, blocks))
