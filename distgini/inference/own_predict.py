"""Asking an estimator's own `predict` about a few rows, to see whether it decides as distgini takes it to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN, concatenate
from distgini.data.dataset import Dataset
from distgini.inference import samples
from distgini.inference.columns import Columns, gather
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.models.python.model import CalledModel
from distgini.tasks.base import Task
from distgini.tasks.classes import Classes, distinct_labels

_SHARDS = 4  # blocks of rows, spread over the pool, so that little has to be read
_ROWS_OF_EACH_KIND = 500


@dataclass(frozen=True)
class OwnPredictions:
    """Some m rows of a pool, with what the model's `predict` and distgini say of them."""

    pool_indexes: np.ndarray
    p: np.ndarray  # (m, classes)
    by_model: np.ndarray
    by_task: np.ndarray


def _choose_rows(columns: Columns, task: Task, are_logits: bool) -> np.ndarray:
    """Choose the rows nearest to the boundary, on which two rules differ first, and some at equal steps."""
    positions = np.unique(np.arange(_SHARDS) * len(columns.parts) // _SHARDS)
    parts = [columns.parts[position] for position in positions]
    rows = np.concatenate([part.rows for part in parts])
    margins = [task.decision_margin(part.shard.load()["outputs"], are_logits) for part in parts]
    nearest = rows[np.argsort(np.concatenate(margins), kind="stable")[:_ROWS_OF_EACH_KIND]]
    return np.union1d(nearest, rows[:: max(len(rows) // _ROWS_OF_EACH_KIND, 1)])


def _class_indexes(answer: object, n_rows: int, namings: Sequence[Classes]) -> np.ndarray:
    """Convert what `predict` has returned to class indexes, by the first of the namings that fits it."""
    values = np.asarray(answer)
    if values.size == n_rows:
        words, codes = distinct_labels(values)
        for classes in namings:
            indexes = [classes.index_of(word) for word in words]
            if None not in indexes:
                return np.array(indexes)[codes]
    return np.full(n_rows, UNKNOWN)


def ask(spec: ModelSpec, pool: Dataset, columns: Columns, task: Task, are_logits: bool) -> OwnPredictions:
    """Call `predict` on some rows whose outputs are in `columns`. It runs in this process, and may raise."""
    # --classes may have renamed the classes, of which the model knows nothing.
    has_own_names = len(spec.file.class_names) == task.classes.count
    namings = [Classes(task.classes.count, spec.file.class_names if has_own_names else ()), task.classes]
    predictor = backends.predictor(spec)
    sample = list(pool.selections(_choose_rows(columns, task, are_logits)))
    model = cast(CalledModel, predictor.model)
    answers = concatenate(
        {"rows": rows, "classes": _class_indexes(model.own_predictions(batch), len(rows), namings)}
        for rows, batch in samples.batches(spec, predictor, sample)
    )
    outputs = gather(columns.parts, "outputs", answers["rows"])
    by_task = task.predict(outputs, are_logits).key
    return OwnPredictions(answers["rows"], probabilities(outputs, are_logits), answers["classes"], by_task)
