"""What a run found, in the sentences and tables that the terminal and the report share.

The *queue* is the rows to label next. A *slice* is the rows that share a predicted class or a value of the
metadata. APFD, the average percentage of faults detected,
is the higher the earlier a ranking puts the mistakes.
"""

import re
import shlex
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.console import format_optional, pluralize
from distgini.core.types import UNKNOWN
from distgini.report import accuracy_wording, class_wording, night_wording, region_wording
from distgini.report.slice_wording import weak_slices
from distgini.runs.run import COPIED_INPUTS
from distgini.runs.summary import Comparison, Summary
from distgini.storage.location import Location
from distgini.tasks.catalogue import TASKS, name_in
from distgini.tasks.decision_rule import DecisionRule

Table = tuple[tuple[str, ...], list[tuple[str, ...]]]


def without_internal_paths(sentences: list[str], summary: Summary) -> list[str]:
    """Name by its keyword each file that is only a copy of an object that was passed from Python."""
    folder = Location.parse(summary["settings"]["out"]) / COPIED_INPUTS
    spellings = "|".join(map(re.escape, (folder.uri, str(folder))))
    copy = re.compile(rf"(?:{spellings})/(\w+)-[0-9a-f]+\.arrow")
    return [copy.sub(r"the `\1` passed from Python", sentence) for sentence in sentences]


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
    noun, are_wrong = accuracy_wording.row_noun(summary), "are misclassified"
    if summary.get("regions"):
        are_wrong = "have an error"
    return [
        f"The queue holds {pluralize(n_found, 'mistake')}, "
        f"where as many random rows would hold {by_chance:,.1f}. "
        f"In all, {wrong:,} of {pluralize(known, noun)} {are_wrong} ({wrong / known:.1%})."
    ]


def _describe_comparison(entry: Comparison, is_queued: bool) -> str:
    """Say how the model compares with a second opinion. `is_queued` if the queue is drawn for that."""
    sentences = [
        f"The model and {entry['second_opinion']} disagree on {pluralize(entry['disagreements'], 'row')}."
    ]
    if entry["labelled"]:
        sentences.append(
            f"Of the {entry['labelled']:,} with a label, only the model is right on {entry['better']:,}, "
            f"and only the other on {entry['worse']:,} (worse.csv)."
        )
    if entry["labelled"] and entry["difference"] is not None:
        points = 100 * entry["difference"]
        low, high = (100 * bound for bound in entry["difference_interval"])
        interval = f" (95% interval {low:+.1f} to {high:+.1f})" if low < high else ""
        sentences.append(f"The model's accuracy differs from the other's by {points:+.1f} points{interval}.")
    elif why_withheld := entry.get("difference_withheld"):
        sentences.append(why_withheld)
    if is_queued:
        sentences += accuracy_wording.margin_progress(entry)
    return " ".join(sentences)


def _decision_rule(summary: Summary) -> list[str]:
    """Say how the model's probabilities become a class, unless the likeliest one simply wins."""
    rule = DecisionRule.from_summary(summary.get("decision_rule"), summary["classes"])
    if rule is None:
        return []
    if rule.column and not rule.thresholds:
        return [f"Predictions come from the column {rule.column!r}."]
    origin = f"Predictions come from the column {rule.column!r}. " if rule.column else ""
    described = rule.describe(summary["classes"], TASKS[name_in(summary)].thresholds_apply_to)
    return [f"{origin}The prediction is {described}."]


def _stand_ins(summary: Summary) -> list[str]:
    """Say what a cheap copy of the model did, and which stand-in for the model did not pass its check."""
    sentences = []
    screening = summary.get("screening")
    if screening and screening["copy"]:
        sentences.append(
            f"A cheap copy of the model ({screening['copy']}) screened the pool, and the model itself saw "
            f"{screening['rows_exact']:,} of {pluralize(summary['rows'], 'row')}, the queue among them. "
            "The confidence in the other rows is rough."
        )
    findings = {
        "differs": "differed from the model's own outputs, so the model itself was used",
        "varies": "could not be checked, since the model's own outputs vary from call to call",
        "skipped": "could not be checked against the model",
    }
    for check in summary.get("checked") or ():
        if check["result"] in findings:
            sentences.append(f"The {check['what']} of {check['model']} {findings[check['result']]}.")
    return sentences


