"""The rows that the report shows of a drift alarm.

They are stored with their previews, since the alarm may stay on after its rows have left the pool. `stage` is
the folder of a run's unfinished results, into which a standing alarm's files have already been copied.
"""

import json
from base64 import b64decode, b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from distgini.core import text
from distgini.data.previews import Mark, Preview
from distgini.findings.drift_alarm import EXAMPLES_FILE, ROWS_FILE

MOST_EXAMPLES = 32
_MOST_COLUMNS = 3


class Example(NamedTuple):
    id: str
    predicted: str
    confidence: float
    metadata: list[tuple[str, str]]  # the first columns that have a value, which may point to the source
    preview: Preview | None  # None for saved outputs


def _to_json(preview: Preview) -> dict[str, Any]:
    picture = (preview.picture[0], b64encode(preview.picture[1]).decode()) if preview.picture else None
    regions = {"has_boxes": preview.has_boxes, "marks": preview.marks}
    return {"picture": picture, "texts": preview.texts, "values": preview.values} | regions


def _from_json(stored: dict[str, Any]) -> Preview:
    picture = (stored["picture"][0], b64decode(stored["picture"][1])) if stored["picture"] else None
    marks = tuple(tuple(Mark(*mark) for mark in of_text) for of_text in stored.get("marks", ()))
    texts, values = tuple(stored["texts"]), tuple(map(tuple, stored["values"]))
    return Preview(picture, texts, values, has_boxes=stored.get("has_boxes", False), marks=marks)


def write(stage: Path, ids: Sequence[str], previews: Sequence[Preview | None]) -> None:
    """Store the previews of the first rows of tonight's alarm."""
    entries = [
        {"id": row_id, "preview": preview and _to_json(preview)}
        for row_id, preview in zip(ids, previews, strict=True)
    ]
    (stage / EXAMPLES_FILE).write_text(json.dumps(entries), encoding="ascii")


def read(stage: Path) -> list[Example]:
    """Return the first rows of the alarm that is on. An older release's alarm has no previews."""
    if not (stage / ROWS_FILE).exists():
        return []
    previews = {}
    if (stage / EXAMPLES_FILE).exists():
        entries = json.loads((stage / EXAMPLES_FILE).read_bytes())
        previews = {entry["id"]: _from_json(entry["preview"]) for entry in entries if entry["preview"]}
    examples = []
    for line in text.read_own_csv(stage / ROWS_FILE)[:MOST_EXAMPLES]:
        row_id, predicted, confidence = line.pop("id"), line.pop("predicted"), float(line.pop("confidence"))
        metadata = [(name, value) for name, value in line.items() if value][:_MOST_COLUMNS]
        examples.append(Example(row_id, predicted, confidence, metadata, previews.get(row_id)))
    return examples
