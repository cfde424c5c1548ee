"""`distgini nightly`: `prioritize` into a workspace of runs that share their shards."""

import time
from dataclasses import replace
from pathlib import Path

from distgini.commands import prioritize
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import EMBEDDINGS, FEATURES
from distgini.findings.night import compare_with_last_night
from distgini.findings.rows import FreshRows
from distgini.methods import catalogue
from distgini.options.base import option
from distgini.options.ranking import QueueOptions
from distgini.options.values import Count, FilePath, Paths
from distgini.ranking.results import Results
from distgini.report import prometheus, wording
from distgini.report.html import NightSections
from distgini.runs import changes, history
from distgini.runs.run import Run
from distgini.runs.workspace import Workspace
from distgini.storage.location import Location
from distgini.workflows.steps.drift_reference import check_exists, read_reference
from distgini.workflows.steps.session import Session


class NightlyOptions(QueueOptions):
    keep: Count = option(7, "N", "How many runs stay in the workspace.")
    prometheus: FilePath | None = option(None, "PATH", "Also write the night's figures to this .prom file.")
    reference: Paths = option(
        (),
        "PATH",
        "Healthy rows like the pool's, or a run, to test drift against. Default: the healthy nights.",
    )
    accept_drift: bool = option(False, "", "Take the last alarm's rows and tonight's as the new reference.")


def _compare_nights(
    session: Session, options: NightlyOptions, stage: Path, tonight: Run, results: Results, rows: FreshRows
) -> NightSections:
    """Add what changed to tonight's summary and manifest, and return what else the report shows."""
    last = Run.latest_in(session.folder.location)
    id_hashes = changes.save_id_hashes(session.pool, session.folder.cache)
    tonight.manifest = replace(tonight.manifest, id_hashes=id_hashes)
    has_features = session.columns.names & {FEATURES, EMBEDDINGS}
    findings = compare_with_last_night(
        stage,
        last,
        tonight,
        rows,
        feature_parts=session.columns.parts if has_features else (),
        reference=read_reference(session, options.reference) if options.reference else None,
        accept_drift=options.accept_drift,
    )
    tonight.summary["changes"] = None
    if last or options.reference:
        counts = changes.changes_since(last, tonight, results.queue)
        tonight.summary["changes"] = {**counts, "drift": findings.drift, "model": findings.model}
    return NightSections(history.extend(stage, last, tonight), findings.drifted_rows)


def run(options: NightlyOptions) -> Run:
    start_time = time.monotonic()
    workspace = Workspace(Location.parse(options.out))
    if options.accept_drift and options.reference:
        raise InputError("--accept-drift changes the workspace's own reference. Leave out --reference.")
    with console.collected_warnings() as warnings:
        session = Session(options, workspace, catalogue.parse_all(options.methods))
        metrics = prometheus.target(options.prometheus)
        if options.reference:
            check_exists(options.reference)
        with session.running(workspace.planned()) as stage:
            tonight, results, rows = prioritize.rank(session, stage, workspace.new_night(), warnings)
            sections = _compare_nights(session, options, stage, tonight, results, rows)
            prioritize.publish(session, tonight, results, stage, sections)
            workspace.point_at(tonight)
            workspace.prune(tonight, options.keep)
            if metrics:
                seconds = time.monotonic() - start_time
                metrics.write(prometheus.render(tonight.summary, workspace.location, seconds).encode())
    console.say(wording.closing(tonight.summary, results.queue, tonight.location))
    return tonight
