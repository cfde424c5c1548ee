"""Describing any of a job's models, and running it over some rows.

The results are *columns*, arrays such as outputs or features with an entry for each row. They are cached in
*shards*, which are blocks of rows. Shards that are reused are checked against the model.
"""

from collections.abc import Sequence
from dataclasses import replace

from distgini.core.errors import RunError
from distgini.data.dataset import Dataset
from distgini.inference import description, generations, reshape
from distgini.inference.columns import Columns
from distgini.inference.description import DescribedModel
from distgini.inference.incremental import IncrementalInference
from distgini.inference.served import ServedInference
from distgini.inference.stand_ins import OutOfDate
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job

Inference = IncrementalInference | ServedInference


def for_this_folder(inputs: Inputs, spec: ModelSpec) -> ModelSpec:
    """Return a model under the name that the folder's cache has for it, with batches that fit its shards."""
    if shard_rows := inputs.options.shard_rows:  # a batch that is larger than a shard would only be padded
        file = replace(spec.file, shard_rows=min(spec.file.shard_rows, shard_rows))
        spec = replace(spec, file=file, batch_size=spec.batch_size and min(spec.batch_size, shard_rows))
    return generations.current(spec, inputs.folder.cache)


def check_rows_fit(model: DescribedModel, datasets: Sequence[Dataset]) -> None:
    spec = model.spec
    if spec.raw_rows:  # a function takes its rows as they are
        return
    can_resize = bool(spec.resize) or spec.file.preprocesses or spec.file.is_detector
    for rows in datasets:
        reshape.check_fits(rows, model.info.input_shape, can_resize)


def describe_model(inputs: Inputs, job: Job, spec: ModelSpec, datasets: Sequence[Dataset]) -> DescribedModel:
    """Learn what a model takes and gives, and refuse those of its `datasets` that do not fit it."""
    with backends.advising_a_function(str(spec.file)):
        model = description.describe(for_this_folder(inputs, spec), job.ray, inputs.folder.cache, datasets)
    check_rows_fit(model, datasets)
    return model


def describe_afresh(inputs: Inputs, job: Job, outdated: DescribedModel, rows: Dataset) -> DescribedModel:
    """Describe a model in its own framework, after a check has found its stored outputs out of date."""
    spec = replace(outdated.spec.native, precision="full", loaded_files=())
    model = describe_model(inputs, job, spec, [rows])
    if model.info.width != outdated.info.width:
        raise RunError(
            f"{spec.file} now has {model.info.width} outputs, where it had {outdated.info.width}. Nothing "
            "was published. Run the command again."
        )
    return replace(model, spec=replace(model.spec, precision=outdated.spec.precision))


def plan(
    inputs: Inputs, job: Job, model: DescribedModel, rows: Dataset, role: str, names: frozenset[str]
) -> Inference:
    """Find the shards that exist of a model's outputs and the columns `names`.

    `role` says in messages what the rows are.
    """
    inference: Inference
    if model.spec.file.server:
        inference = ServedInference(rows, role, model.spec.file, inputs.folder.cache)
    else:
        inference = IncrementalInference(rows, role, model, names, job.ray, inputs.folder.cache)
    inference.plan(inputs.options.shard_rows)
    return inference


def infer(
    inputs: Inputs, job: Job, model: DescribedModel, rows: Dataset, role: str, names: frozenset[str]
) -> Columns:
    """Return a model's outputs and the columns `names`, running it only over rows that have no shard yet."""
    inference = plan(inputs, job, model, rows, role, names)
    columns = inference.infer()
    if job.checks.are_skipped and not inference.n_missing_rows:
        job.checks.skip(model.spec)
        return columns
    try:
        job.checks.check_stored_outputs(model.spec, rows, inference.reused)
    except OutOfDate:
        return plan(inputs, job, describe_afresh(inputs, job, model, rows), rows, role, names).infer()
    return columns
