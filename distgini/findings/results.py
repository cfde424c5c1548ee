"""The labelled rows of a stored run as a table, for `export`, the page and `Run.results`."""

import numpy as np
import pyarrow as pa

from distgini.core import text
from distgini.core.types import UNKNOWN
from distgini.runs import queue_file, region_entries
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs
from distgini.tasks.regions import RegionTask


def results_table(
    rows: RankedRows, labels: np.ndarray | None, inputs: RunInputs | None, only_mistakes: bool = False
) -> pa.Table:
    """Return a line for each labelled row, in the pool's order, with its prediction and label in words."""
    if labels is None:
        labels = np.full(len(rows), UNKNOWN)
    outcomes = rows.outcomes(labels)
    indexes = np.flatnonzero(outcomes.is_mistake if only_mistakes else outcomes.is_labelled)
    predictions = rows.predictions[indexes]
    columns = {
        "id": rows.ids.take(indexes),
        "predicted": pa.array(rows.task.describe_predictions(predictions), pa.string()),
        "confidence": predictions.confidence,
        "label": pa.array(rows.task.describe_labels(labels[indexes]), pa.string()),
        "correct": outcomes[indexes].is_right,
    }
    if rows.is_exact is not None:
        columns["exact"] = rows.is_exact[indexes]
    if inputs:
        columns |= inputs.texts_or_paths(indexes)
    table = rows.metadata.take(indexes).appended_to(pa.table(columns))
    if isinstance(rows.task, RegionTask):
        table = region_entries.with_regions(table, rows.task, predictions.key, labels[indexes])
    if rows.digests is None:
        return table
    return queue_file.with_digests(table, rows.digests[indexes].tolist())


def as_csv(table: pa.Table) -> str:
    return text.csv_text(table.column_names, zip(*table.to_pydict().values(), strict=True))
