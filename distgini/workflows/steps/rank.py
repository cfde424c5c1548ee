"""The third step of a job: rank the pool by each method, and sum up what the rankings and labels say.

Files are *staged*: written to a temporary folder until the whole run is ready. *Signals* are the per-row
evidence of a mistake that the method `consensus` computes. A *slice* is the rows that share a predicted class
or a value of the metadata. A *pool index* is a row's position among all inputs.
"""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distgini.data.metadata.reading import PoolMetadata
from distgini.data.metadata.table import Metadata
from distgini.findings.class_errors import error_figures
from distgini.findings.rows import FreshRows
from distgini.findings.slices import Slicer
from distgini.inference import precision
from distgini.inference.columns import Part
from distgini.labels import checks
from distgini.labels.known import labels_and_truth
from distgini.methods import consensus
from distgini.methods.base import MethodOptions
from distgini.methods.signals import Signals
from distgini.ranking import comparison
from distgini.ranking.method_input import build_method_input
from distgini.ranking.ranker import Ranker, Scorer
from distgini.ranking.results import Results, write_inference, write_labelled, write_rankings
from distgini.runs import cached_columns, queue_file, row_facts, second_opinions
from distgini.runs.file_names import write_file_names
from distgini.runs.manifest import Manifest, PoolReference
from distgini.runs.run import Run
from distgini.sampling.record import PoolRecord
from distgini.storage.folder import Folder
from distgini.tasks.base import ANNOTATIONS
from distgini.workflows.steps import sampling
from distgini.workflows.steps.columns import Computed, provenance
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job
from distgini.workflows.steps.labels import read_metadata
from distgini.workflows.steps.sampling import Sampled


@dataclass(frozen=True)
class Ranked:
    """A run whose rankings are staged, and which is still to be published."""

    run: Run
    results: Results
    rows: FreshRows
    metadata: Metadata  # of the whole pool, with its unreadable rows
    sampled: Sampled | None  # None for a run without labels or draws
    record: PoolRecord | None  # what its folder is to remember of the pool
    parts: Sequence[Part]  # which hold the model's outputs


def make_ranker(
    inputs: Inputs,
    job: Job,
    computed: Computed,
    metadata: Metadata,
    seed: int,
    only: np.ndarray | None = None,
    budget: int | None = None,
) -> Ranker:
    """Return a ranker of the whole pool, or of the rows that the mask `only` keeps."""
    options, labels = inputs.options, computed.labels.known
    pool = computed.pool if only is None else computed.pool.only(only)
    method_options = MethodOptions(
        approximate=options.approximate,
        cam_bytes=int(options.cam_memory * 2**20),
        budget=budget or options.queue_length(len(pool)),
        random_share=options.named_random_share,
        margin=options.margin,
    )
    method_input = build_method_input(
        pool,
        computed.train,
        labels,
        are_logits=computed.are_logits,
        runner=job.runner,
        seed=seed,
        options=method_options,
        digests_of=computed.digests_of,
        metadata=metadata,
    )
    is_exact = None
    if options.screen:
        is_exact = computed.screened.is_exact if computed.screened else np.ones(len(inputs.pool), bool)
    return Ranker(pool, labels, method_input, seed, is_exact)


def fresh_rows(inputs: Inputs, computed: Computed, ranker: Ranker, metadata: Metadata) -> FreshRows:
    """Gather the ranker's rows in memory."""
    digests_of = computed.digests_of if inputs.has_content else None
    rows = FreshRows(ranker, inputs.pool, metadata, inputs.options.seed, digests_of)
    if computed.screened:
        rows.is_exact = computed.screened.is_exact[rows.pool_indexes]
        rows.predictions_are_exact = computed.screened.predictions_are_exact
    return rows


def _signals(ranker: Ranker) -> tuple[Signals, np.ndarray] | None:
    """Return the signals of `consensus` and their rows' pool indexes, if a method has computed them."""
    method_input = ranker.inputs
    if not method_input.has_shared(consensus.compute_signals):
        return None
    # The signals are sorted by a hash of the rows' ids, which `tie_order` gives.
    pool_indexes = ranker.pool.pool_indexes[method_input.shared(consensus.tie_order)]
    return method_input.shared(consensus.compute_signals), pool_indexes


