"""The rows of a finished run that are to be labelled next, with their content, for `Run.next`.

They are those that the labelling page would hand out. A row's *run index* is its position among the run's
rows, and a *draw* is a row that is chosen at random for the estimate.
"""

import io
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from PIL import Image

from distgini.core import console
from distgini.core.errors import InputError
from distgini.labelling.row_queue import next_rows
from distgini.labels.store import LabelStore
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs
from distgini.workflows.add_labels import check_is_on_disk
from distgini.workflows.training_formats.images import read_images

_IMAGE_SIDE = 640
_TITLES_OF_LABELS = ("label", "correct")  # by which `Run.add_labels` reads a data frame


def open_inputs(rows: RankedRows) -> RunInputs | None:
    """Open a run's pool, or warn that it cannot be read."""
    try:
        return RunInputs(rows, moved_to=(), trust=False)
    except InputError as error:
        console.warn(f"The rows come without their content, since the pool cannot be read. {error}")
        return None


def _choose(rows: RankedRows, inputs: RunInputs | None, count: int) -> dict[int, bool]:
    """Return whether each of the next rows is a draw, by its run index."""
    collected = LabelStore(rows.run.home).labels_of_run(rows, inputs.dataset if inputs else None)
    if inputs is None:
        return dict(next_rows(rows, collected.labels, collected.unsure_rows, np.ones(len(rows), bool), count))
    while True:
        chosen = dict(next_rows(rows, collected.labels, collected.unsure_rows, inputs.can_be_shown, count))
        run_indexes = np.array(list(chosen), int)
        # Reading the rows shows which have changed since the run. Others then take their places.
        inputs.previews(run_indexes, _IMAGE_SIDE)
        if inputs.can_be_shown[run_indexes].all():
            return chosen


def read_content(rows: RankedRows, inputs: RunInputs, run_indexes: np.ndarray) -> pd.DataFrame:
    """Return the `text` of some rows, their `image` with any `path`, or else their columns.

    It is empty for saved outputs, and if one of the rows has changed since the run.
    """
    by_run_index = inputs.previews(run_indexes, _IMAGE_SIDE)
    if len(by_run_index) < len(run_indexes):
        return pd.DataFrame()
    previews = [by_run_index[index] for index in run_indexes.tolist()]
    if any(preview.values for preview in previews):
        return pd.DataFrame(inputs.values(run_indexes))
    columns: dict[str, Any] = {}
    if rows.task.has_regions and any(preview.picture for preview in previews):
        # Boxes are measured in the image's own pixels. It is decoded only once it is used.
        images = dict(read_images(rows, inputs, run_indexes))
        files = map(images.get, run_indexes.tolist())
        columns["image"] = [file and Image.open(io.BytesIO(file.content)) for file in files]
    elif any(preview.picture for preview in previews):
        pictures = [preview.picture for preview in previews]
        columns["image"] = [picture and Image.open(io.BytesIO(picture[1])) for picture in pictures]
    for name, values in inputs.texts_or_paths(run_indexes).items():
        if name != "path" or any(values.to_pylist()):  # rows that were passed from Python have none
            columns[name] = values.to_pandas()
    return pd.DataFrame(columns)


def read_next_rows(rows: RankedRows, inputs: RunInputs | None, count: int) -> pd.DataFrame:
    """Return up to `count` unlabelled rows, each with its prediction, its content and its metadata."""
    check_is_on_disk(rows.run)
    is_draw = _choose(rows, inputs, count)
    run_indexes = np.array(list(is_draw), int)
    if len(run_indexes) < count and rows.is_exact is not None and not rows.is_exact.all():
        console.warn("Only the model's cheap copy has seen the other rows. Rank again to get more of them.")
    predictions = rows.predictions[run_indexes]
    own_columns = {
        "id": rows.ids_of(run_indexes),
        "row": rows.pool_indexes[run_indexes],
        "predicted": predictions.key,
        "predicted_name": pa.array(rows.task.describe_predictions(predictions), pa.string()),
        "confidence": predictions.confidence,
        "random": np.array(list(is_draw.values()), bool),
    }
    table = pa.table(own_columns)
    content = read_content(rows, inputs, run_indexes) if inputs else pd.DataFrame()
    taken = {*own_columns, *_TITLES_OF_LABELS}
    content = content.rename(columns=lambda title: f"input_{title}" if title in taken else title)

    metadata = rows.metadata.take(run_indexes).appended_to(table).drop_columns(table.column_names).to_pandas()
    metadata = metadata.drop(columns=content.columns, errors="ignore")  # the model's own inputs may be both
    return pd.concat([table.to_pandas(), content, metadata], axis=1)
