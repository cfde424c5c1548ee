"""The second step of a job: compute the columns that its methods read, and find out which labels apply.

A *column* is an array with an entry for each row, such as a model's outputs or features. Columns are kept in
*shards*, which are blocks of rows. A shard also holds each row's *digest*, a hash of its content, and a label
that was given for another digest does not apply. A *pool index* is a row's position among all inputs.
"""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.inference import cached_regions, checks, output_kind, precision
from distgini.inference.columns import Columns, from_files, gather_digests
from distgini.inference.description import DescribedModel
from distgini.inference.incremental import InferenceStats
from distgini.inference.predictions import keys_of_regions
from distgini.methods.catalogue import TRAIN
from distgini.storage import folder
from distgini.tasks.base import Predictions, Task
from distgini.workflows.steps import decisions, deployed, further_columns, language
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job
from distgini.workflows.steps.labels import JobLabels, UnmergedLabels, merge_labels, read_labels, task_of
from distgini.workflows.steps.own_model import OwnOutputs, infer_pool, load_own_model
from distgini.workflows.steps.regions import RegionFiles


@dataclass(frozen=True)
class Screened:
    """What --screen leaves of a cheap copy's outputs. A row is *exact* if the model itself has seen it."""

    is_exact: np.ndarray  # by pool index
    rough: Columns  # the copy's columns of all rows
    rough_predictions: Predictions  # of the readable rows, in the pool's order
    predictions_are_exact: bool  # every row whose prediction the copy may have got wrong is exact


@dataclass(frozen=True)
class Computed:
    """What a job knows of its pool before any method has run."""

    outputs: OwnOutputs
    are_logits: bool
    pool: Columns  # its own columns, joined with those of other models
    train: Columns | None
    labels: JobLabels
    seconds: float
    was_out_of_date: bool  # a check has found that a model changed in a way that its files do not show
    screened: Screened | None = None  # with --screen, once the rows that matter are exact

    @property
    def model(self) -> DescribedModel | None:
        """The job's own model, or None for saved outputs."""
        return self.outputs.own_model.model if self.outputs.own_model else None

    @property
    def task(self) -> Task:
        return self.labels.known.task

    def digests_of(self, pool_indexes: np.ndarray) -> np.ndarray:
        return _digests(self.outputs.columns, pool_indexes)


def _digests(own_columns: Columns, pool_indexes: np.ndarray) -> np.ndarray:
    """Return the digests of some rows' content, from their shards. Saved outputs have none, and give 0."""
    if not own_columns.is_cached:
        return np.zeros(len(pool_indexes), np.uint64)
    return gather_digests(own_columns.parts, pool_indexes)


def _are_logits(inputs: Inputs, job: Job, own_columns: Columns, task: Task) -> bool:
    if task.has_regions:
        return False
    if inputs.model and inputs.options.precision == "half":
        precision.refuse_overflow(own_columns, job.runner)
    kind = inputs.options.outputs
    if language.are_answers(inputs.files.model, inputs.pool):
        kind = "logits"  # a softmax normalises the classes' log-probabilities
    elif kind == "auto" and inputs.model and inputs.model.file.preprocesses:
        kind = "logits"  # as every model of Hugging Face and timm gives
    are_logits = output_kind.are_logits(own_columns, job.runner, kind, task.has_one_class_a_row)
    if are_logits and kind == "auto":
        softmax = "They go through a softmax. For a multi-label model, pass --task multi-label."
        conversion = softmax if task.has_one_class_a_row else "Each goes through a sigmoid."
        console.say(f"The outputs are taken as logits, since they do not lie between 0 and 1. {conversion}")
    return are_logits


def _read_labels(inputs: Inputs, task: Task) -> UnmergedLabels:
    """Give the task its thresholds, and read every file of labels for it."""
    task = decisions.with_threshold(task, inputs.files.model, inputs.options)
    # After the first run of `distgini nightly`, every labelled row may well have been deleted.
    is_later_night = inputs.last_run is not None and inputs.folder.kind == "nightly"
    labels = read_labels(inputs.files, task, must_match=not is_later_night)
    if inputs.trains and labels.known.train is None:
        raise InputError(f"--train {inputs.options.train[0]} holds no labels. Pass them as --train-labels.")
    return labels


