"""report.html: one file that works offline, whose size depends on the queue and not on the pool."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pyarrow as pa

from distgini.algorithms.evaluation import DetectionCurve, Histogram
from distgini.core.types import UNKNOWN
from distgini.data.previews import Preview
from distgini.report import charts, wording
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
    curves: Mapping[str, DetectionCurve],
    histogram: Histogram,
    inputs: Sequence[str],
) -> None:
    cards = queue.slice(0, MOST_CARDS).to_pylist()
    for card in cards:
        picture = shown[card["row"]].picture if shown else None
        card["picture"] = picture and f"data:image/{picture[0]};base64,{b64encode(picture[1]).decode()}"
        card["wrong"] = card["truth"] not in (UNKNOWN, card["predicted"])
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("distgini.report", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = pages.get_template(NAME).render(
        summary=summary,
        method=next(iter(summary["methods"])),
        headline=wording.headline(summary, queue),
        findings=wording.findings(summary, queue),
        notes=wording.notes(summary),
        methods=_without_empty_columns(wording.methods_table(summary)),
        attacks=_without_empty_columns(wording.attacks_table(summary)),
        cards=cards,
        classes=summary["classes"],
        found=charts.mistakes_found(curves),
        scores=charts.scores(histogram),
        width=charts.WIDTH,
        height=charts.HEIGHT,
        # Progress is kept per pool, so it survives a new ranking of the same rows.
        data={
            "store": f"distgini:{fingerprint(inputs, summary['classes'])}",
            "classes": summary["classes"],
            "rows": [[card["id"], card["predicted"], card["runner_up"]] for card in cards],
        },
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