def _slicer(ranker: Ranker, rows: FreshRows) -> Slicer:
    """Return what estimates the slices' error rates. It can use the signals only once there are labels."""
    signals_and_rows = _signals(ranker) if ranker.counts.labelled else None
    if signals_and_rows is None:
        return Slicer(rows)
    signals, pool_indexes = signals_and_rows
    return Slicer(rows, signals.take(np.argsort(pool_indexes)))


def _findings(
    ranker: Ranker, rows: FreshRows, sampled: Sampled | None, metadata: PoolMetadata, window: int | None
) -> dict[str, Any]:
    """Return the summary's entries on the accuracy, the metadata and the slices."""
    figures = {"estimate": None, "estimate_withheld": None, "recent": None}
    if sampled:
        figures |= sampled.figures
    slicer = _slicer(ranker, rows)
    labels = rows.collected if rows.truth is None else labels_and_truth(rows.collected, rows.truth, len(rows))
    evidence = sampled.evidence if sampled else None
    return {
        "confidence_mean": float(rows.predictions.confidence.mean(dtype=np.float64)),
        **figures,
        "metadata": metadata.summary(),
        "slices": slicer.worst_first(labels, evidence, figures["estimate"]),
        "slice_notes": slicer.notes,
        **error_figures(rows, labels, evidence, window, ranker.counts.rows_by_class.tolist()),
    }


def _screening_entry(computed: Computed) -> dict[str, Any] | None:
    outputs, screened = computed.outputs, computed.screened
    if outputs.own_model is None or outputs.own_model.copy is None:
        return None
    return {
        "copy": outputs.own_model.copy.name,
        "reason": outputs.own_model.copy.reason,
        "rows_exact": int(screened.is_exact.sum()) if screened else len(computed.pool),
        "rows_made_exact": outputs.exact.n_rows_run if outputs.exact else outputs.stats.rows_inferred,
        "predictions_are_exact": screened.predictions_are_exact if screened else True,
    }


def _engine_entries(job: Job, computed: Computed) -> dict[str, Any]:
    """Return the summary's entries on how the model was run."""
    outputs, own = computed.outputs, computed.outputs.own_model
    half_precision = None
    if own and outputs.in_full_precision is not None:
        half_precision = precision.compare(
            outputs.in_full_precision, outputs.columns, computed.task, computed.are_logits
        )
        precision.warn_if_emulated(own.model.spec, job.ray.devices)
    return {
        "engine": own.engine.name if own else None,
        "engine_reason": own.engine.reason if own else None,
        "half_precision": half_precision,
        "screening": _screening_entry(computed),
    }


def _manifest(inputs: Inputs, computed: Computed, ranker: Ranker, record: PoolRecord | None) -> Manifest:
    """Cache what the labelling server needs, and return the manifest that names it."""
    files, cache = inputs.files, inputs.folder.cache
    signals_and_rows = _signals(ranker)
    return Manifest(
        inputs=files.pool.uris if inputs.has_content else [],
        pool=PoolReference.from_dataset(files.pool),
        embeddings=files.embeddings.uris if files.embeddings else None,
        layout=cached_columns.save_layout(computed.outputs.columns, cache),
        signals=cached_columns.save_signals(*signals_and_rows, cache) if signals_and_rows else None,
        timestamp=time.time(),
        known_classes=sorted(files.label_store.past_classes - set(computed.task.classes.titles)),
        cheap_copy=computed.outputs.own_model.copy_key if computed.outputs.own_model else None,
        run_number=record.run if record else None,
        model_number=record.model.number if record else 0,
    )


