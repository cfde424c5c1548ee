"""The tests of `distgini check`. One that cannot tell fails, and says what it needs.

A gate is run again and again while labels come in, and would sooner or later pass by luck. So its intervals
hold at every look, and are wider than those that a run reports. A *draw* is a row that was chosen at random
to be labelled, and a *margin* is a half width of an interval, in percentage points.
"""

from dataclasses import dataclass

import numpy as np

from distgini.algorithms.estimate import for_every_look_at_one_end
from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.core.types import UNKNOWN
from distgini.findings.model_changes import ModelComparison
from distgini.runs.summary import Estimate, ModelVerdict, Summary
from distgini.sampling.accuracy import TRAINED_ON_ADVICE, Accuracy, doubts
from distgini.tasks.catalogue import name_in
from distgini.tasks.single_label import SingleLabel

_NARROWEST_MARGIN, _WIDEST_MARGIN = 0.5, 10.0  # points
_MARGIN_SHARE = 0.8  # of the distance to the threshold, which leaves room for the estimate to move
_FOR_ONE_LOOK = 0.7  # about how much narrower a run's interval is than the gate's, from the same draws
# A count of regressions means something once this share of the changed rows has a label, or so many draws.
_SHARE_OF_CHANGED_ROWS, _DRAWS_OF_CHANGED_ROWS = 0.1, 30
_MOST_UNREADABLE = 0.05  # of the pool, beyond which the other rows no longer speak for it


@dataclass(frozen=True)
class Verdict:
    passed: bool
    message: str


def _accuracy_advice(accuracy: Accuracy, guess: float, least: float) -> str:
    """Say how many more draws would tell whether an accuracy of about `guess` reaches `least`."""
    margin = float(np.clip(100 * _MARGIN_SHARE * abs(guess - least), _NARROWEST_MARGIN, _WIDEST_MARGIN))
    n_needed = accuracy.labels_needed(margin, for_every_look_at_one_end)
    sentences = []
    estimate = accuracy.figures()["estimate"]
    if estimate and estimate["rows"] < len(accuracy.rows):
        sentences.append("Label the queue first, whose draws cover the new rows.")
    if not accuracy.mistakes.is_labelled[accuracy.rows].all():
        how_many = f"about {pluralize(n_needed, 'more label')}" if n_needed else "more labels"
        sentences.append(
            f"It needs {how_many}, from a queue made with --margin {_FOR_ONE_LOOK * margin:.1f}."
        )
    sentences += doubts(accuracy.n_skipped, accuracy.n_maybe_learnt, accuracy.is_training_known)
    return " ".join(sentences)


def accuracy_interval(accuracy: Accuracy) -> tuple[float, float]:
    """Return the interval at every look, for all rows. One whose batch has no draw may be right or wrong."""
    mistakes = accuracy.total(accuracy.rows, for_every_look_at_one_end)
    return 1 - mistakes.high / len(accuracy.rows), 1 - mistakes.low / len(accuracy.rows)


def _describe_accuracy(estimate: Estimate | None, low: float, high: float, n_rows: int) -> str:
    """Give the accuracy and the gate's interval, with what they rest on."""
    if low == high:
        return f"{low:.2%} on all {pluralize(n_rows, 'row')}"
    if estimate is None:
        return "no row of the random sample has a label"
    figure = f"between {low:.2%} and {high:.2%} on all {pluralize(n_rows, 'row')}"
    if estimate["sample"]:
        draws = pluralize(estimate["sample"], "random label")
        figure = f"about {estimate['accuracy']:.2%} from {draws} ({low:.2%} to {high:.2%}, at every look)"
    if n_left_out := n_rows - estimate["rows"]:
        figure += f", with {pluralize(n_left_out, 'row')} in batches that have no labelled draw"
    return figure


def min_accuracy(accuracy: Accuracy, least: float) -> Verdict:
    """Test the low end of the accuracy's interval."""
    low, high = accuracy_interval(accuracy)
    estimate = accuracy.figures()["estimate"]
    figure = _describe_accuracy(estimate, low, high, len(accuracy.rows))
    if accuracy.window:
        figure = f"within --window {accuracy.window}, {figure}"

    so = "" if low == high else "so "
    if low >= least - 1e-12:
        return Verdict(True, f"{figure}, {so}at least {least:.2%}.")
    if high < least:
        return Verdict(False, f"{figure}, {so}below {least:.2%}.")
    guess = estimate["accuracy"] if estimate else 1 - float(accuracy.sample.guesses.mean())
    too_few = f"which is too few labels to tell whether it reaches {least:.2%}"
    return Verdict(False, f"{figure}, {too_few}. {_accuracy_advice(accuracy, guess, least)}")


def not_comparable(why: str, remedy: str) -> Verdict:
    return Verdict(False, f"it cannot be compared with its baseline, since {why}. {remedy}")


@dataclass(frozen=True)
class Remedies:
    """What to tell a user whose comparison cannot tell, which depends on where the baseline is from."""

    for_labels: str
    for_labels_after_verdict: str
    for_other_rows: str


