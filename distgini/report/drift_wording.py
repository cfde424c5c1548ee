"""What a night's drift test found, in sentences.

A *night* is one run of `distgini nightly`. It tests its new rows for drift by several *signals*, such as the
confidence. Each has a distance from the reference rows, and a limit for that distance. A *slice* is the rows
that share one value of a column.
"""

from datetime import datetime

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.findings.drift_alarm import ROWS_FILE
from distgini.runs.drift_summary import Drift, DriftClass, DriftFigure, DriftSlice, EarlierAlarm

_CLASSES_NAMED = 3
_ROWS = f"The rows are in {ROWS_FILE}."


def _describe_move(signal: str, figure: DriftFigure) -> str:
    if signal == "confidence":
        return f"the confidence, from a mean of {figure['before']:.1%} to {figure['now']:.1%}"
    if signal == "classes":
        growth = f"{figure['grew_most']} went from {figure['before']:.0%} to {figure['now']:.0%}"
        return f"the predicted classes, where {growth}"
    if signal == "regions":
        of_class = f" of the class {figure['of_class']}" if "of_class" in figure else ""
        means = f"from a mean of {figure['before']:.2f} to {figure['now']:.2f}"
        return f"the number of predictions{of_class} in a row, {means}"
    if signal == "instability":
        growth = f"from {figure['before']:.1%} to {figure['now']:.1%}"
        return f"the rows that lose their confidence when shifted or blurred, as attacked ones do, {growth}"
    return "the features"


def _describe_class(entry: DriftClass) -> str:
    now = f"{entry['share_now']:.2%}" if entry["rows"] else "none"
    return f"the class {entry['name']}, from {entry['share_before']:.2%} of the rows to {now}"


def _where_it_is_clearest(slices: list[DriftSlice]) -> str:
    name, *other_names = (f"{entry['column']} = {entry['value']}" for entry in slices)
    clearest = slices[0]
    if clearest.get("is_new"):
        name += ", which is new"
    if "grew_most" in clearest:
        change = (
            f"class {clearest['grew_most']} {clearest['share_before']:.0%} to {clearest['share_now']:.0%}"
        )
    else:
        change = f"confidence {clearest['confidence_before']:.1%} to {clearest['confidence_now']:.1%}"
    sentence = f"It is clearest in {name} ({pluralize(clearest['rows'], 'row')}, {change})"
    if other_names:
        sentence += f", then in {format_list(other_names, 2)}"
    return f"{sentence}."


def _what_moved(alarm: Drift | EarlierAlarm, with_distances: bool = True) -> str:
    """Say what raised an alarm, and where it is clearest."""
    moves = []
    for name, figure in alarm["signals"].items():
        if figure["alarm"]:
            size = f" (distance {figure['distance']:.2f}, limit {figure['limit']:.2f})"
            moves.append(_describe_move(name, figure) + (size if with_distances else ""))
    classes, shares = alarm.get("classes", []), alarm["signals"]["classes"]
    if shares["alarm"]:  # which has named the class that grew most. One that only made room is no news.
        growth = shares["now"] - shares["before"]
        classes = [
            entry
            for entry in classes
            if entry["name"] != shares["grew_most"]
            and not 0 <= entry["share_before"] - entry["share_now"] <= growth + 1e-9
        ]
    moves += map(_describe_class, classes[:_CLASSES_NAMED])
    if not moves:
        is_new = alarm["slices"][0].get("is_new")
        moves = ["the rows of a new value in the metadata" if is_new else "the confidence in a slice"]
    sentences = [f"What moved: {'; '.join(moves)}."]
    if alarm["slices"]:
        sentences.append(_where_it_is_clearest(alarm["slices"]))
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
    if n_untested := drift.get("earlier_rows_untested"):
        untested = pluralize(n_untested, "new row")
        return (
            f"The last {untested} could not be tested for drift, and none has come since. "
            "That stays so until more rows are tested, or a night has --accept-drift."
        )
    return "There are no new rows to test for drift."


def _standing_alarm_sentences(drift: Drift) -> list[str]:
    sentences = [
        "The last drift alarm stays on until a healthy night follows, or a night has --accept-drift."
    ]
    if "alarm_kept_because" in drift:
        sentences.append(f"This night could not end it. {drift['alarm_kept_because']}")
    if earlier := drift.get("earlier_alarm"):
        new_rows = pluralize(earlier["rows"], "new row")
        sentences.append(
            f"It was raised on {new_rows} in the night {earlier['night']}. {_what_moved(earlier)} {_ROWS}"
        )
    return sentences


def drift_sentences(drift: Drift) -> list[str]:
    """Say what a night's test found, and what an earlier alarm that stays on had found."""
    if drift["alarm"]:
        return [f"Drift alarm on {pluralize(drift['rows'], 'new row')}. {_what_moved(drift)} {_ROWS}"]
    if "accepted" in drift:
        return ["The drifted and the new rows were accepted as the reference."]
    if drift["earlier_alarm_stands"]:
        return [_quiet_text(drift), *_standing_alarm_sentences(drift)]
    return [_quiet_text(drift)]


def alarm_in_short(drift: Drift) -> list[str]:
    """Say when the alarm that is on was raised and what moved, without the test's own figures."""
    if drift["alarm"]:
        opening = f"The {pluralize(drift['rows'], 'new row')} are unlike the earlier ones."
        return [opening, _what_moved(drift, with_distances=False)]
    earlier = drift.get("earlier_alarm")
    if not earlier:
        return ["An earlier night raised it."]
    raised = datetime.strptime(earlier["night"][:16], "%Y-%m-%dT%H-%M")  # a night is named by its time
    opening = f"It was raised on {raised:%Y-%m-%d at %H:%M} UTC, by {pluralize(earlier['rows'], 'new row')}."
    return [opening, _what_moved(earlier, with_distances=False)]


def gate_message(drift: Drift | None) -> str:
    """Return what `distgini check --no-drift` says of a run."""
    if drift is None:
        return "drift was not tested. That takes `distgini nightly`, and an earlier night or a --reference."
    return " ".join(drift_sentences(drift))
