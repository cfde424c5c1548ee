"""report.html: one file that works offline, whose size depends on the queue and not on the pool."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from distgini.core.types import Runner
from distgini.data.dataset import Dataset
from distgini.data.metadata.table import Metadata
from distgini.data.previews import Preview, read_previews
from distgini.findings.rows import FreshRows
from distgini.inference.columns import Part
from distgini.ranking.results import Results
from distgini.report import (
    answers,
    cards,
    charts,
    example_rows,
    next_steps,
    wording,
)
from distgini.report.class_wording import table_lines
from distgini.report.drift_wording import drift_sentences
from distgini.report.editors import editor_for
from distgini.report.example_rows import ExampleRows
from distgini.report.history_charts import history_charts
from distgini.report.model_wording import model_paragraphs
from distgini.report.queue_cards import card_entries
from distgini.report.script_data import script_data
from distgini.runs import queue_file
from distgini.runs.drift_summary import is_alarm_on
from distgini.runs.history import Night
from distgini.runs.run import Run
from distgini.runs.summary import Changes

NAME = "report.html"


@dataclass(frozen=True)
class NightSections:
    """What only the report of a night, a run of `distgini nightly`, shows."""

    history: Sequence[Night] = ()
    drifted_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # the most typical first


def _without_empty_columns(table: wording.Table) -> list[tuple[str, ...]]:
    """Return a table's lines, the header first, without the columns that have only a title."""
    header, rows = table
    filled = [index for index in range(len(header)) if any(row[index] for row in rows)]
    return [tuple(line[index] for index in filled) for line in [header, *rows]]


def load_template() -> jinja2.Template:
    """Return the report's template. This compiles all its parts, so that rendering it later is quick."""
    for part in ("parts.html", "answers.html", "chart.html", "queue.html"):
        cards.templates().get_template(part)
    return cards.templates().get_template(NAME)


def _night_paragraphs(changes: Changes | None) -> dict[str, list[str]]:
    """Return the text of the sections on a drift alarm and a new model. Each is empty without one."""
    return {
        "drift": drift_sentences(changes["drift"]) if changes and is_alarm_on(changes["drift"]) else [],
        "model": model_paragraphs(changes["model"]) if changes and changes["model"] else [],
    }


def _render(
    run: Run,
    results: Results,
    pool: Dataset,
    entries: Sequence[Mapping[str, Any]],
    examples: ExampleRows,
    history: Sequence[Night],
) -> str:
    summary = run.summary
    return load_template().render(
        groups=examples.groups,
        summary=summary,
        method=next(iter(summary["methods"])),
        headline=next_steps.headline(summary, results.queue),
        steps=next_steps.next_steps(summary, results.queue),
        answers=answers.answers(summary),
        warnings=wording.without_internal_paths(summary["warnings"], summary),
        findings=wording.without_internal_paths(wording.lesser_findings(summary, results.queue), summary),
        **_night_paragraphs(summary.get("changes")),
        class_lines=table_lines(errors) if (errors := summary.get("class_errors")) else [],
        drifted=examples.drifted,
        changed=examples.changed,
        previews=examples.previews_of_changed,
        history=history_charts(history),
        notes=wording.without_internal_paths(wording.notes(summary), summary),
        methods=_without_empty_columns(wording.methods_table(summary)),
        attacks=[(title, _without_empty_columns(table)) for title, table in wording.attack_tables(summary)],
        cards=entries,
        classes=summary["classes"],
        found=charts.mistakes_found(results.curves),
        scores=charts.scores(next(iter(results.stats.values())).histogram),
        width=charts.WIDTH,
        height=charts.HEIGHT,
        data=script_data(run, pool, entries),
    )


def write_queue_and_report(
    stage: Path,
    run: Run,
    results: Results,
    *,
    pool: Dataset,
    metadata: Metadata,
    runner: Runner,
    nights: NightSections,
    rows: FreshRows,
    parts: Sequence[Part],
) -> None:
    """Write the queue's two files and the page into `stage`, the folder of a run's unfinished results.

    The queue is the rows to label next. Its CSV file also gets each row's text, if rows are text. `parts`
    hold the model's outputs.
    """
    queued, editor = results.queue["row"].to_numpy(), editor_for(run.task)
    previews: dict[int, Preview] = {}
    texts = []
    if pool.content != "outputs":  # saved outputs have nothing to show
        previews |= read_previews(pool, queued[: editor.most_cards], editor.sides.report, runner)
        are_texts = previews and not any(preview.picture for preview in previews.values())
        if are_texts:
            previews |= read_previews(pool, queued[editor.most_cards :], editor.sides.report, runner)
            texts = [previews[row].text for row in queued.tolist()]
    queue_file.write(stage, results.queue, run.task, texts, metadata.take(queued))
    entries = card_entries(results.queue, run.task, previews, metadata, parts)
    examples = example_rows.gather(stage, rows, pool, runner, results.groups, nights.drifted_rows)
    page = _render(run, results, pool, entries, examples, nights.history)
    (stage / NAME).write_text(page, encoding="utf-8", errors="backslashreplace")