def _write_rankings(
    inputs: Inputs, job: Job, computed: Computed, ranker: Ranker, scorers: dict[str, Scorer]
) -> Results:
    """Stage each method's ranking, and the files from which the labelling page gets the other rows."""
    options = inputs.options
    labelled_before = inputs.last_run.summary["rows_labelled"] if inputs.last_run else 0
    checks.warn_about_collected(ranker.counts.labelled, ranker.counts.mistakes_labelled, labelled_before)

    thin_distance = options.thin_distance if options.thin else None
    results = write_rankings(job.stage, ranker, scorers, thin_distance)
    if inputs.has_content:
        digests = computed.digests_of(results.queue["row"].to_numpy())
        results.queue = queue_file.with_digests(results.queue, digests.tolist())
    if computed.labels.collected:
        write_labelled(job.stage, ranker, results, computed.labels.collected.from_other_files)
    write_file_names(job.stage, inputs.pool)
    if inputs.files.regions:
        inputs.files.regions.write_facts(job.stage)
    return results


def _write_annotations(job: Job, computed: Computed, record: PoolRecord | None) -> None:
    """Stage what the run's labels and keys stand for, and those of the models that its folder remembers."""
    remembered = [model.predictions.key for model in record.models] if record else []
    computed.task.write_annotations(job.stage / ANNOTATIONS, remembered)


def _compare_with_opinions(
    job: Job, ranker: Ranker, rows: FreshRows, sampled: Sampled | None
) -> list[dict[str, Any]] | None:
    if not ranker.pool.opinions or sampled is None:
        return None
    dispute = comparison.find_dispute(ranker)
    second_opinions.write(job.stage, dispute.pool_indexes, dispute.by_opinion.values())
    comparison.write_worse_rows(job.stage, ranker, dispute)
    may_be_learnt = sampled.evidence.may_be_learnt[rows.run_indexes(dispute.pool_indexes)]
    return comparison.compare(ranker, dispute, may_be_learnt)


def rank(
    inputs: Inputs,
    job: Job,
    computed: Computed,
    run_folder: Folder,
    warnings: list[str],
    accept_model: bool = False,
) -> Ranked:
    """Stage the rankings of a run that is to be published in `run_folder`.

    The summary holds the list `warnings` itself, so it also gets those that are added later.
    """
    start_time = time.perf_counter()
    seed = inputs.options.seed
    pool_metadata = read_metadata(inputs.files, computed.labels.known)
    metadata = pool_metadata.metadata
    with closing(make_ranker(inputs, job, computed, metadata, seed)) as ranker:
        seconds_until_ranking = computed.seconds + time.perf_counter() - start_time
        # The rows take much memory in a large pool, so they are gathered after the sort if they can wait.
        gather_rows = partial(fresh_rows, inputs, computed, ranker, metadata)
        sampled = None
        if computed.screened or sampling.needs_record(inputs, ranker):
            sampled = sampling.sample_pool(inputs, computed, ranker, gather_rows(), accept_model)
        scorers = sampling.scorers(inputs.methods, ranker, sampled)
        results = _write_rankings(inputs, job, computed, ranker, scorers)
        rows = sampled.rows if sampled else gather_rows()
        record = None
        if sampled:
            if adaptive := results.figures["methods"].get("adaptive"):  # whose signals the sample may compute
                adaptive["seconds"] = round(adaptive["seconds"] + sampled.seconds, 3)
            queued = rows.run_indexes(results.queue["row"].to_numpy())
            record = sampling.record_to_save(sampled, queued, accept_model)
        _write_annotations(job, computed, record)
        row_facts.write(job.stage, rows.metadata, rows.truth)
        summary = {
            **provenance(inputs, job, computed),
            **write_inference(job.stage, inputs.pool, computed.outputs.columns, computed.outputs.stats),
            **_engine_entries(job, computed),
            "inference_seconds": round(seconds_until_ranking, 3),
            **results.figures,
            **_findings(ranker, rows, sampled, pool_metadata, inputs.options.window),
            "comparison": _compare_with_opinions(job, ranker, rows, sampled),
            "warnings": warnings,
        }
        manifest = _manifest(inputs, computed, ranker, record)
    run = Run(run_folder, summary, manifest)
    run.task.include_annotations(computed.task)  # which it cannot read from its folder until it is published
    return Ranked(run, results, rows, metadata, sampled, record, computed.pool.parts)
