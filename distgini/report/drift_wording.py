"""What a night's drift test found, in sentences.

A *night* is one run of `distgini nightly`. It tests its new rows for drift by several *signals*: confidence,
predicted classes and features. Each has a distance from the reference rows, and a limit for that distance.
A *slice* is the rows that share one value of a column.
"""

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.findings import drift_watch
from distgini.runs.drift_summary import Drift, DriftFigure, DriftSlice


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


def gate_message(drift: Drift | None) -> str:
    """Return what `distgini check --no-drift` says of a run."""
    if drift is None:
        return "drift was not tested. That takes `distgini nightly`, and an earlier night or a --reference."
    return " ".join(drift_sentences(drift))
