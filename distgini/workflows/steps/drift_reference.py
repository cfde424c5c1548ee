"""--reference: the healthy rows that the user names for the drift test.

`distgini nightly` compares its new rows with a sample of these, in place of the rows of its earlier runs.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import FEATURES, VIEWS
from distgini.data.dataset import SUFFIXES, Dataset
from distgini.data.discover import discover
from distgini.data.metadata.reading import read_metadata
from distgini.data.metadata.table import Metadata
from distgini.findings.drift_sample import DriftSample, RowArrays
from distgini.inference import joining, output_kind
from distgini.inference.columns import Columns, from_files
from distgini.inference.joining import ColumnSelector
from distgini.inference.predictions import predict_all
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.rows import RunRows
from distgini.runs.run import Run
from distgini.storage.location import Location
from distgini.tasks import decision_rule
from distgini.tasks.base import Task
from distgini.workflows.steps import decisions
from distgini.workflows.steps.columns import Computed
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job
from distgini.workflows.steps.models import infer, plan


class _ReferenceRows(RunRows):
    """Rows that are not ranked. The outputs in `columns` are probabilities."""

    def __init__(self, dataset: Dataset, columns: Columns, task: Task) -> None:
        pool_order = np.argsort(columns.pool_indexes)
        super().__init__(task, predict_all(task, False, columns)[pool_order])
        self._dataset = dataset
        self._columns = columns

    @cached_property
    def pool_indexes(self) -> np.ndarray:
        return np.sort(self._columns.pool_indexes)

    @cached_property
    def ids(self) -> pa.Array:
        return self._dataset.ids(self.pool_indexes)

    @property
    def digests(self) -> None:
        return None  # they are never paired with the rows of another run

    @cached_property
    def metadata(self) -> Metadata:
        with console.muted():  # the same has been said of the pool's columns
            all_rows = read_metadata(self._dataset, [], self.task.classes, None).metadata
        return all_rows.take(self.pool_indexes)


def _stored_run(paths: Sequence[str]) -> Run | None:
    location = Location.parse(paths[0])
    if len(paths) > 1 or not location.is_folder():
        return None
    return Run.latest_in(location) or Run.read(location)


def _open_stored(inputs: Inputs, task: Task, run: Run) -> tuple[RunRows, RowArrays]:
    """Open the rows of a run, with the features and views that its shards still hold."""
    if inputs.model and run.model_digest not in (None, inputs.model.file.digest):
        raise InputError(
            f"--reference {run.location} was made with another model, whose outputs would look like "
            "drift. Pass its rows as --reference instead."
        )
    if decision_rule.has_changed(run.task.rule_summary, task.rule_summary):
        raise InputError(
            f"--reference {run.location} was made with another threshold, whose predictions would look like "
            "drift. Pass its rows as --reference instead."
        )
    if sorted(run.task.classes.titles) != sorted(task.classes.titles):
        raise InputError(f"--reference {run.location} has other classes than this night.")
    rows = RankedRows(run, inputs.options.trust)
    parts = rows.parts
    names = frozenset(parts[0].shard.load() if parts else ())
    return rows, RowArrays(parts, names, run.summary["outputs"] == "logits")


def _open_like_pool(
    inputs: Inputs, job: Job, computed: Computed, paths: Sequence[str]
) -> tuple[RunRows, RowArrays]:
    """Open rows of the pool's kind, with features and views if the pool has those."""
    datasets, classes = inputs.files.datasets, computed.task.classes
    if own := computed.outputs.own_model:
        rows = datasets.open_for_model(paths)
        names = computed.outputs.columns.names & {FEATURES, VIEWS}
        if computed.screened:  # the pool's drift is measured on the cheap copy, and so is the reference's
            columns = plan(inputs, job, own.for_all_rows, rows, "reference", names).infer()
        else:
            columns = infer(inputs, job, own.model, rows, "reference", names)
        if computed.task.has_regions:
            return _ReferenceRows(rows, columns, computed.task), RowArrays.of(columns, are_logits=False)
        class_order = np.arange(classes.count)
        are_logits = computed.are_logits
    elif computed.task.has_regions:  # a file of results does not even list the images that have no box
        raise InputError(
            f"--reference {paths[0]}: saved boxes or tags cannot serve as they are. Rank them with "
            "`distgini prioritize`, and pass that run's folder as --reference."
        )
    else:
        rows = datasets.open_other(paths, "outputs", inputs.options.output_columns)
        columns = from_files(rows, None)
        class_order = joining.class_order("--reference", rows.sources[0].class_names, columns.width, classes)
        are_logits = output_kind.are_logits(columns, job.runner, "auto")
    as_probabilities = ColumnSelector("outputs", are_logits, tuple(class_order.tolist()))
    converted = joining.join_columns(columns, columns, ["outputs"], as_probabilities, "--reference")
    task = computed.task
    if task.rule and task.rule.column:
        converted = decisions.with_same_column(rows, converted, task)
    return _ReferenceRows(rows, converted, task), RowArrays.of(columns, are_logits)


def check_exists(paths: Sequence[str]) -> None:
    """Refuse a mistyped path before the model runs."""
    for path in paths:
        if not Location.parse(path).is_folder():
            discover([path], SUFFIXES["inputs"] + SUFFIXES["text"])


def read_reference(inputs: Inputs, job: Job, computed: Computed, paths: Sequence[str]) -> DriftSample:
    """Sample a stored run, or else files of the pool's own kind: the model's inputs, or saved outputs."""
    run = _stored_run(paths)
    if run and (run.manifest.cheap_copy or computed.screened):
        raise InputError(
            f"--reference {run.location} cannot be compared with this night, since one of them has a cheap "
            "copy's outputs (--screen), which would look like drift. Pass its rows as --reference instead."
        )
    if run:
        rows, arrays = _open_stored(inputs, computed.task, run)
    else:
        rows, arrays = _open_like_pool(inputs, job, computed, paths)
    return DriftSample.draw(rows, np.ones(len(rows), bool), arrays)