_BY_DISAGREEMENT = "the baseline's model as --second-opinion and --method disagreement, and label the queue."
IN_WORKSPACE = Remedies(
    for_labels="Label the workspace's queue, which draws from the rows on which the models differ.",
    for_labels_after_verdict=f"Nights draw for it only until the verdict. Run one with {_BY_DISAGREEMENT}",
    for_other_rows="If you know that the model is good, run the night with --accept-model.",
)
BETWEEN_RUNS = Remedies(
    for_labels=f"Rank with {_BY_DISAGREEMENT}",
    for_labels_after_verdict=f"Rank with {_BY_DISAGREEMENT}",
    for_other_rows="Run the baseline's model on this pool, with the same names for the classes.",
)


def max_regressions(
    comparison: ModelComparison, labels: np.ndarray, most: int, remedies: Remedies
) -> Verdict:
    """Test the number of labelled rows that the baseline got right, and this run gets wrong."""
    if why := comparison.why_not_comparable:
        return not_comparable(why, remedies.for_other_rows)
    counts = comparison.counts(labels)
    n_changed, n_broken = counts["predictions_changed"], counts["broken"]
    n_labelled = int(np.sum(labels[comparison.disputed] != UNKNOWN))

    could_be_too_many = n_broken <= most < n_broken + n_changed - n_labelled
    n_missing = int(np.ceil(_SHARE_OF_CHANGED_ROWS * n_changed)) - n_labelled
    if could_be_too_many and n_missing > 0:
        n_missing = min(n_missing, _DRAWS_OF_CHANGED_ROWS - comparison.difference(labels).n_draws)
        if n_missing > 0:
            return Verdict(
                False,
                f"{pluralize(n_changed, 'prediction')} changed, with a label for {n_labelled:,} of them, "
                f"which is too few to tell. It needs at least {pluralize(n_missing, 'more label')}. "
                f"{remedies.for_labels}",
            )

    passed = n_broken <= most
    regressions = pluralize(n_broken, "regression")
    if n_broken:
        regressions += f" (such as {format_list(counts['broken_ids'][:3])})"
    relation = "at most" if passed else "more than"
    return Verdict(
        passed,
        f"{regressions} among {pluralize(counts['rows_labelled'], 'labelled row')}, {relation} {most:,}. "
        f"{counts['fixed']:,} fixed; {n_changed - n_labelled:,} changed without a label.",
    )


def not_worse(
    comparison: ModelComparison, labels: np.ndarray, figures: ModelVerdict, points: float, remedies: Remedies
) -> Verdict:
    """Pass if the interval of the difference in accuracy, in `figures`, rules out a loss of `points`."""
    if figures["difference_interval"] is None:
        return not_comparable(str(figures["verdict_withheld"]), remedies.for_other_rows)
    low, high = (100 * end for end in figures["difference_interval"])
    if low == high:
        figure = f"the accuracy differs from the baseline's by {low:+.2f} points"
    else:
        draws = pluralize(figures["sample"], "random label")
        figure = f"from {draws}, the accuracy differs from the baseline's by {low:+.2f} to {high:+.2f} points"

    loss = f"a loss of {points:g} {'point' if points == 1 else 'points'}"
    if low > -points or low == 0:
        return Verdict(True, f"{figure}, which rules out {loss}.")
    if high <= -points:
        return Verdict(False, f"{figure}, which is {loss} or more.")
    sentences = [f"{figure}, which does not rule out {loss}."]
    if not comparison.why_not_comparable:
        n_needed = comparison.labels_to_tell_from(labels, -points / 100)
        remedy = remedies.for_labels_after_verdict if figures["verdict"] else remedies.for_labels
        if n_needed:
            sentences.append(f"It needs about {pluralize(n_needed, 'more label')} to tell. {remedy}")
    return Verdict(False, " ".join(sentences + doubt_from_learning(figures)))


def doubt_from_learning(figures: ModelVerdict) -> list[str]:
    """Say how many rows widen the interval of a difference because a model may have learnt them."""
    n_learnt = figures["rows_maybe_learnt"]
    if not n_learnt:
        return []
    sentence = f"The interval allows for {pluralize(n_learnt, 'row')} that may have been learnt."
    return [sentence] if figures["training_is_known"] else [sentence, TRAINED_ON_ADVICE]


def allowing_for_unreadable(verdict: Verdict, summary: Summary) -> Verdict:
    """Say that a test leaves out the rows that got no prediction, and let it fail if those are many.

    A single-label classifier's damaged inputs fail no test, since users' gates rely on that.
    """
    n_unreadable = summary["rows_unreadable"]
    if not n_unreadable:
        return verdict
    share = n_unreadable / (n_unreadable + summary["rows"])
    left_out = f"{pluralize(n_unreadable, 'row')} ({share:.1%}) that could not be read or got no answer"
    is_language_model = summary.get("off_label") is not None
    may_fail = is_language_model or name_in(summary) != SingleLabel.name
    if verdict.passed and may_fail and share > _MOST_UNREADABLE:
        return Verdict(
            False,
            f"it cannot tell, since it leaves out {left_out}. Repair or remove those in unreadable.csv, and "
            f"run again. Without them: {verdict.message}",
        )
    return Verdict(verdict.passed, f"{verdict.message} That leaves out {left_out}.")


def is_the_accepted_model(has_saved_outputs: bool) -> Verdict:
    """Pass a comparison of a workspace's model with itself, and say that nothing was measured."""
    message = "the model is the accepted one, so there is nothing to compare."
    if has_saved_outputs:
        message += " Saved outputs show another model only if it has also scored rows of earlier nights."
    return Verdict(True, message)
