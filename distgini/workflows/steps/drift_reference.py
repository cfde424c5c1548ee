"""--reference: the healthy rows that the user names for the drift test."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from distgini.algorithms.outputs import predictions
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import concatenate
from distgini.data.dataset import SUFFIXES, Dataset
from distgini.data.discover import discover
from distgini.data.metadata.reading import read_metadata
from distgini.data.schema.classes import Classes
from distgini.findings.drift_sample import DriftSample, row_keys
from distgini.findings.rows import RunRows
from distgini.inference.columns import Columns, Part
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location
from distgini.workflows.steps.session import Session


class _ReferenceRows:
    """The `RunRows` of rows that are not ranked. The outputs in `columns` are probabilities."""

    def __init__(self, dataset: Dataset, columns: Columns, classes: Classes) -> None:
        order = np.argsort(columns.pool_indexes)
        arrays = concatenate(predictions(shard.load()["outputs"], False) for shard in columns.shards)
        self.predicted, self.confidence = arrays["predicted"][order], arrays["confidence"][order]
        self.classes, self.digests = classes, None
        self.pool_indexes = columns.pool_indexes[order]
        self.ids: pa.Array = dataset.ids(self.pool_indexes)
        self.ties = dataset.tie_keys(self.pool_indexes, 0)
        with console.muted():
            self.metadata = read_metadata(dataset, [], classes, None).metadata.take(self.pool_indexes)


def _stored_rows(session: Session, run: Run) -> RankedRows:
    model = session.model_file
    if model and run.model_digest not in (None, model.digest):
        raise InputError(
            f"--reference {run.location} was made with another model, whose outputs would look like drift. "
            "Pass "
            "its rows as --reference instead."
        )
    if sorted(run.classes.titles) != sorted(session.classes.titles):
        raise InputError(f"--reference {run.location} has other classes than this night.")
    return RankedRows(run, session.options.trust)


def check_exists(paths: Sequence[str]) -> None:
    """Refuse a mistyped path before the model runs."""
    for path in paths:
        if not Location.parse(path).is_folder():
            discover([path], SUFFIXES["inputs"] + SUFFIXES["text"])


def read_reference(session: Session, paths: Sequence[str]) -> DriftSample:
    """Sample a stored run, or else files of the pool's own kind: the model's inputs, or saved outputs."""
    location = Location.parse(paths[0])
    rows: RunRows
    parts: Sequence[Part]
    if len(paths) == 1 and location.is_folder() and (run := Run.latest_in(location) or Run.read(location)):
        rows = stored = _stored_rows(session, run)
        parts = stored.parts
    else:
        dataset, columns = session.columns_of_reference(paths)
        rows, parts = _ReferenceRows(dataset, columns, session.classes), columns.parts
    return DriftSample.draw(rows, row_keys(rows), np.ones(len(rows.predicted), bool), parts)
