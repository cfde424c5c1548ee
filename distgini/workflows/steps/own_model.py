"""Choosing how a job's own model is run, and running it over the pool.

The *engine* is what runs the model: its own framework, which is the *native* one, or ONNX Runtime. With
--screen a *cheap copy* runs over the pool in its place. The results are *columns*, arrays such as outputs or
features with an entry for each row, and are cached in *shards*, which are blocks of rows.
"""

from dataclasses import dataclass, field, replace
from functools import partial

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import FEATURES, Arrays
from distgini.inference import checks, description, precision
from distgini.inference.cheap_copy import CopyChoice, CopyChooser
from distgini.inference.columns import Columns
from distgini.inference.description import DescribedModel
from distgini.inference.engine import EngineChoice, EngineChooser
from distgini.inference.exact_rows import ExactRows
from distgini.inference.incremental import IncrementalInference, InferenceStats
from distgini.inference.output_kind import rows_not_finite
from distgini.inference.stand_ins import OutOfDate
from distgini.models.base import NATIVE, ModelSpec, NoHalfPrecision
from distgini.storage.location import Location
from distgini.storage.shards import cache_key
from distgini.workflows.steps import models
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job

_POOL = "pool"


@dataclass(frozen=True)
class OwnModel:
    model: DescribedModel
    engine: EngineChoice
    copy: CopyChoice | None = None  # None without --screen
    # What the native model has done while it was being converted.
    head_start: InferenceStats = field(default_factory=InferenceStats)

    @property
    def for_all_rows(self) -> DescribedModel:
        """The cheap copy if there is one, and else the model."""
        return self.copy.model if self.copy and self.copy.model else self.model

    @property
    def copy_key(self) -> str | None:
        """A hash that tells the cheap copy from any other, or None without one."""
        return cache_key(self.copy.model.spec.identity()) if self.copy and self.copy.model else None


@dataclass(frozen=True)
class OwnOutputs:
    """The pool's columns from the job's own model or from its saved outputs, and how they came about."""

    columns: Columns
    stats: InferenceStats
    own_model: OwnModel | None = None  # None for saved outputs
    in_full_precision: Arrays | None = None  # a sample of the outputs, if the model ran in half precision
    exact: ExactRows | None = None  # if the columns are a cheap copy's: the rows that the model has seen


def _column_names(inputs: Inputs, model: DescribedModel) -> frozenset[str]:
    """Return the columns that the job's methods want beside the outputs."""
    needs = [(method.name, need) for method in inputs.methods for need in method.entry.needs]
    if inputs.options.thin:
        needs.append(("--thin", FEATURES))
    return description.columns_for(model, needs, set(inputs.wanted))


def _run_natively(inputs: Inputs, job: Job, spec: ModelSpec, stats: InferenceStats, until: Location) -> None:
    """Run the native model over the pool until a file exists, and note in `stats` how far it got."""
    model = models.describe_model(inputs, job, spec, inputs.files.datasets.for_model)
    inference = models.plan(inputs, job, model, inputs.pool, _POOL, _column_names(inputs, model))
    assert isinstance(inference, IncrementalInference), "a model on a server is not converted"
    inference.infer_until(until)
    stats.rows_inferred, stats.seconds = inference.stats.rows_inferred, inference.stats.seconds


def _engine_chooser(inputs: Inputs, job: Job, spec: ModelSpec) -> EngineChooser:
    wanted = set(inputs.wanted)
    if inputs.options.thin:  # which finds near-duplicates by their features
        wanted.add(FEATURES)
    engine_before, n_rows_to_run = None, len(inputs.pool)
    last_run = inputs.last_run
    if last_run and last_run.model_digest in (None, spec.file.digest):
        engine_before = last_run.engine
        n_rows_to_run = max(len(inputs.pool) - last_run.summary["rows"], 0)
    spec = replace(spec, precision=inputs.options.precision)
    return EngineChooser(
        spec, inputs.pool, wanted, job.ray, inputs.folder.cache, engine_before, n_rows_to_run
    )


