"""The rows that the report shows of a drift alarm.

They are stored with their previews, since the alarm may stay on after its rows have left the pool. `stage` is
the folder of a run's unfinished results, into which a standing alarm's files have already been copied.
"""

import csv
import json
from base64 import b64decode, b64encode
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from distgini.core import text
from distgini.data.previews import Preview
from distgini.findings.drift_alarm import EXAMPLES_FILE, ROWS_FILE

MOST_EXAMPLES = 32


class Example(NamedTuple):
    id: str
    preview: Preview | None  # None for saved outputs


def _to_json(preview: Preview) -> dict[str, Any]:
    picture = (preview.picture[0], b64encode(preview.picture[1]).decode()) if preview.picture else None
    return {"picture": picture, "texts": preview.texts, "values": preview.values}


def _from_json(stored: dict[str, Any]) -> Preview:
    picture = (stored["picture"][0], b64decode(stored["picture"][1])) if stored["picture"] else None
    return Preview(picture, tuple(stored["texts"]), tuple(map(tuple, stored["values"])))


def write(stage: Path, examples: Sequence[Example]) -> None:
    entries = [{"id": row_id, "preview": preview and _to_json(preview)} for row_id, preview in examples]
    (stage / EXAMPLES_FILE).write_text(json.dumps(entries), encoding="ascii")


def read(stage: Path) -> list[Example]:
    """Return the staged examples. Of an older release's alarm only the ids are known."""
    if (stage / EXAMPLES_FILE).exists():
        entries = json.loads((stage / EXAMPLES_FILE).read_bytes())
        return [Example(entry["id"], entry["preview"] and _from_json(entry["preview"])) for entry in entries]
    if not (stage / ROWS_FILE).exists():
        return []
    with (stage / ROWS_FILE).open(encoding="utf-8-sig", newline="") as file:
        lines = islice(csv.DictReader(file), MOST_EXAMPLES)
        return [Example(text.unguard(line["id"]), None) for line in lines]
