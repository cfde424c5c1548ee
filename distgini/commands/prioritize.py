"""`distgini prioritize`: pool → columns → rankings → queue and report."""

import time
from pathlib import Path
from typing import Any

from distgini.commands.options import QueueOptions
from distgini.commands.session import Session
from distgini.core import console
from distgini.data import earlier
from distgini.methods import catalogue
from distgini.pipeline import checks, comparison, publishing, stored
from distgini.pipeline.publishing import Results
from distgini.pipeline.ranking import Ranker
from distgini.report import wording
from distgini.storage.folder import JOURNAL, SUMMARY, Folder
from distgini.storage.location import Location
from distgini.storage.workspace import MANIFEST, manifest


def _check_labels(session: Session, ranker: Ranker) -> None:
    before = session.last_run.read(SUMMARY).get("rows_labelled", 0) if session.last_run else 0
    checks.of_collected(ranker.labelled, ranker.mistakes_labelled, before)
    if not session.options.labels and (journal := session.folder.location / JOURNAL).file():
        console.warn(
            f"{journal.parent} holds labels, which this run does not use. Pass that folder as --labels."
        )


def rank(session: Session, stage: Path) -> Results:
    """Stage the rankings, and what the labelling server needs."""
    began = time.perf_counter()
    options = session.options
    cache = session.folder.cache
    ranker = session.ranker(options.seed)
    seconds = round(time.perf_counter() - began, 3)
    _check_labels(session, ranker)
    results = publishing.write_rankings(
        stage, ranker, session.methods, options.thin_distance if options.thin else None
    )
    results.summary["comparison"] = comparison.write(stage, ranker.pool, ranker.labels, ranker.inputs)
    earlier.write(stage, session.pool)
    stored.write_labels(stage, ranker)
    results.kept = {
        "layout": stored.save_layout(session.own_columns, cache),
        "signals": stored.save_signals(ranker, cache),
    }
    results.kept |= {
        "pool": stored.reading_of(session.pool),
        "embeddings": session.embeddings and session.embeddings.uris,
    }
    work = publishing.write_inference(stage, session.pool, session.own_columns, session.inference)
    results.summary = session.provenance() | work | {"inference_seconds": seconds} | results.summary
    return results


def publish(session: Session, results: Results, stage: Path, run: Folder, **dependencies: Any) -> None:
    """Add the report, and put all in place."""
    publishing.write_report(stage, results, session.pool, session.runner)
    inputs = session.pool.uris if session.options.model else []
    (stage / MANIFEST).write_bytes(manifest(run.cache.used, inputs=inputs, **results.kept, **dependencies))
    session.check_unchanged()
    results.summary = run.publish(stage, results.summary)


def run(options: QueueOptions) -> Results:
    folder = Folder(Location.parse(options.out), "prioritize")
    methods = catalogue.parse_all(options.method)
    with console.collected_warnings() as warnings:
        session = Session(options, folder, methods)
        with session.running(publishing.file_names(methods)) as stage:
            results = rank(session, stage)
            results.summary["warnings"] = warnings
            publish(session, results, stage, folder)
            folder.cache.keep_only(folder.cache.used)
    console.say(wording.closing(results.summary, results.queue, folder.location))
    return results
