"""What a night says of a model that is not the accepted one, in sentences.

A *night* is one run of `distgini nightly`. Its model is compared with the *accepted* one: the workspace's
first, or the last that a night with --accept-model had.
"""

from distgini.core.console import pluralize
from distgini.findings import model_changes
from distgini.runs.summary import ModelChanges, ModelVerdict
from distgini.sampling.accuracy import TRAINED_ON_ADVICE


def _in_points(figures: ModelVerdict) -> str:
    assert figures["difference"] is not None and figures["difference_interval"] is not None
    low, high = (100 * end for end in figures["difference_interval"])
    interval = f" (95% interval {low:+.1f} to {high:+.1f})" if low < high else ""
    return f"{100 * figures['difference']:+.1f} points{interval}"


def verdict_sentences(figures: ModelVerdict, can_be_labelled: bool = True) -> list[str]:
    """Say whether the model is better or worse, or else what would tell."""
    if why := figures["verdict_withheld"]:
        return [f"The model cannot be compared with the accepted one, since {why}."]
    if verdict := figures["verdict"]:
        return [f"The new model is {verdict} than the accepted one: {_in_points(figures)}."]
    if figures["difference_interval"] == [0, 0]:
        return ["The new model is exactly as accurate as the accepted one, on the rows that both have seen."]

    so_far = "" if figures["difference"] is None else f": so far {_in_points(figures)}"
    sentences = [f"There is no verdict yet on the new model{so_far}."]
    if figures["labels_needed"] and can_be_labelled:
        needed = pluralize(figures["labels_needed"], "more label")
        sentences.append(
            f"One may take {needed}, which the queue draws from the rows on which the two differ."
        )
    if n_learnt := figures["rows_maybe_learnt"]:
        sentences.append(f"The interval allows for {pluralize(n_learnt, 'row')} that may have been learnt.")
        if not figures["training_is_known"]:
            sentences.append(TRAINED_ON_ADVICE)
    return sentences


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
