"""The report's title, and what it tells its reader to do next.

A *night* is one run of `distgini nightly`, whose model is compared with the *accepted* one. The *queue* is
the rows to label next.
"""

import shlex
from dataclasses import dataclass

import pyarrow as pa

from distgini.core.console import pluralize
from distgini.report import accuracy_wording
from distgini.runs.drift_summary import is_alarm_on
from distgini.runs.summary import ModelChanges, Summary, counted_accuracy
from distgini.storage.location import Location


@dataclass(frozen=True)
class Step:
    action: str
    section: str  # the part of the report in which to do it
    advice: str
    command: str = ""  # or an option of one, which ends the advice


def _model_and_alarm(summary: Summary) -> tuple[ModelChanges | None, bool]:
    changes = summary.get("changes")
    return (changes["model"], is_alarm_on(changes["drift"])) if changes else (None, False)


def headline(summary: Summary, queue: pa.Table) -> str:
    """Return the run's most pressing news or, without any, what there is to label."""
    model, has_drifted = _model_and_alarm(summary)
    if model and model["verdict"]:
        return f"The new model is {model['verdict']}{', and the data has drifted' if has_drifted else ''}."
    if has_drifted:
        return "The data has drifted."
    if model and model["labels_needed"] and not model["accepted"]:
        return "The model has changed, and there is no verdict yet."
    n_ranked = summary["rows"] - summary["rows_labelled"]
    if not n_ranked:
        return f"Nothing is left to label: all {pluralize(summary['rows'], 'row')} have a label."
    if len(queue) > 1:
        return f"Label these {len(queue):,} of {pluralize(n_ranked, 'row')} first."
    return "Label this row first."


def _step_for_model(model: ModelChanges) -> Step | None:
    if model["verdict"] == "worse" and model["accepted"]:
        return Step("Look at what the new model broke", "model", "It was accepted although it is worse.")
    if model["verdict"] == "worse":
        return Step(
            "Do not ship the new model", "model", "Keep the accepted one, and see what this one broke."
        )
    if model["verdict"] == "better" and not model["accepted"]:
        advice = "If nothing that it broke matters, run the next night with"
        return Step("Accept the new model", "model", advice, "--accept-model")
    if model["verdict"] is None and model["rows_maybe_learnt"] and not model["training_is_known"]:
        advice = "Until then, earlier labels prove little. Pass a file of their ids, or none, as"
        return Step("Say which labelled rows the new model has learnt", "model", advice, "--trained-on")
    return None


def _why_label(summary: Summary, queue: pa.Table, model: ModelChanges | None) -> str:
    """Say what further labels would tell."""
    if model and model["labels_needed"] and not model["accepted"]:
        return f"A verdict on the new model may take {pluralize(model['labels_needed'], 'more label')}."
    estimate = summary.get("estimate")
    if estimate and "margin" in estimate:
        return " ".join(accuracy_wording.margin_progress(estimate))
    if estimate and not accuracy_wording.has_headline(estimate) and "labels_for_3_points" in estimate:
        needed = pluralize(estimate["labels_for_3_points"], "more label")
        return f"To know the accuracy soonest, rank with --margin 3, which takes about {needed}."
    if "random" in queue.column_names and any(queue["random"].to_pylist()):
        return "They are likely mistakes, and random rows that tell the accuracy."
    if estimate is None and counted_accuracy(summary) is None:
        return "They are the likeliest mistakes. To learn the accuracy too, rank with --margin 3."
    return "They are the likeliest mistakes."


def _step_for_queue(summary: Summary, queue: pa.Table, model: ModelChanges | None) -> Step:
    out = Location.parse(summary["settings"]["out"])
    run_option = f"--run {shlex.quote(str(out))}"
    if not len(queue):
        command = f"distgini export {run_option} --format csv --mistakes --out mistakes.csv"
        return Step("Export the mistakes", "slices", "No row is left to label, so run", command)
    action, why = f"Label the queue's {pluralize(len(queue), 'row')}", _why_label(summary, queue, model)
    if out.scheme:  # the labelling server keeps labels only on a disk
        return Step(action, "queue", f"{why} Label below, and pass the saved file as", "--labels")
    return Step(action, "queue", f"{why} Label below, or run", f"distgini label {run_option}")


def next_steps(summary: Summary, queue: pa.Table) -> list[Step]:
    """Return what to do, the most pressing first."""
    model, has_drifted = _model_and_alarm(summary)
    steps = []
    if model and (step := _step_for_model(model)):
        steps.append(step)
    if has_drifted:
        advice = "Fix it or, if they are the new normal, run the next night with"
        steps.append(Step("Find the source of the drifted rows", "drift", advice, "--accept-drift"))
    if (regions := summary.get("regions")) and regions["rows_to_correct"]:
        rows = pluralize(regions["rows_to_correct"], "row")
        command = f"distgini label --run {shlex.quote(str(Location.parse(summary['settings']['out'])))}"
        advice = "The verdict “wrong” alone gives no recall. Open them among your labels in"
        steps.append(Step(f"Correct {rows} that you called wrong", "classes", advice, command))
    return [*steps, _step_for_queue(summary, queue, model)]
