"""What changed since the night before, in sentences.

A *night* is one run of `distgini nightly`. It tests its new rows for drift by several *signals*: confidence,
predicted classes and features. Each has a distance from the reference rows, and a limit for that distance.
A *slice* is the rows that share one value of a column.
"""

from typing import Any, cast

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.findings import drift_watch, model_changes
from distgini.runs.summary import Changes, Drift, DriftFigure, DriftSlice, ModelChanges


def _describe_move(signal: str, figure: DriftFigure) -> str:
    size = f"distance {figure['distance']:.2f}, limit {figure['limit']:.2f}"
    if signal == "confidence":
        return f"the confidence, from a mean of {figure['before']:.1%} to {figure['now']:.1%} ({size})"
    if signal == "classes":
        growth = f"{figure['grew_most']} went from {figure['before']:.0%} to {figure['now']:.0%}"
        return f"the predicted classes, where {growth} ({size})"
    return f"the features ({size})"


def _where_it_is_clearest(slices: list[DriftSlice]) -> str:
    name, *other_names = (f"{entry['column']} = {entry['value']}" for entry in slices)
    clearest = slices[0]
    confidence = f"confidence {clearest['confidence_before']:.1%} to {clearest['confidence_now']:.1%}"
    sentence = f"It is clearest in {name} ({pluralize(clearest['rows'], 'row')}, {confidence})"
    if other_names:
        sentence += f", then in {format_list(other_names, 2)}"
    return f"{sentence}."


def _alarm_text(drift: Drift) -> str:
    moves = [_describe_move(name, figure) for name, figure in drift["signals"].items() if figure["alarm"]]
    what_moved = "; ".join(moves) or "the confidence in a slice"
    sentences = [f"Drift alarm on {pluralize(drift['rows'], 'new row')}. What moved: {what_moved}."]
    if drift["slices"]:
        sentences.append(_where_it_is_clearest(drift["slices"]))
    sentences.append(f"The rows are in {drift_watch.NAME}.")
    return " ".join(sentences)


def _quiet_text(drift: Drift) -> str:
    new_rows = pluralize(drift["rows"], "new row")
    if "signals" in drift:
        signals = drift["signals"]
        nearest = max(signals, key=lambda name: signals[name]["distance"] / signals[name]["limit"])
        figure = f"{signals[nearest]['distance']:.2f} of {signals[nearest]['limit']:.2f}"
        return f"No drift in {new_rows} (nearest its limit: {nearest}, {figure})."
    if drift["rows"]:
        return f"Drift was not tested on {new_rows}. {drift['untested']}"
    return "There are no new rows to test for drift."


def drift_sentences(drift: Drift) -> list[str]:
    if drift["alarm"]:
        return [_alarm_text(drift)]
    if "accepted" in drift:
        return ["The drifted and the new rows were accepted as the reference."]
    sentences = [_quiet_text(drift)]
    if drift["earlier_alarm_stands"]:
        sentences.append(
            "The last drift alarm stays on until a healthy night follows, or a night has --accept-drift."
        )
    return sentences


def model_sentence(changes: ModelChanges) -> str:
    if not changes["rows_compared"]:
        return "The model changed. The pool has no row of the night before on which to compare the two."
    sentence = (
        f"The model changed: {changes['predictions_changed']:,} of "
        f"{pluralize(changes['rows_compared'], 'prediction')} differ."
    )
    if not changes["rows_labelled"]:
        return f"{sentence} No row has a label to tell which model is right."
    return (
        f"{sentence} Of {pluralize(changes['rows_labelled'], 'labelled row')}, it fixed {changes['fixed']:,} "
        f"and broke {changes['broken']:,} ({model_changes.NAME})."
    )


def news(changes: Changes) -> list[str]:
    """Return the sentences on a new model and on drift."""
    sentences = []
    if model := changes.get("model"):
        sentences.append(model_sentence(model))
    if drift := changes.get("drift"):
        sentences += drift_sentences(drift)
    return sentences


def counts(changes: Changes) -> list[str]:
    """Return the sentence on what was added and removed, unless there was no night before."""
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
    return [f"Since {changes['since']}: {', '.join(parts)}."] if changes["since"] else []
