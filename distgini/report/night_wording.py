"""What changed since the night before, in sentences."""

from typing import Any, cast

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.findings import drift_watch, model_changes
from distgini.runs.summary import Changes, Drift, ModelChanges


def _what_moved(drift: Drift) -> list[str]:
    phrases = []
    for name, figure in drift["signals"].items():
        if not figure["alarm"]:
            continue
        size = f"distance {figure['distance']:.2f}, limit {figure['limit']:.2f}"
        if name == "confidence":
            phrases.append(
                f"the confidence, from a mean of {figure['before']:.1%} to {figure['now']:.1%} ({size})"
            )
        elif name == "classes":
            phrases.append(
                f"the predicted classes, where {figure['grew_most']} went from {figure['before']:.0%} to "
                f"{figure['now']:.0%} ({size})"
            )
        else:
            phrases.append(f"the features ({size})")
    return phrases or ["the confidence in a slice"]


def drift_sentences(drift: Drift) -> list[str]:
    new_rows = pluralize(drift["rows"], "new row")
    if drift["alarm"]:
        sentences = [f"Drift alarm on {new_rows}. What moved: {'; '.join(_what_moved(drift))}."]
        if slices := drift["slices"]:
            first, others = slices[0], [f"{entry['column']} = {entry['value']}" for entry in slices[1:]]
            sentences.append(
                f"It is clearest in {first['column']} = {first['value']} ({pluralize(first['rows'], 'row')}, "
                f"confidence {first['confidence_before']:.1%} to {first['confidence_now']:.1%})"
                f"{', then in ' + format_list(others, 2) if others else ''}."
            )
        return [" ".join([*sentences, f"The rows are in {drift_watch.NAME}."])]
    if "accepted" in drift:
        return ["The drifted and the new rows were accepted as the reference."]
    if "signals" in drift:
        name, nearest = max(drift["signals"].items(), key=lambda pair: pair[1]["distance"] / pair[1]["limit"])
        sentence = (
            f"No drift in {new_rows} (nearest its limit: {name}, {nearest['distance']:.2f} of "
            f"{nearest['limit']:.2f})."
        )
    elif drift["rows"]:
        sentence = f"Drift was not tested on {new_rows}. {drift['untested']}"
    else:
        sentence = "There are no new rows to test for drift."
    standing = "The last drift alarm stands until a healthy night follows, or a night has --accept-drift."
    return [sentence, standing] if drift["earlier_alarm_stands"] else [sentence]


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
    model, drift = changes.get("model"), changes.get("drift")
    return [*([model_sentence(model)] if model else []), *(drift_sentences(drift) if drift else [])]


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
