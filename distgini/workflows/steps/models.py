"""Loading a job's models on its workers, and running them over rows.

The results are *columns*, arrays such as outputs or features with an entry for each row. They are cached in
*shards*, which are blocks of rows. The *engine* is what runs a model: its own framework, or ONNX Runtime.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from distgini.core.errors import InputError
from distgini.core.types import FEATURES, Arrays
from distgini.data.dataset import Dataset
from distgini.inference import checks, description, incremental, precision, reshape
from distgini.inference.columns import Columns
from distgini.inference.description import DescribedModel
from distgini.inference.engine import EngineChoice, EngineChooser
from distgini.inference.incremental import InferenceStats
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job


@dataclass(frozen=True)
class OwnOutputs:
    """The pool's columns from the job's own model or from its saved outputs, and how they came about."""

    columns: Columns
    stats: InferenceStats
    in_full_precision: Arrays | None = None  # a sample of the outputs, if the model ran in half precision


def _check_rows_fit(spec: ModelSpec, model: DescribedModel, datasets: Sequence[Dataset]) -> None:
    if spec.raw_rows:  # a function takes its rows as they are
        return
    can_resize = bool(spec.resize) or spec.file.preprocesses
    for rows in datasets:
        reshape.check_fits(rows, model.info.input_shape, can_resize)


def describe_model(inputs: Inputs, job: Job, spec: ModelSpec, datasets: Sequence[Dataset]) -> DescribedModel:
    """Learn what a model takes and gives, and refuse those of its `datasets` that do not fit it."""
    with backends.advising_a_function(str(spec.file)):
        model = description.describe(spec, job.ray, inputs.folder.cache, datasets)
    _check_rows_fit(spec, model, datasets)
    return model


def load_own_model(inputs: Inputs, job: Job, spec: ModelSpec) -> tuple[DescribedModel, EngineChoice]:
    """Choose the engine that runs the job's own model, and describe the model as that engine has it."""
    options, datasets = inputs.options, inputs.files.datasets.for_model
    wanted = set(inputs.wanted)
    if options.thin:  # which finds near-duplicates by their features
        wanted.add(FEATURES)
    spec_in_precision = replace(spec, precision=options.precision)
    chooser = EngineChooser(spec_in_precision, inputs.pool, wanted, job.ray, inputs.folder.cache)
    engine = chooser.choose(options.engine, inputs.last_run.engine if inputs.last_run else None)
    if engine.model:  # a converted copy, which was described when it was made
        model = engine.model
        _check_rows_fit(spec, model, datasets)
    else:
        model = describe_model(inputs, job, spec, datasets)
    return replace(model, spec=replace(model.spec, precision=options.precision)), engine


def infer(
    inputs: Inputs, job: Job, model: DescribedModel, rows: Dataset, role: str, names: frozenset[str]
) -> tuple[Columns, InferenceStats]:
    """Return a model's outputs and the columns `names`, running it only over rows that have no shard yet.

    `role` says in messages what the rows are.
    """
    return incremental.infer(
        rows, role, model, names, job.ray, inputs.folder.cache, inputs.options.shard_rows
    )


def infer_pool(inputs: Inputs, job: Job, model: DescribedModel) -> OwnOutputs:
    """Run the job's own model over the pool, once for all methods."""
    needs = [(method.name, need) for method in inputs.methods for need in method.entry.needs]
    if inputs.options.thin:
        needs.append(("--thin", FEATURES))
    names = description.columns_for(model, needs, set(inputs.wanted))

    # The sample comes first, while the workers still hold the model in full precision.
    in_full_precision = None
    if inputs.options.precision == "half":
        if model.spec.file.is_called:
            raise InputError(
                f"{model.spec.file}: distgini cannot change its precision. Leave out --precision."
            )
        in_full_precision = precision.full_outputs(model.spec, inputs.pool, job.ray, inputs.folder.cache)

    columns, stats = infer(inputs, job, model, inputs.pool, "pool", names)
    checks.warn_about_inputs(model, inputs.pool, stats)
    return OwnOutputs(columns, stats, in_full_precision)