def _run_classifier(inputs: Inputs, job: Job) -> tuple[OwnOutputs, UnmergedLabels]:
    """The labels are read before the long work, so that a wrong one costs no time."""
    files, options = inputs.files, inputs.options
    if inputs.model:
        own = load_own_model(inputs, job, inputs.model)
        labels = _read_labels(inputs, task_of(files, inputs.model, options, own.model.info.width))
        return infer_pool(inputs, job, own), labels
    saved_outputs = from_files(inputs.pool, options.shard_rows)
    language.warn_about_failures(inputs.pool)
    labels = _read_labels(inputs, task_of(files, None, options, saved_outputs.width))
    return OwnOutputs(saved_outputs, InferenceStats(unreadable=inputs.pool.failures)), labels


def _run_for_regions(inputs: Inputs, job: Job, regions: RegionFiles) -> tuple[OwnOutputs, UnmergedLabels]:
    """The model runs first, since only its boxes may tell its classes. They stay cached after an error."""
    outputs = infer_pool(inputs, job, load_own_model(inputs, job, inputs.model)) if inputs.model else None
    task = regions.make_task(outputs.columns if outputs else None)
    assert task is not None, "the outputs are at hand"
    labels = _read_labels(inputs, task)
    if outputs is None:
        cache, shard_rows = inputs.folder.cache, inputs.options.shard_rows
        columns = cached_regions.store(inputs.pool, regions.read_saved, cache, shard_rows)
        outputs = OwnOutputs(columns, InferenceStats())
    return outputs, labels


def compute_columns(inputs: Inputs, job: Job, with_train: bool = True) -> Computed:
    """Run the models over the pool and, `with_train`, over the training rows if a method needs those."""
    start_time = time.perf_counter()
    files = inputs.files
    files.keep_parsed(inputs.folder.cache)
    if files.regions:
        outputs, unmerged_labels = _run_for_regions(inputs, job, files.regions)
    else:
        outputs, unmerged_labels = _run_classifier(inputs, job)
    task = unmerged_labels.known.task
    digests_of = partial(_digests, outputs.columns)
    labels = merge_labels(files, unmerged_labels, digests_of, partial(keys_of_regions, task, outputs.columns))
    pool = further_columns.with_other_models(inputs, job, outputs.columns, task.classes)
    train = None
    if with_train and TRAIN in inputs.wanted:
        model = outputs.own_model.model if outputs.own_model else None
        train = further_columns.train_columns(inputs, job, model, outputs.columns, labels.known)
    # This comes after all models have run, since on a cluster it takes their workers' cores.
    are_logits = _are_logits(inputs, job, outputs.columns, task)
    pool, labels = deployed.as_deployed(inputs, job, pool, labels, are_logits)
    seconds = time.perf_counter() - start_time
    return Computed(outputs, are_logits, pool, train, labels, seconds, job.checks.has_any_failed)


def provenance(inputs: Inputs, job: Job, computed: Computed) -> dict[str, Any]:
    """Return the entries with which a job's summary begins: what it ran on, and how it read its files."""
    checks.warn_about_devices(job.ray.devices)
    model = None
    if inputs.model:
        file = inputs.model.file
        model = {"framework": file.framework, "digest": file.digest, "revision": file.revision}
    label_files = {
        option: [counts.summary() for counts in counts_by_file]
        for option, counts_by_file in computed.labels.counts.items()
        if counts_by_file
    }
    regions = inputs.files.regions
    off_label = None
    if language.are_answers(inputs.files.model, inputs.pool):
        off_label = language.report_off_label(computed.outputs.columns, computed.task.classes.titles)
    entries = {
        "model": model,
        "off_label": off_label,
        "reading": job.reading + (regions.reading() if regions else []),
        "label_files": label_files,
        "checked": job.checks.entries,
    }
    return folder.provenance(inputs.settings, job.ray.devices) | entries
