"""report.html: one file that works offline, whose size depends on the queue and not on the pool."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from distgini.algorithms.evaluation import DetectionCurve, Histogram
from distgini.core.types import UNKNOWN
from distgini.data.previews import Preview
from distgini.report import cards, charts, wording
from distgini.storage.shards import fingerprint

NAME = "report.html"
MOST_CARDS = 1000


def _without_empty_columns(table: wording.Table | None) -> list[tuple[str, ...]] | None:
    if table is None:
        return None
    return list(
        zip(*(column for column in zip(table[0], *table[1], strict=True) if any(column[1:])), strict=True)
    )


def write(
    path: Path,
    summary: dict[str, Any],
    queue: pa.Table,
    shown: Mapping[int, Preview],
    groups: list[dict[str, Any]],
    curves: Mapping[str, DetectionCurve],
    histogram: Histogram,
    inputs: Sequence[str],
) -> None:
    entries = queue.slice(0, MOST_CARDS).to_pylist()
    for entry in entries:
        choices = [
            (entry["predicted"], entry["confidence"]),
            (entry["runner_up"], entry["runner_up_confidence"]),
        ]
        is_wrong = entry["truth"] not in (UNKNOWN, entry["predicted"])
        entry |= {
            "preview": shown.get(entry["row"]),
            "choices": choices,
            "truth": entry["truth"] if is_wrong else None,
        }
    page = (
        cards.templates()
        .get_template(NAME)
        .render(
            groups=groups,
            summary=summary,
            method=next(iter(summary["methods"])),
            headline=wording.headline(summary, queue),
            findings=wording.findings(summary, queue),
            notes=wording.notes(summary),
            methods=_without_empty_columns(wording.methods_table(summary)),
            attacks=_without_empty_columns(wording.attacks_table(summary)),
            cards=entries,
            classes=summary["classes"],
            found=charts.mistakes_found(curves),
            scores=charts.scores(histogram),
            width=charts.WIDTH,
            height=charts.HEIGHT,
            # Progress is kept per pool, so it survives a new ranking of the same rows.
            data={
                "store": f"distgini:{fingerprint(inputs, summary['classes'])}",
                "classes": summary["classes"],
                "ids": [entry["id"] for entry in entries],
            },
        )
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