def load_own_model(inputs: Inputs, job: Job, spec: ModelSpec) -> OwnModel:
    """Choose the engine and any cheap copy, and describe the model as that engine has it."""
    options, datasets = inputs.options, inputs.files.datasets.for_model
    spec = models.for_this_folder(inputs, spec)
    engines, head_start = _engine_chooser(inputs, job, spec), InferenceStats()
    budget = options.queue_length(len(inputs.pool))
    copies = CopyChooser(spec, inputs.pool, budget, options.engine, job.ray, inputs.folder.cache)
    if options.screen:
        engines = replace(
            engines, after_converting=copies.trial(), is_worth_converting=copies.looks_worthwhile
        )
    else:
        engines = replace(engines, run_natively_until=partial(_run_natively, inputs, job, spec, head_start))

    engine = engines.choose(options.engine)
    if engine.model:  # a converted copy, which was described when it was made
        model = engine.model
        models.check_rows_fit(model, datasets)
    else:
        model = models.describe_model(inputs, job, spec, datasets)
    model = replace(model, spec=replace(model.spec, precision=options.precision))
    if not options.screen:
        return OwnModel(model, engine, head_start=head_start)

    copy = copies.choose(model, engine)
    if copy.name:
        console.say(f"A copy of the model in {copy.name} screens the pool: {copy.reason}.")
    else:
        console.say(f"No cheap copy screens the pool, since {copy.reason}.")
    return OwnModel(model, engine, copy)


def _sample_in_full_precision(inputs: Inputs, job: Job, spec: ModelSpec) -> Arrays | None:
    if inputs.options.precision != "half":
        return None
    if spec.file.is_called:
        raise InputError(f"{spec.file}: distgini cannot change its precision. Leave out --precision.")
    return precision.full_outputs(spec, inputs.pool, job.ray, inputs.folder.cache)


def _infer_beside_check(inputs: Inputs, job: Job, own: OwnModel, inference: models.Inference) -> Columns:
    """Make the missing shards. A copy that an earlier run converted is checked meanwhile."""
    spec = own.model.spec
    if own.engine.fresh_check:
        job.checks.note_conversion(spec, own.engine.fresh_check)
    if own.engine.fresh_check or not spec.converted:
        return inference.infer()
    results: list[Columns] = []
    job.checks.check_converted_copy(spec, inputs.pool, meanwhile=lambda: results.append(inference.infer()))
    return results[0]


def _infer_pool(inputs: Inputs, job: Job, own: OwnModel) -> OwnOutputs:
    """Return the pool's columns, or raise `OutOfDate` if anything that stood in for the model differs."""
    spec, pool = own.model.spec, inputs.pool
    names = _column_names(inputs, own.model)
    # The sample comes first, while the workers still hold the model in full precision.
    in_full_precision = _sample_in_full_precision(inputs, job, spec)
    inference = models.plan(inputs, job, own.for_all_rows, pool, _POOL, names)
    is_screened = own.for_all_rows is not own.model
    has_work = inference.n_missing_rows or own.head_start.rows_inferred or is_screened
    if inputs.is_night and not (has_work or inputs.options.check_answers):
        job.checks.skip(spec)
        return OwnOutputs(inference.infer(), inference.stats, own, in_full_precision)

    columns = _infer_beside_check(inputs, job, own, inference)
    if not is_screened:
        job.checks.check_stored_outputs(spec, pool, inference.reused)
        inference.stats.rows_inferred += own.head_start.rows_inferred
        inference.stats.seconds += own.head_start.seconds
        return OwnOutputs(columns, inference.stats, own, in_full_precision)

    exact = ExactRows(spec, pool, columns, job.ray, inputs.folder.cache)
    job.checks.check_stored_outputs(spec, pool, exact.parts)
    # Where the copy has overflowed, even the rough outputs are the model's.
    has_overflowed = rows_not_finite(columns, len(pool))
    exact.add(has_overflowed.nonzero()[0])
    return OwnOutputs(exact.in_place_of_rough(has_overflowed), inference.stats, own, exact=exact)


def infer_pool(inputs: Inputs, job: Job, own: OwnModel) -> OwnOutputs:
    """Run the job's own model, or its cheap copy, over the pool, once for all methods."""
    try:
        outputs = _infer_pool(inputs, job, own)
    except OutOfDate:
        reason = "what was stored of the model differed from it"
        model = models.describe_afresh(inputs, job, own.model, inputs.pool)
        no_copy = CopyChoice(None, reason) if own.copy else None
        outputs = _infer_pool(inputs, job, OwnModel(model, EngineChoice(NATIVE, reason), no_copy))
    except NoHalfPrecision:
        if own.copy is None:
            raise
        console.say("The model has no half precision after all, so it runs on every row itself.")
        return infer_pool(inputs, job, replace(own, copy=CopyChoice(None, "it has no half precision")))
    checks.warn_about_inputs(own.model, inputs.pool, outputs.stats)
    if own.model.spec.file.is_detector:
        checks.warn_about_boxes(own.model.spec.file, outputs.columns)
    return outputs
