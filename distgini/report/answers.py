"""The report's first screen: how accurate the model is, what changed, where it is weak, and what to do.

Only a *night*, a run of `distgini nightly`, has changes. A *slice* is the rows that share a predicted class
or a value of the metadata, and the *queue* is the rows to label next.
"""

from dataclasses import dataclass

import pyarrow as pa

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.report import accuracy_wording, model_wording, night_wording
from distgini.report.slice_wording import slice_figures, slice_name
from distgini.runs.drift_summary import is_alarm_on
from distgini.runs.slice_summary import Slice
from distgini.runs.summary import Changes, Summary, counted_accuracy


@dataclass(frozen=True)
class Answer:
    question: str
    short: str
    details: list[str]
    is_alarm: bool = False
    section: str = ""  # the part of the report that has more


def _accuracy(summary: Summary) -> Answer:
    question = "How accurate?"
    if (counted := counted_accuracy(summary)) is not None:
        rows = pluralize(summary["rows"], "row")
        detail = f"Counted against the truth: {summary['misclassified']:,} of {rows} are wrong."
        return Answer(question, f"{counted:.1%}", [detail])

    estimate = summary.get("estimate")
    if estimate and estimate["accuracy"] is not None:
        covered = accuracy_wording.rows_covered(estimate, summary)
        detail = (
            f"On {covered}: {accuracy_wording.interval_text(estimate)}. "
            f"The labels have shown {pluralize(estimate['mistakes_found'], 'mistake')} there, "
            f"and about {estimate['mistakes_left']:,} are left."
        )
        details = [detail, *accuracy_wording.recent_sentences(summary)]
        if caveats := accuracy_wording.caveats(estimate):
            details.insert(1, " ".join(caveats))
        return Answer(question, f"About {estimate['accuracy']:.1%}", details)

    usual_reason = "That takes labels of random rows. The queue's are biased toward mistakes."
    return Answer(question, "Not known yet", [summary.get("estimate_withheld") or usual_reason])


def _changes(changes: Changes) -> Answer:
    drift, model = changes["drift"], changes["model"]
    is_alarm = is_alarm_on(drift)
    if is_alarm:
        short = f"Drift. {model_wording.short_verdict(model)}" if model else "Drift"
    elif model:
        short = model_wording.short_verdict(model)
    else:
        was_tested = "signals" in drift
        short = "No drift" if was_tested else "Nothing to report"
    section = "drift" if is_alarm else "history"
    is_worse = model is not None and model["verdict"] == "worse"
    return Answer("What changed?", short, night_wording.news(changes), is_alarm or is_worse, section)


def _weakness(slices: list[Slice]) -> Answer:
    question = "Where is it weak?"
    weak = [entry for entry in slices if entry["weak"]]
    if weak:
        details = [f"{slice_figures(weak[0])}."]
        if len(weak) > 1:
            details.append(f"Also weak: {format_list(map(slice_name, weak[1:]), 3)}.")
        return Answer(question, slice_name(weak[0]), details, section="slices")

    worst = slices[0]
    has_labels = any(entry["labelled"] for entry in slices)
    short = "No slice stands out" if has_labels else "Not known yet"
    detail = f"The highest estimate is for {slice_name(worst)}. {slice_figures(worst)}."
    return Answer(question, short, [detail], section="slices")


def _next_step(summary: Summary, queue: pa.Table) -> Answer:
    question = "What next?"
    changes = summary.get("changes")
    if changes and is_alarm_on(changes["drift"]):
        advice = "Fix their source. If they are the new normal, run the night again with --accept-drift."
        return Answer(question, "Look at the drifted rows", [advice], section="drift")
    if not len(queue):
        return Answer(question, "Export the mistakes", ["Use distgini export --format csv --mistakes."])

    details = ["Use distgini label, or label here and pass the saved file as --labels."]
    estimate, model = summary.get("estimate"), changes["model"] if changes else None
    if model and model["labels_needed"] and not model["accepted"]:
        details.append("Its random rows decide whether the new model is better.")
    elif estimate:
        details += accuracy_wording.margin_advice(estimate)
    elif summary["rows_with_truth"] < summary["rows"]:
        details.append("For the accuracy to ±3 points, rank with --margin 3.")
    return Answer(question, f"Label the queue's {pluralize(len(queue), 'row')}", details, section="queue")


def answers(summary: Summary, queue: pa.Table) -> list[Answer]:
    """Return the answers in the order in which the report shows them. Only a night has one on changes."""
    shown = [_accuracy(summary)]
    changes = summary.get("changes")
    if changes:
        shown.append(_changes(changes))
    return [*shown, _weakness(summary["slices"]), _next_step(summary, queue)]
