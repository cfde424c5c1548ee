"""A night: rank a pool into a workspace, and compare it with the night before.

A *night* is one run of `distgini nightly`. The *workspace* is the folder that holds the nights, with the
labels and cached model outputs that they share. Tonight's new rows are tested for drift against a
*reference*: the healthy rows of earlier nights, or those that --reference names.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

from distgini.core import console
from distgini.core.errors import InputError
from distgini.findings.drift_sample import DriftSample, RowArrays
from distgini.findings.night import compare_with_last_night
from distgini.methods import catalogue
from distgini.options.ranking import QueueOptions
from distgini.report import prometheus, wording
from distgini.report.html import NightSections
from distgini.runs import changes, history
from distgini.runs.run import Run
from distgini.runs.workspace import Workspace
from distgini.storage.location import Location
from distgini.workflows.steps import drift_reference
from distgini.workflows.steps.columns import Computed, compute_columns
from distgini.workflows.steps.inputs import Inputs, open_inputs
from distgini.workflows.steps.job import Job, running
from distgini.workflows.steps.publish import prepare_while_waiting, publish
from distgini.workflows.steps.rank import Ranked, rank


def _compare_nights(
    inputs: Inputs,
    job: Job,
    computed: Computed,
    ranked: Ranked,
    reference: DriftSample | None,
    accept_drift: bool,
) -> NightSections:
    """Add what changed to tonight's summary and manifest, and return what else the report shows."""
    tonight = ranked.run
    last = Run.latest_in(inputs.folder.location)  # read again, now that the workspace is locked
    id_hashes = changes.save_id_hashes(inputs.pool, inputs.folder.cache)
    tonight.manifest = replace(tonight.manifest, id_hashes=id_hashes)
    findings = compare_with_last_night(
        job.stage,
        last,
        tonight,
        ranked.rows,
        arrays=RowArrays.of(computed.pool, computed.are_logits),
        reference=reference,
        accept_drift=accept_drift,
    )
    tonight.summary["changes"] = None
    if last is not None or reference is not None:
        counts = changes.changes_since(last, tonight, ranked.results.queue)
        tonight.summary["changes"] = {**counts, "drift": findings.drift, "model": findings.model}
    return NightSections(history.extend(job.stage, last, tonight), findings.drifted_rows)


def nightly(
    options: QueueOptions,
    *,
    keep: int,
    prometheus_path: str | None,
    reference_paths: Sequence[str],
    accept_drift: bool,
) -> Run:
    """Add a night to the workspace `options.out`, of which the last `keep` stay."""
    start_time = time.monotonic()
    workspace = Workspace(Location.parse(options.out))
    if accept_drift and reference_paths:
        raise InputError("--accept-drift changes the workspace's own reference. Leave out --reference.")
    with console.collected_warnings() as warnings:
        inputs = open_inputs(options, workspace, catalogue.parse_all(options.methods))
        metrics_file = prometheus.target(prometheus_path)
        drift_reference.check_exists(reference_paths)
        with running(inputs, workspace.planned()) as job:
            night_folder = workspace.new_night()
            prepare_while_waiting(job)
            computed = compute_columns(inputs, job)
            ranked = rank(inputs, job, computed, night_folder, warnings)

            reference = None
            if reference_paths:
                reference = drift_reference.read_reference(inputs, job, computed, reference_paths)
            sections = _compare_nights(inputs, job, computed, ranked, reference, accept_drift)

            publish(inputs, job, ranked, sections)
            tonight = ranked.run
            # Only now that the night is whole does it become the latest, and may older ones be removed.
            workspace.point_at(tonight)
            workspace.prune(tonight, keep)
            if metrics_file:
                seconds = time.monotonic() - start_time
                metrics_file.write(prometheus.render(tonight.summary, workspace.location, seconds).encode())
    console.say(wording.closing(tonight.summary, ranked.results.queue, tonight.location))
    return tonight
