"""report.html: one file that works offline, whose size depends on the queue and not on the pool."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pyarrow as pa

from distgini.core.types import Runner
from distgini.data.dataset import Dataset
from distgini.data.metadata.table import Metadata
from distgini.data.previews import Preview, read_previews
from distgini.ranking.results import Results
from distgini.report import answers, cards, charts, drift_examples, model_examples, next_steps, wording
from distgini.report.class_wording import table_lines
from distgini.report.drift_wording import drift_sentences
from distgini.report.history_charts import history_charts
from distgini.report.model_wording import model_paragraphs
from distgini.report.script_data import script_data
from distgini.runs import queue_file
from distgini.runs.drift_summary import is_alarm_on
from distgini.runs.history import Night
from distgini.runs.run import Run
from distgini.runs.summary import Changes
from distgini.tasks.base import Task

NAME = "report.html"
_MAX_CARDS = 1000
_THUMBNAIL_SIDE = 128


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


def _card_entries(
    queue: pa.Table, task: Task, previews: Mapping[int, Preview], metadata: Metadata
) -> list[dict[str, Any]]:
    entries: list[dict[str, Any]] = queue.slice(0, _MAX_CARDS).to_pylist()
    for entry in entries:
        entry |= {
            "preview": previews.get(entry["row"]),
            "metadata": metadata.texts(entry["row"]),
            "choices": task.choices(entry),
            "truth": entry["truth"] if entry["is_mistake"] else None,
        }
    return entries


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
    metadata: Metadata,
    previews: Mapping[int, Preview],
    history: Sequence[Night],
    drifted: Sequence[drift_examples.Example],
    changed: Sequence[model_examples.ChangedRow],
) -> str:
    summary, task = run.summary, run.task
    entries = _card_entries(results.queue, task, previews, metadata)
    return load_template().render(
        groups=cards.groups(results.groups, task, previews, pool.id_of),
        summary=summary,
        method=next(iter(summary["methods"])),
        headline=next_steps.headline(summary, results.queue),
        steps=next_steps.next_steps(summary, results.queue),
        answers=answers.answers(summary),
        warnings=wording.without_internal_paths(summary["warnings"], summary),
        findings=wording.without_internal_paths(wording.lesser_findings(summary, results.queue), summary),
        **_night_paragraphs(summary.get("changes")),
        class_lines=table_lines(errors) if (errors := summary.get("class_errors")) else [],
        drifted=drifted,
        changed=changed,
        previews=previews,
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
) -> None:
    """Write the queue's two files and the page into `stage`, the folder of a run's unfinished results.

    The queue is the rows to label next. Its CSV file also gets each row's text, if rows are text.
    """
    queued = results.queue["row"].to_numpy()
    drifted_rows = nights.drifted_rows[: drift_examples.MOST_EXAMPLES]
    changed = model_examples.read(stage, pool)
    previews: dict[int, Preview] = {}
    texts = []
    if pool.content != "outputs":  # saved outputs have nothing to show
        previews |= read_previews(pool, queued[:_MAX_CARDS], _THUMBNAIL_SIDE, runner)
        are_texts = previews and not any(preview.picture for preview in previews.values())
        if are_texts:
            previews |= read_previews(pool, queued[_MAX_CARDS:], _THUMBNAIL_SIDE, runner)
            texts = [previews[row].text for row in queued.tolist()]
        changed_rows = np.array([one.row for one in changed if one.row >= 0], int)
        examples = np.r_[cards.example_rows(results.groups), drifted_rows, changed_rows]
        previews |= read_previews(pool, examples, _THUMBNAIL_SIDE, runner)
    queue_file.write(stage, results.queue, run.task, texts, metadata.take(queued))
    if len(drifted_rows):
        rows = drifted_rows.tolist()
        drift_examples.write(stage, [pool.id_of(row) for row in rows], [previews.get(row) for row in rows])
    drifted = drift_examples.read(stage)
    page = _render(run, results, pool, metadata, previews, nights.history, drifted, changed)
    (stage / NAME).write_text(page, encoding="utf-8", errors="backslashreplace")
