"""How accurate the model is, in the sentences that the terminal and the report share.

A *batch* is the rows that one run saw first, and an estimate covers the batches that have a labelled random
row. The *margin* is the ± to which the user wants the accuracy.
"""

from collections.abc import Mapping
from typing import Any

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.runs.class_summary import RegionEstimate
from distgini.runs.summary import Comparison, Estimate, Summary
from distgini.sampling.accuracy import doubts
from distgini.tasks.catalogue import TASKS, name_in
from distgini.tasks.single_label import SingleLabel

WIDEST_FOR_A_HEADLINE = 0.3  # beside a wider interval, a single figure suggests more than is known


def has_headline(estimate: Estimate) -> bool:
    """Return whether an estimate's interval is narrow enough for its accuracy to be shown as one figure."""
    low, high = estimate["accuracy_interval"]
    return estimate["accuracy"] is not None and high - low <= WIDEST_FOR_A_HEADLINE


def has_several_decisions(summary: Summary) -> bool:
    """Return whether a row can be partly right. The accuracy is then the share that is wholly right."""
    return summary.get("task", SingleLabel.name) != SingleLabel.name


def row_noun(summary: Summary) -> str:
    """Return what a run's rows are."""
    return TASKS[name_in(summary)].row_noun


def is_counted(estimate: Estimate) -> bool:
    """Return whether the labels leave no doubt, since every row that the estimate covers has one."""
    low, high = estimate["accuracy_interval"]
    return estimate["accuracy"] is not None and low == high


def margin_progress(figures: Estimate | Comparison) -> list[str]:
    """Say how far off the margin is, if one was stated."""
    if "margin" not in figures:
        return []
    if not figures["labels_needed"]:
        but = ", but for the rows that the model may have learnt" if figures.get("rows_maybe_learnt") else ""
        return [f"The margin of ±{figures['margin']:g} points is reached{but}."]
    needed = pluralize(figures["labels_needed"], "more label")
    return [f"To reach ±{figures['margin']:g} points takes about {needed}, from the top of the queue."]


def margin_advice(estimate: Estimate) -> list[str]:
    """Say how many more labels a narrow interval takes, unless it is narrow already."""
    if "labels_for_3_points" not in estimate:
        return margin_progress(estimate)
    needed = pluralize(estimate["labels_for_3_points"], "more label")
    return [f"For ±3 points, pass --margin 3, which takes about {needed}."]


def interval_text(estimate: Estimate) -> str:
    low, high = estimate["accuracy_interval"]
    if estimate["sample"]:
        return f"95% interval {low:.1%} to {high:.1%}, from {pluralize(estimate['sample'], 'random row')}"
    return f"between {low:.1%} and {high:.1%}, by the labels alone"


def rows_covered(estimate: Estimate | RegionEstimate, summary: Summary) -> str:
    n_rows = estimate.get("rows", summary["rows"])
    if n_rows == summary["rows"]:
        return f"all {pluralize(n_rows, row_noun(summary))}"
    return f"{n_rows:,} of {pluralize(summary['rows'], row_noun(summary))}"


def caveats(estimate: Estimate) -> list[str]:
    """Name the batches that an estimate leaves out, and what else widens its interval."""
    sentences = []
    if batches := estimate.get("batches_left_out"):
        n_rows = pluralize(sum(batch["rows"] for batch in batches), "row")
        times = dict.fromkeys(batch["arrived"][:16].replace("T", " ") for batch in reversed(batches))
        sentences.append(
            f"It leaves out {n_rows} that came at {format_list(times, 3)} UTC, and have no labelled draw."
        )
    if n_lapsed := estimate.get("rows_lapsed"):
        rows = pluralize(n_lapsed, "row")
        sentences.append(
            f"The interval is wider for {rows} whose verdict has lapsed, until they get a new label."
        )
    n_skipped, n_learnt = estimate.get("draws_skipped", 0), estimate.get("rows_maybe_learnt", 0)
    return sentences + doubts(n_skipped, n_learnt, estimate.get("training_is_known", False))


def last_batches(window: int) -> str:
    return "the last batch" if window == 1 else f"the last {window:,} batches"


def _figure_text(estimate: Estimate) -> str:
    """Return the words that follow "the accuracy is"."""
    if is_counted(estimate):
        return f"exactly {estimate['accuracy']:.1%}"
    figure = f"about {estimate['accuracy']:.1%}" if has_headline(estimate) else "not known yet"
    return f"{figure} ({interval_text(estimate)})"


def mistakes_sentence(estimate: Estimate) -> str:
    """Say how many mistakes were found among an estimate's rows, and how many are left."""
    found = f"The labels have shown {pluralize(estimate['mistakes_found'], 'mistake')} there"
    if is_counted(estimate) or not has_headline(estimate):
        return f"{found}."
    fewest, most = estimate["mistakes_left_interval"]
    return f"{found}, which leaves about {estimate['mistakes_left']:,} ({fewest:,} to {most:,})."


def recent_sentences(summary: Summary) -> list[str]:
    """Give the accuracy of the last --window batches, if that was asked for."""
    window, recent = summary["settings"].get("window"), summary.get("recent")
    if not window:
        return []
    batches = last_batches(window)
    if recent is None:
        return [f"The accuracy of {batches} is not known until a random row of it has a label."]
    return [f"On {pluralize(recent['rows'], 'row')} of {batches}, it is {_figure_text(recent)}."]


def estimate_sentences(figures: Mapping[str, Any], summary: Summary) -> list[str]:
    """Give the `estimate` among some figures of a run, or else their `estimate_withheld`."""
    estimate = figures.get("estimate")
    if estimate and estimate["accuracy"] is not None:
        measure = (
            "the share that is wholly right" if has_several_decisions(summary) else "the model's accuracy"
        )
        opening = f"On {rows_covered(estimate, summary)}, {measure} is {_figure_text(estimate)}."
        return [
            " ".join([opening, mistakes_sentence(estimate), *caveats(estimate), *margin_advice(estimate)])
        ]
    sentences = []
    if (why_withheld := figures.get("estimate_withheld")) and summary["rows_labelled"]:
        sentences.append(f"The accuracy is not estimated. {why_withheld}")
    return sentences + (margin_progress(estimate) if estimate else [])


def accuracy_sentences(summary: Summary) -> list[str]:
    """Give a run's estimates, or else say why its labels support none."""
    # The runs of the second release have an estimate only in the entry of `adaptive`.
    figures = summary["methods"].get("adaptive") or summary
    estimate = figures.get("estimate")
    has_accuracy = estimate and estimate["accuracy"] is not None
    return estimate_sentences(figures, summary) + (recent_sentences(summary) if has_accuracy else [])
