"""A night: rank a pool into a workspace, and compare it with the night before.

A *night* is one run of `distgini nightly`. The *workspace* is the folder that holds the nights, with the
labels and cached model outputs that they share. Tonight's new rows are tested for drift against a
*reference*: the healthy rows of earlier nights, or those that --reference names.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from distgini.core import console
from distgini.core.errors import InputError
from distgini.findings import model_changes
from distgini.findings.candidate import compare_with_accepted
from distgini.findings.drift_sample import DriftSample, RowArrays
from distgini.findings.drift_watch import watch_drift
from distgini.labels.known import labels_and_truth
from distgini.methods import catalogue
from distgini.options.ranking import QueueOptions
from distgini.report import prometheus, wording
from distgini.report.html import NightSections
from distgini.runs import changes, history
from distgini.runs.run import Run
from distgini.runs.summary import ModelChanges
from distgini.runs.workspace import Workspace
from distgini.sampling.models import KnownModel
from distgini.storage.location import Location
from distgini.workflows.steps import drift_reference, screening, screening_advice
from distgini.workflows.steps.columns import Computed, compute_columns
from distgini.workflows.steps.inputs import Inputs, open_inputs
from distgini.workflows.steps.job import Job, running
from distgini.workflows.steps.publish import prepare_while_waiting, publish
from distgini.workflows.steps.rank import Ranked, rank


def _is_new_model(last: Run, tonight: Run, model: KnownModel) -> bool:
    """Tell a new model by its files' hash or, as saved outputs have none, by what it gives."""
    if len({last.model_digest, tonight.model_digest} - {None}) > 1:
        return True
    # Saved outputs that share no row with last night's may be of any model.
    is_unproved = model.first_run == tonight.manifest.run_number and not model.is_surely_new
    return model.number != last.manifest.model_number and not is_unproved


def _model_changes(stage: Path, ranked: Ranked, is_new: bool) -> ModelChanges | None:
    """Compare the model with the accepted one, unless it has been that since an earlier night."""
    rows, sampled, record = ranked.rows, ranked.sampled, ranked.record
    assert sampled and record, "every night keeps a record"
    candidate = sampled.candidate
    # Saved outputs that share no row with the accepted model's may well be of that model.
    is_known_to_differ = record.model.is_surely_new or record.accepted is None
    if not is_new and not (candidate and (is_known_to_differ or candidate.comparison.n_shared)):
        return None
    labels = labels_and_truth(rows.collected, rows.truth, len(rows))
    comparison = candidate.comparison if candidate else compare_with_accepted(rows, sampled.evidence, labels)
    (stage / model_changes.NAME).write_bytes(comparison.as_csv(labels).encode(errors="backslashreplace"))
    verdict = sampled.verdict or comparison.verdict(labels)
    is_accepted = record.accepted == record.model.number
    return {**comparison.counts(labels), **verdict, "is_new": is_new, "accepted": is_accepted}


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
    last = Run.newest_in(inputs.folder.location)  # read again, now that the workspace is locked
    id_hashes = changes.save_id_hashes(inputs.pool, inputs.folder.cache)
    tonight.manifest = replace(tonight.manifest, id_hashes=id_hashes)
    assert ranked.sampled, "every night keeps a record"
    evidence = ranked.sampled.evidence
    last_number = (last.manifest.run_number or 0) if last else -1
    is_new_model = last is not None and _is_new_model(last, tonight, evidence.record.model)
    # Under --screen, drift is measured on the cheap copy alone. Another copy's outputs would look like drift.
    has_other_copy = last is not None and last.manifest.cheap_copy != tonight.manifest.cheap_copy
    arrays = RowArrays.of(computed.pool, computed.are_logits)
    if computed.screened:
        arrays = RowArrays.of(computed.screened.rough, computed.are_logits)
        arrays = replace(arrays, predictions=computed.screened.rough_predictions)
    drift, drifted_rows = watch_drift(
        job.stage,
        last,
        ranked.rows,
        evidence.is_newer_than(last_number),
        is_new_model or has_other_copy,
        may_be_learnt=evidence.may_be_learnt,
        arrays=arrays,
        reference=reference,
        accept=accept_drift,
    )
    tonight.summary["changes"] = None
    model = _model_changes(job.stage, ranked, is_new_model)
    if last is not None or reference is not None or model is not None:
        n_newly_labelled = evidence.count_labels_since(last_number)
        counts = changes.changes_since(last, tonight, ranked.results.queue, n_newly_labelled)
        tonight.summary["changes"] = {**counts, "drift": drift, "model": model}
    return NightSections(history.extend(job.stage, last, tonight), drifted_rows)


def nightly(
    options: QueueOptions,
    *,
    keep: int,
    prometheus_path: str | None,
    reference_paths: Sequence[str],
    accept_drift: bool,
    accept_model: bool,
) -> Run:
    """Add a night to the workspace `options.out`, of which the last `keep` stay."""
    start_time = time.monotonic()
    workspace = Workspace(Location.parse(options.out))
    if accept_drift and reference_paths:
        raise InputError("--accept-drift changes the workspace's own reference. Leave out --reference.")
    workspace.note_start()
    with console.collected_warnings() as warnings:
        screening_advice.check_options(options)
        inputs = open_inputs(options, workspace, catalogue.parse_all(options.methods))
        metrics_file = prometheus.target(prometheus_path)
        drift_reference.check_exists(reference_paths)
        with running(inputs, workspace.planned()) as job:
            workspace.note_start()  # again, since a night that ended meanwhile has removed the note
            night_folder = workspace.new_night()
            prepare_while_waiting(job)
            computed = screening.screen(inputs, job, compute_columns(inputs, job), accept_model)
            ranked = rank(inputs, job, computed, night_folder, warnings, accept_model)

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
