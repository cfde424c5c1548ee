"""A detector's or a tagger's precision, recall and errors, in words for the terminal and the pages.

A *region* is a box or a span. A *batch* is the rows that one run saw first.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from distgini.core.console import pluralize
from distgini.findings import empty_images
from distgini.report.accuracy_wording import WIDEST_FOR_A_HEADLINE, last_batches, row_noun, rows_covered
from distgini.report.class_wording import rate_cell
from distgini.runs.class_summary import ErrorCounts, Rates, RegionErrors, RegionEstimate
from distgini.runs.summary import Summary
from distgini.tasks.catalogue import TASKS, name_in
from distgini.tasks.regions import RegionTask


class Figure(NamedTuple):
    """A precision or a recall."""

    name: str
    value: float | None
    interval: list[float] | None

    @property
    def is_exact(self) -> bool:
        return self.interval is not None and self.interval[0] == self.interval[1]

    @property
    def headline(self) -> str | None:
        """Its value, unless the interval is so wide that a single figure would mislead."""
        if self.value is None or self.interval is None:
            return None
        return f"{self.value:.1%}" if self.interval[1] - self.interval[0] <= WIDEST_FOR_A_HEADLINE else None

    @property
    def ends(self) -> str:
        return f"{self.interval[0]:.1%} to {self.interval[1]:.1%}" if self.interval else ""

    @property
    def in_words(self) -> str:
        """The words that follow "the precision is"."""
        if self.is_exact:
            return str(self.headline)
        figure = f"about {self.headline}" if self.headline else "not known yet"
        return f"{figure} ({self.ends})" if self.interval else figure


def figures_in(rates: Rates) -> tuple[Figure, Figure]:
    precision = Figure("precision", rates["precision"], rates["precision_interval"])
    return precision, Figure("recall", rates["recall"], rates["recall_interval"])


def plural_of(summary: Summary) -> str:
    """Return "boxes" or "spans"."""
    task = TASKS[name_in(summary)]
    assert issubclass(task, RegionTask)
    return task.form.plural


def basis(estimate: RegionEstimate, summary: Summary) -> str:
    """Say which rows the rates cover, and what they rest on."""
    rows = rows_covered(estimate, summary)
    if empty_images.are_left_out(summary):
        rows += " that have a predicted box"
    if estimate["basis"] == "sample":
        return f"95% intervals for {rows}, from {estimate['sample']:,} drawn at random"
    are_exact = all(figure.is_exact for figure in figures_in(estimate) if figure.interval)
    return f"counted on {rows}" if are_exact else f"bounds for {rows}, by the labels alone"


def caveats(estimate: RegionEstimate) -> list[str]:
    """Say why a figure is missing, or else what widens its interval."""
    if estimate["withheld"]:
        return [estimate["withheld"]]
    if not estimate["rows_skipped"]:
        return []
    rows = pluralize(estimate["rows_skipped"], "row")
    return [f"The low ends take {rows} without a label to be as bad as the worst that has one."]


def _both(estimate: RegionEstimate) -> str:
    precision, recall = figures_in(estimate)
    return f"precision is {precision.in_words}, and the recall is {recall.in_words}"


def recent_sentences(summary: Summary) -> list[str]:
    """Give the precision and recall of the last --window batches, if that was asked for."""
    regions = summary.get("regions")
    if not regions or not regions["recent"]:
        return []
    return [f"In {last_batches(summary['settings']['window'])}, the {_both(regions['recent'])}."]


def rate_sentences(summary: Summary) -> list[str]:
    """Give the precision and recall, or say why the labels support none. It is empty for other tasks."""
    regions = summary.get("regions")
    if not regions or not (summary["rows_labelled"] or regions["rows_counted"]):
        return []
    if not regions["basis"]:
        return [f"The precision and recall are not estimated. {regions['withheld']}"]
    sentence = f"The {_both(regions)}: {basis(regions, summary)}."
    if empty_images.are_left_out(summary):
        sentence += f" {empty_images.ARE_NOT_KNOWN}"
    return [" ".join([sentence, *caveats(regions)]), *recent_sentences(summary)]


def error_sentences(summary: Summary) -> list[str]:
    """Count the kinds of error in the labelled rows. It is empty for other tasks."""
    regions = summary.get("regions")
    if not regions or not regions["rows_counted"]:
        return []
    rows = pluralize(regions["rows_counted"], f"labelled {row_noun(summary)}")
    sentence = (
        f"{plural_of(summary).capitalize()} in {rows}: "
        f"{regions['right']:,} right, {regions['false']:,} false and {regions['missed']:,} missed."
    )
    if regions["wrong_class"] or regions["badly_placed"]:
        sentence += (
            f" Counted as both false and missed are {regions['wrong_class']:,} of the wrong class, and "
            f"{regions['badly_placed']:,} badly placed."
        )
    return [sentence]


def _cells(entry: Mapping[str, Any]) -> tuple[str, ...]:
    counts = (f"{entry[kind]:,}" for kind in ErrorCounts.__annotations__)
    rates = (rate_cell(entry[name], entry[f"{name}_interval"]) for name in ("precision", "recall"))
    return (*counts, *rates)


class Tables(NamedTuple):
    """What the report's section on errors shows. A table is its header, followed by its lines."""

    plural: str
    caveats: list[str]
    ids_to_correct: list[str]
    sizes: list[tuple[str, ...]]
    classes: list[tuple[str, ...]]


def tables(summary: Summary, regions: RegionErrors) -> Tables:
    columns = (*(kind.replace("_", " ") for kind in ErrorCounts.__annotations__), "precision", "recall")
    sizes = [("size", *columns), ("all", *_cells(regions))]
    sizes += [(entry["name"], *_cells(entry)) for entry in regions["sizes"]]
    classes = [("class", "predicted", *columns)]
    classes += [(one["name"], f"{one['predicted']:,}", *_cells(one)) for one in summary["class_errors"] or ()]
    return Tables(plural_of(summary), caveats(regions), regions["ids_to_correct"], sizes, classes)


def for_live_page(estimate: RegionEstimate) -> dict[str, Any]:
    """Return the two figures for the top of the labelling page, and what would improve them."""
    shown: dict[str, Any] = {}
    for figure in figures_in(estimate):
        note = figure.ends if figure.headline else "not yet known"
        shown[figure.name] = {
            "text": figure.headline or "–",
            "note": f"{figure.name}, {'counted' if figure.is_exact else note}",
        }
    needs_action = estimate["rows_to_correct"] or estimate["rows_skipped"]
    advice = " ".join(caveats(estimate)) if needs_action else ""
    return shown | {"advice": advice, "ids_to_correct": estimate["ids_to_correct"]}