def lesser_findings(summary: Summary, queue: pa.Table) -> list[str]:
    """Return the sentences that the report puts below its answers."""
    sentences = [
        *region_wording.error_sentences(summary),
        *class_wording.worst_classes(summary),
        *_decision_rule(summary),
        *_queue_yield(summary, queue),
    ]
    first_method = next(iter(summary["methods"]))
    for entry in summary.get("comparison") or ():
        sentences.append(_describe_comparison(entry, is_queued=first_method == "disagreement"))
    if changes := summary.get("changes"):
        sentences += night_wording.counts(changes)
    sentences += _stand_ins(summary)
    if n_unreadable := summary["rows_unreadable"]:
        if summary.get("off_label") is None:
            sentences.append(f"{pluralize(n_unreadable, 'file')} could not be read; see unreadable.csv.")
        else:
            sentences.append(f"{pluralize(n_unreadable, 'row')} got no answer; see unreadable.csv.")
    if (off_label := summary.get("off_label")) is not None:
        sentences.append(f"{off_label:.1%} of the language model's probability is on no class.")
    return sentences


def findings(summary: Summary, queue: pa.Table) -> list[str]:
    """Return the sentences that sum up a run, the most useful first."""
    changes = summary.get("changes")
    news = night_wording.news(changes) if changes else []
    return [
        *news,
        *accuracy_wording.accuracy_sentences(summary),
        *region_wording.rate_sentences(summary),
        *weak_slices(summary),
        *lesser_findings(summary, queue),
    ]


def notes(summary: Summary) -> list[str]:
    """Return each note once, after the names of the methods that made it."""
    makers: dict[str, list[str]] = {}
    for name, figures in summary["methods"].items():
        for note in figures["notes"]:
            makers.setdefault(note, []).append(name)
    lines = []
    for note, names in makers.items():
        is_from_all_of_several = len(names) > 1 and len(names) == len(summary["methods"])
        lines.append(note if is_from_all_of_several else f"{', '.join(names)}: {note}")
    return lines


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
    """Tabulate where the first method puts each attack's rows, if any row is adversarial."""
    if not summary["attacks"]:
        return None
    method = next(iter(summary["methods"]))
    figures_by_attack = summary["methods"][method]["by_attack"] or {}
    header = (
        "attack",
        "rows",
        "misclassified",
        f"mean position in {method}",
        "rescaled APFD among originals",
    )
    rows: list[tuple[str, ...]] = []
    for name, counts in summary["attacks"].items():
        figures = figures_by_attack[name]
        position = f"{figures['mean_position']:.1%}"
        apfd = format_optional(figures["apfd_normalized"], ".4f")
        rows.append((name, f"{counts['rows']:,}", f"{counts['misclassified']:,}", position, apfd))
    return header, rows


def attack_tables(summary: Summary) -> list[tuple[str, Table]]:
    """Tabulate the attacks, and where every method puts their rows. Each table comes with its caption."""
    attacks = summary["attacks"]
    if not attacks:
        return []

    def by_method(key: str, style: str) -> Table:
        rows: list[tuple[str, ...]] = []
        for method, figures in summary["methods"].items():
            by_attack = figures["by_attack"] or {}
            rows.append((method, *(format_optional(by_attack[name][key], style) for name in attacks)))
        return ("method", *attacks), rows

    sizes: list[tuple[str, ...]] = [
        (name, f"{counts['rows']:,}", f"{counts['misclassified']:,}") for name, counts in attacks.items()
    ]
    return [
        ("The attacks", (("attack", "rows", "misclassified"), sizes)),
        ("Mean position of each attack's rows, where 0% is first", by_method("mean_position", ".1%")),
        ("Rescaled APFD of each attack's rows among the originals", by_method("apfd_normalized", ".4f")),
    ]


def closing(summary: Summary, queue: pa.Table, folder: Location) -> str:
    """Return the text with which a run ends in the terminal."""
    ranked = f"Ranked {pluralize(summary['rows'] - summary['rows_labelled'], 'row')}"
    if summary["settings"]["model"]:
        ranked += f" ({summary['rows_inferred']:,} inferred, {summary['rows_reused']:,} reused)"
    paragraphs = ["\n".join([f"{ranked}.", *findings(summary, queue)])]
    paragraphs += [
        console.table(*table) for table in (methods_table(summary), attacks_table(summary)) if table
    ]
    if all_notes := [*notes(summary), *summary["slice_notes"]]:
        paragraphs.append("\n".join(all_notes))
    places = {"Rankings:": "rankings", "Queue:": "queue.csv", "Report:": "report.html"}
    paragraphs.append("\n".join(f"{title:<10}{folder / name}" for title, name in places.items()))
    if len(queue) and not folder.scheme:  # labels are kept only on a disk
        out = Location.parse(summary["settings"]["out"])
        paragraphs.append(f"To label the queue: distgini label --run {shlex.quote(str(out))}")
    return "\n" + "\n\n".join(paragraphs)
