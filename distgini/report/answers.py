"""The answers on the report's first screen: how accurate the model is, what changed, and where it is weak.

They are written for somebody who has not read the manual. Only a *night*, a run of `distgini nightly`, has
changes. A *slice* is the rows that share a predicted class or a value of the metadata, and a *batch* is the
rows that one run saw first.
"""

from dataclasses import dataclass, field
from typing import Literal

from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.findings.slices import PREDICTED
from distgini.report import accuracy_wording, drift_wording, model_wording, region_wording
from distgini.report.slice_wording import slice_figures, slice_name
from distgini.runs.drift_summary import Drift, is_alarm_on
from distgini.runs.slice_summary import Slice
from distgini.runs.summary import Estimate, ModelChanges, Summary, counted_accuracy

_NOT_KNOWN = "Not known yet"


@dataclass(frozen=True)
class Answer:
    topic: Literal["accuracy", "recent", "rates", "weakness", "model", "drift"]
    question: str
    short: str
    sentences: list[str]
    more: list[str] = field(default_factory=list)  # shown on demand
    tone: Literal["", "good", "bad"] = ""
    tables: region_wording.Tables | None = None  # that its section shows

    @property
    def section(self) -> str:
        """The part of the report that has more on it, if there is one."""
        if self.topic == "drift":
            return "drift" if self.tone == "bad" else ""
        return {"rates": "classes", "weakness": "slices", "model": "model"}.get(self.topic, "")


def _short_accuracy(estimate: Estimate) -> str:
    if accuracy_wording.is_counted(estimate):
        return f"{estimate['accuracy']:.1%}"
    return f"About {estimate['accuracy']:.1%}" if accuracy_wording.has_headline(estimate) else _NOT_KNOWN


def _basis(estimate: Estimate, rows: str) -> list[str]:
    """Say which rows an estimate covers, and how sure it is."""
    if accuracy_wording.is_counted(estimate):
        sentences = [f"Counted on {rows}, each of which has a label."]
    else:
        sentences = [f"On {rows}: {accuracy_wording.interval_text(estimate)}."]
    if not accuracy_wording.has_headline(estimate):
        sentences.append("That is too wide to go by.")
    if n_left_out := sum(batch["rows"] for batch in estimate.get("batches_left_out", ())):
        sentences.append(f"The other {n_left_out:,} still need labels.")
    return sentences


def accuracy(summary: Summary) -> Answer:
    changes = summary.get("changes")
    question = f"How accurate is the {'new model' if changes and changes['model'] else 'model'}?"
    noun, wrong = accuracy_wording.row_noun(summary), "are wrong"
    if accuracy_wording.has_several_decisions(summary):
        question, wrong = f"How many {noun}s are wholly right?", "have an error"
    if (counted := counted_accuracy(summary)) is not None:
        rows = pluralize(summary["rows"], noun)
        sentence = f"Counted against the truth: {summary['misclassified']:,} of {rows} {wrong}."
        return Answer("accuracy", question, f"{counted:.1%}", [sentence])

    estimate = summary.get("estimate")
    if not estimate or estimate["accuracy"] is None:
        sentence = "That takes labels of rows that were drawn at random, and not for being likely mistakes."
        why_withheld = summary.get("estimate_withheld")
        return Answer("accuracy", question, _NOT_KNOWN, [sentence], [why_withheld] if why_withheld else [])

    sentences = _basis(estimate, accuracy_wording.rows_covered(estimate, summary))
    more = [accuracy_wording.mistakes_sentence(estimate), *accuracy_wording.caveats(estimate)]
    if "margin" not in estimate:  # else the next steps say how far off it is
        more += accuracy_wording.margin_advice(estimate)
    if changes and not summary["settings"].get("window"):
        more.append("With --window 7, the report also gives the accuracy of the last seven nights' rows.")
    return Answer("accuracy", question, _short_accuracy(estimate), sentences, more)


def recent_accuracy(summary: Summary) -> Answer | None:
    """Give the accuracy of the last --window batches, if that was asked for."""
    window, recent = summary["settings"].get("window"), summary.get("recent")
    if not window:
        return None
    question, batches = "And on the recent rows?", accuracy_wording.last_batches(window)
    more = ["A batch is the rows that arrived together, such as those of one night."]
    if recent is None:
        sentence = f"No random row of {batches} has a label yet."
        return Answer("recent", question, _NOT_KNOWN, [sentence], more)
    sentences = _basis(recent, f"{pluralize(recent['rows'], 'row')} of {batches}")
    more += accuracy_wording.caveats(recent)
    return Answer("recent", question, _short_accuracy(recent), sentences, more)


