"""The rows that the report shows of what a new model has broken and fixed.

`stage` is the folder of a run's unfinished results, which by now holds the list of all such rows.
"""

from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from distgini.core import text
from distgini.data import id_lookup
from distgini.data.dataset import Dataset
from distgini.findings import model_changes

MOST_EXAMPLES = 12  # of each kind


@dataclass(frozen=True)
class ChangedRow:
    id: str
    row: int  # its position in the pool
    is_fixed: bool  # or else it is broken
    predicted_before: str
    predicted: str
    regions_before: str | None  # the boxes or spans that the earlier model predicted, as a label's text


def read(stage: Path, pool: Dataset) -> list[ChangedRow]:
    """Return the first rows that were broken and the first that were fixed, if the model is a new one."""
    if not (stage / model_changes.NAME).exists():
        return []
    all_lines = text.read_own_csv(stage / model_changes.NAME)
    lines = []
    for change in ("broken", "fixed"):
        lines += [line for line in all_lines if line["change"] == change][:MOST_EXAMPLES]
    if not lines:
        return []
    rows, _ = id_lookup.find_by_id(pool, pa.array([line["id"] for line in lines]), loosely=False)
    return [
        ChangedRow(
            line["id"],
            row,
            line["change"] == "fixed",
            line["predicted_before"],
            line["predicted"],
            line.get("regions_before"),
        )
        for line, row in zip(lines, rows.tolist(), strict=True)
    ]
