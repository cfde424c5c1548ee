"""The labelled rows of a stored run as a table, for `export`, the page and `Run.results`."""

import numpy as np
import pyarrow as pa

from distgini.core import text
from distgini.core.types import UNKNOWN
from distgini.runs import queue_file
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs


def results_table(
    rows: RankedRows, labels: np.ndarray | None, inputs: RunInputs | None, only_mistakes: bool = False
) -> pa.Table:
    """Return a line for each labelled row, in the pool's order. Classes are given by name."""
    labels = np.full(len(rows), UNKNOWN) if labels is None else labels
    is_wanted = (labels != UNKNOWN) & ((labels != rows.predicted) | (not only_mistakes))
    indexes = np.flatnonzero(is_wanted)
    class_names = pa.array(rows.classes.titles, pa.string())
    table = pa.table(
        {
            "id": rows.ids.take(indexes),
            "predicted": class_names.take(rows.predicted[indexes]),
            "confidence": rows.confidence[indexes],
            "label": class_names.take(labels[indexes]),
            "correct": labels[indexes] == rows.predicted[indexes],
        }
        | (inputs.texts_or_paths(indexes) if inputs else {})
    )
    table = rows.metadata.take(indexes).appended_to(table)
    return table if rows.digests is None else queue_file.with_digests(table, rows.digests[indexes].tolist())


def as_csv(table: pa.Table) -> str:
    return text.csv_text(table.column_names, zip(*table.to_pydict().values(), strict=True))