def precision_and_recall(summary: Summary) -> Answer | None:
    """Say how many of the boxes or spans are right, and how many are found, if the task has any."""
    regions = summary.get("regions")
    if not regions:
        return None
    plural = region_wording.plural_of(summary)
    question = f"How good are its {plural}?"
    meaning = (
        f"The precision is the share of its {plural} that are right, and the recall that of true ones found."
    )
    tables = region_wording.tables(summary, regions)
    if not regions["basis"]:
        return Answer("rates", question, _NOT_KNOWN, tables.caveats, [meaning], tables=tables)
    figures = region_wording.figures_in(regions)
    short = ", ".join(f"{figure.name} {figure.headline}" for figure in figures if figure.headline)
    basis = region_wording.basis(regions, summary)
    intervals = [f"{one.name} {one.ends}" for one in figures if one.interval and not one.is_exact]
    sentence = f"{', '.join(intervals)}: {basis}" if intervals else basis
    sentences = [f"{sentence[0].upper()}{sentence[1:]}."]
    if regions["withheld"]:
        sentences.append("The section below says what the labels lack.")
    more = [*tables.caveats, meaning, *region_wording.recent_sentences(summary)]
    return Answer("rates", question, short.capitalize() or _NOT_KNOWN, sentences, more, tables=tables)


def _rows_of(entry: Slice) -> str:
    is_class = entry["column"] == PREDICTED
    return f"rows predicted as {entry['value']}" if is_class else f"rows with {slice_name(entry)}"


def weakness(slices: list[Slice]) -> Answer:
    question = "Where is it weak?"
    weak = [entry for entry in slices if entry["weak"]]
    if weak:
        others = [f"Also weak: {format_list(map(slice_name, weak[1:]), 3)}."] if len(weak) > 1 else []
        return Answer("weakness", question, f"On {_rows_of(weak[0])}", [f"{slice_figures(weak[0])}."], others)
    if not any(entry["labelled"] for entry in slices):
        sentence = f"That takes labels. The model is least sure of {_rows_of(slices[0])}."
        return Answer("weakness", question, _NOT_KNOWN, [sentence])
    highest = f"The highest error rate is that of {_rows_of(slices[0])}. {slice_figures(slices[0])}."
    sentence = "So far, no class or group of rows is clearly worse than the rest."
    return Answer("weakness", question, "Nothing stands out", [sentence], [highest])


def new_model(changes: ModelChanges) -> Answer:
    question = "Is the new model better?"
    first, *others = model_wording.verdict_sentences(changes, can_be_labelled=not changes["accepted"])
    if changes["verdict"] == "better":
        return Answer("model", question, "Yes, it is better", [first], others, "good")
    if changes["verdict"] == "worse":
        return Answer("model", question, "No, it is worse", [first], others, "bad")
    short = "No verdict yet"
    if changes["verdict_withheld"]:
        short = "It cannot be compared"
    elif model_wording.is_exactly_as_good(changes):
        short = "It is as good"
    return Answer("model", question, short, [first], others)


def drift(figures: Drift) -> Answer:
    question = "Has the data changed?"
    if is_alarm_on(figures):
        short = "Yes: drift alarm" if figures["alarm"] else "The drift alarm stays on"
        return Answer("drift", question, short, drift_wording.alarm_in_short(figures), tone="bad")
    details = drift_wording.drift_sentences(figures)
    if "signals" in figures:
        sentence = f"The {pluralize(figures['rows'], 'new row')} look like the earlier ones."
        return Answer("drift", question, "No drift", [sentence], details)
    return Answer("drift", question, "Accepted as normal" if "accepted" in figures else "Not tested", details)


def answers(summary: Summary) -> list[Answer]:
    """Return the answers that a run has, in the order in which the report shows them."""
    found = [
        accuracy(summary),
        recent_accuracy(summary),
        precision_and_recall(summary),
        weakness(summary["slices"]),
    ]
    if changes := summary.get("changes"):
        found += [changes["model"] and new_model(changes["model"]), drift(changes["drift"])]
    return [answer for answer in found if answer]
