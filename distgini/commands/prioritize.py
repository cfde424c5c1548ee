"""`distgini prioritize`: from a pool to its columns, its rankings, the queue and the report."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from distgini.core import console
from distgini.findings import accuracy
from distgini.findings.rows import FreshRows, labels_or_truth
from distgini.findings.slices import Slicer
from distgini.labels import checks
from distgini.methods import catalogue, consensus
from distgini.methods.catalogue import Method
from distgini.methods.signals import Signals
from distgini.options.ranking import QueueOptions
from distgini.ranking.comparison import write_comparison
from distgini.ranking.ranker import Ranker
from distgini.ranking.results import Results, write_inference, write_labelled, write_rankings
from distgini.report import html, wording
from distgini.report.html import NightSections
from distgini.runs import cached_columns, queue_file, row_facts
from distgini.runs.file_names import write_file_names
from distgini.runs.manifest import Manifest, PoolReference
from distgini.runs.run import MANIFEST, QUEUE_CSV, QUEUE_PARQUET, Run, ranking_name
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import Location
from distgini.workflows.steps.session import Session


def _planned_files(methods: Sequence[Method]) -> list[str]:
    rankings = [ranking_name(method.name) for method in methods]
    return [SUMMARY, MANIFEST, html.NAME, QUEUE_CSV, QUEUE_PARQUET, *rankings]


def _manifest(session: Session, ranker: Ranker) -> Manifest:
    """Cache what the labelling server needs, and return the manifest that names it."""
    cache, inputs = session.folder.cache, ranker.inputs
    signals = None
    if inputs.has_shared(consensus.compute_signals):
        pool_indexes = ranker.pool.pool_indexes[inputs.shared(consensus.tie_order)]
        signals = cached_columns.save_signals(inputs.shared(consensus.compute_signals), pool_indexes, cache)
    return Manifest(
        inputs=session.pool.uris if session.options.model else [],
        pool=PoolReference.from_dataset(session.pool),
        embeddings=session.embeddings.uris if session.embeddings else None,
        layout=cached_columns.save_layout(session.model_columns, cache),
        signals=signals,
        timestamp=time.time(),
        known_classes=sorted(session.label_store.past_classes - set(session.classes.titles)),
    )


def _signals_in_pool_order(ranker: Ranker) -> Signals | None:
    inputs = ranker.inputs
    if not (ranker.n_labelled and inputs.has_shared(consensus.compute_signals)):
        return None
    pool_indexes = ranker.pool.pool_indexes[inputs.shared(consensus.tie_order)]
    return inputs.shared(consensus.compute_signals).take(np.argsort(pool_indexes))


def _findings(session: Session, ranker: Ranker, rows: FreshRows, results: Results) -> dict[str, Any]:
    """Return the summary's entries on the accuracy, the metadata and the slices."""
    labels = labels_or_truth(rows.collected, rows.truth)
    sample = accuracy.find_sample(rows, rows.collected, session.label_store.samples, session.options.seed)
    estimates = results.figures["methods"].get("adaptive", {})
    if not estimates and sample and labels is not None:
        estimates = accuracy.estimate(rows, labels, sample)
    slicer = Slicer(rows, _signals_in_pool_order(ranker))
    return {
        "confidence_mean": float(rows.confidence.mean(dtype=np.float64)),
        "estimate": estimates.get("estimate"),
        "estimate_withheld": estimates.get("estimate_withheld"),
        "metadata": session.pool_metadata.summary(),
        "slices": slicer.worst_first(labels, sample, estimates.get("estimate")),
        "slice_notes": slicer.notes,
    }


def rank(
    session: Session, stage: Path, folder: Folder, warnings: list[str]
) -> tuple[Run, Results, FreshRows]:
    """Stage the rankings. Return the run that is to be published in `folder`, its results and its rows."""
    start_time = time.perf_counter()
    options = session.options
    session.ray.chores += [html.load_template, partial(import_module, "pandas")]  # which Arrow will import
    ranker = session.ranker(options.seed)
    inference_seconds = round(time.perf_counter() - start_time, 3)
    labelled_before = session.last_run.summary["rows_labelled"] if session.last_run else 0
    checks.warn_about_collected(ranker.n_labelled, ranker.mistakes_labelled, labelled_before)

    results = write_rankings(stage, ranker, session.methods, options.thin_distance if options.thin else None)
    metadata = session.pool_metadata.metadata
    rows = FreshRows(
        ranker, session.pool, metadata, options.seed, session.digests_of if options.model else None
    )
    row_facts.write(stage, rows.metadata, rows.truth)
    if options.model:
        digests = session.digests_of(results.queue["row"].to_numpy())
        results.queue = queue_file.with_digests(results.queue, digests.tolist())
    if session.collected:
        write_labelled(stage, ranker, results, session.collected.from_other_files)
    write_file_names(stage, session.pool)
    comparison = write_comparison(stage, ranker)
    summary = {
        **session.provenance(),
        **write_inference(stage, session.pool, session.model_columns, session.inference),
        **session.engine_summary(),
        "inference_seconds": inference_seconds,
        **results.figures,
        **_findings(session, ranker, rows, results),
        "comparison": comparison,
        "warnings": warnings,
    }
    return Run(folder, summary, _manifest(session, ranker)), results, rows


def publish(
    session: Session, run: Run, results: Results, stage: Path, nights: NightSections | None = None
) -> None:
    """Stage the queue and the report, record what the last run knew of the labels, and put all in place."""
    html.write_queue_and_report(
        stage,
        run,
        results,
        pool=session.pool,
        metadata=session.pool_metadata.metadata,
        runner=session.runner,
        nights=nights or NightSections(),
    )
    session.check_unchanged()
    session.label_store.preserve(session.pool)
    session.label_store.samples.save(run.model_digest)
    run.manifest = replace(run.manifest, shards=sorted(run.folder.cache.used))
    run.publish(stage)


def run(options: QueueOptions) -> tuple[Run, Results]:
    folder = Folder(Location.parse(options.out), "prioritize")
    methods = catalogue.parse_all(options.methods)
    with console.collected_warnings() as warnings:
        session = Session(options, folder, methods)
        with session.running(_planned_files(methods)) as stage:
            finished, results, _ = rank(session, stage, folder, warnings)
            publish(session, finished, results, stage)
            folder.cache.keep_only(folder.cache.used)
    console.say(wording.closing(finished.summary, results.queue, folder.location))
    return finished, results
