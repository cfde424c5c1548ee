"""The report's first screen: how accurate the model is, what changed, where it is weak, and what to do."""

from dataclasses import dataclass

import pyarrow as pa

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.report import night_wording, wording
from distgini.runs.summary import Summary


@dataclass(frozen=True)
class Answer:
    question: str
    short: str
    details: list[str]
    is_alarm: bool = False
    section: str = ""  # the part of the report that has more


def _accuracy(summary: Summary) -> Answer:
    question, estimate, wrong = "How accurate?", summary.get("estimate"), summary["misclassified"]
    if wrong is not None and summary["rows_with_truth"] == summary["rows"]:
        detail = f"Counted against the truth: {wrong:,} of {pluralize(summary['rows'], 'row')} are wrong."
        return Answer(question, f"{1 - wrong / summary['rows']:.1%}", [detail])
    if estimate and estimate["accuracy"] is not None:
        low, high = estimate["accuracy_interval"]
        detail = (
            f"95% interval {low:.1%} to {high:.1%}, from {pluralize(estimate['sample'], 'random row')}. The "
            f"labels have shown {pluralize(estimate['mistakes_found'], 'mistake')}, and about "
            f"{estimate['mistakes_left']:,} are left."
        )
        return Answer(question, f"About {estimate['accuracy']:.1%}", [detail])
    reason = (
        summary.get("estimate_withheld")
        or "That takes labels of random rows. The queue's are biased toward mistakes."
    )
    return Answer(question, "Not known yet", [reason])


def _changes(summary: Summary) -> list[Answer]:
    if not (changes := summary.get("changes")):
        return []
    drift, model = changes["drift"], changes["model"]
    is_alarm = drift["alarm"] or drift["earlier_alarm_stands"]
    short = " and ".join(["drift"] * is_alarm + ["a new model"] * bool(model)).capitalize()
    quiet = "No drift" if "signals" in drift else "Nothing to report"
    section = "drift" if drift["alarm"] else "history"
    return [Answer("What changed?", short or quiet, night_wording.news(changes), is_alarm, section)]


def _weakness(summary: Summary) -> Answer:
    question, slices = "Where is it weak?", summary["slices"]
    if weak := [entry for entry in slices if entry["weak"]]:
        details = [f"{wording.slice_figures(weak[0])}."]
        if len(weak) > 1:
            details.append(f"Also weak: {format_list(map(wording.slice_name, weak[1:]), 3)}.")
        return Answer(question, wording.slice_name(weak[0]), details, section="slices")
    has_labels = any(entry["labelled"] for entry in slices)
    details = [
        f"The highest estimate is for {wording.slice_name(slices[0])}. {wording.slice_figures(slices[0])}."
    ]
    return Answer(
        question, "No slice stands out" if has_labels else "Not known yet", details, section="slices"
    )


def _next_step(summary: Summary, queue: pa.Table) -> Answer:
    question, changes, estimate = "What next?", summary.get("changes"), summary.get("estimate")
    if changes and changes["drift"]["alarm"]:
        advice = "Fix their source. If they are the new normal, run the night again with --accept-drift."
        return Answer(question, "Look at the drifted rows", [advice], section="drift")
    if not len(queue):
        return Answer(question, "Export the mistakes", ["Use distgini export --format csv --mistakes."])
    details = ["Use distgini label, or label here and pass the saved file as --labels."]
    if estimate and (advice := wording.margin_advice(estimate)):
        details.append(advice.strip())
    elif not estimate and summary["rows_with_truth"] < summary["rows"]:
        details.append("For the accuracy to ±3 points, rank with --margin 3.")
    return Answer(question, f"Label the queue's {pluralize(len(queue), 'row')}", details, section="queue")


def answers(summary: Summary, queue: pa.Table) -> list[Answer]:
    return [_accuracy(summary), *_changes(summary), _weakness(summary), _next_step(summary, queue)]
