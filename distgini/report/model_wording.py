"""What a night says of a model that is not the accepted one, in sentences.

A *night* is one run of `distgini nightly`. Its model is compared with the *accepted* one: the workspace's
first, or the last that a night with --accept-model had.
"""

from distgini.core.console import pluralize
from distgini.findings import model_changes
from distgini.findings.gate import doubt_from_learning
from distgini.findings.region_changes import differences_in
from distgini.runs.summary import ModelChanges, ModelVerdict


def _in_points(difference: float | None, interval: list[float]) -> str:
    low, high = (100 * end for end in interval)
    if difference is None:
        return f"between {low:+.1f} and {high:+.1f} points"
    ends = f" (95% interval {low:+.1f} to {high:+.1f})" if low < high else ""
    return f"{100 * difference:+.1f} points{ends}"


def _differences(figures: ModelVerdict) -> str:
    """Give the difference in accuracy or, for boxes and spans, each difference that is known."""
    difference, interval = figures["difference"], figures["difference_interval"]
    if "recall_difference" not in figures:
        return _in_points(difference, interval) if difference is not None and interval else ""
    if not (figures["sample"] or figures["verdict"] or difference is not None):
        return ""
    return ", ".join(
        f"{name} {_in_points(difference, interval) if interval else 'not known'}"
        for name, (difference, interval) in differences_in(figures).items()
    )


def is_exactly_as_good(figures: ModelVerdict) -> bool:
    intervals = ("difference_interval", "precision_difference_interval", "recall_difference_interval")
    return all(figures.get(name, [0, 0]) == [0, 0] for name in intervals)


def verdict_sentences(figures: ModelVerdict, can_be_labelled: bool = True) -> list[str]:
    """Say whether the model is better or worse, or else what would tell."""
    if why := figures["verdict_withheld"]:
        return [f"The model cannot be compared with the accepted one, since {why}."]
    if verdict := figures["verdict"]:
        return [f"The new model is {verdict} than the accepted one: {_differences(figures)}."]
    if is_exactly_as_good(figures):
        return ["The new model is exactly as accurate as the accepted one, on the rows that both have seen."]

    so_far = f": so far {differences}" if (differences := _differences(figures)) else ""
    sentences = [f"There is no verdict yet on the new model{so_far}."]
    if advice := figures.get("corrections_needed"):
        sentences.append(advice)
    if figures["labels_needed"] and can_be_labelled:
        needed = pluralize(figures["labels_needed"], "more label")
        sentences.append(
            f"One may take {needed}, which the queue draws from the rows on which the two differ."
        )
    return sentences + doubt_from_learning(figures)


def model_paragraphs(changes: ModelChanges) -> list[str]:
    """Describe a night's model beside the accepted one. The nights of earlier releases have no verdict."""
    is_new, is_accepted = changes.get("is_new", True), changes.get("accepted", False)
    if is_accepted and changes["rows_compared"] and not changes["predictions_changed"]:
        return ["The model changed, and predicts what the accepted one did."]
    opening = "The model changed" if is_new else "The model is not the accepted one"
    if not is_new and is_accepted:
        opening = "The model replaces the accepted one"
    if changes["rows_compared"]:
        compared = pluralize(changes["rows_compared"], "prediction")
        opening += f": {changes['predictions_changed']:,} of {compared} differ"

    sentences = [f"{opening}."]
    if changes["fixed"] or changes["broken"]:
        sentences.append(f"The labelled rows that it broke and fixed are in {model_changes.NAME}.")
    if "verdict" not in changes:
        return [" ".join(sentences)]
    if is_accepted:
        sentences.append("It is the accepted model from now on.")
    elif changes["verdict"] != "worse":
        sentences.append("A night with --accept-model makes it the baseline.")
    return [" ".join(verdict_sentences(changes, can_be_labelled=not is_accepted)), " ".join(sentences)]
