"""`distgini check`: pass or fail a stored run, for CI. It loads neither Ray nor a model.

A *night* is one run of `distgini nightly`, and a *workspace* is the folder that holds the nights. A run's
`home` is the folder that keeps its labels: the workspace for a night, and else the run's own `location`. The
*baseline* is the run that --baseline names, or else the workspace's accepted model.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import CheckFailed, InputError, RunError
from distgini.core.types import UNKNOWN
from distgini.findings import drift_gate, empty_images, gate, region_gate
from distgini.findings.candidate import Candidate, compare_with_accepted
from distgini.findings.gate import Verdict
from distgini.findings.model_changes import Baseline, ModelComparison
from distgini.findings.region_changes import RegionComparison, compare_models
from distgini.findings.region_errors import RegionFindings
from distgini.labels.known import labels_and_truth
from distgini.labels.store import LabelStore
from distgini.report import drift_wording, junit
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.summary import ModelVerdict
from distgini.runs.workspace import Workspace
from distgini.sampling.evidence import Evidence
from distgini.sampling.opening import evidence_for_stored_run
from distgini.sampling.region_rates import Measure
from distgini.storage.location import Location


@dataclass(frozen=True)
class Tests:
    """What `check` is asked to test. None stands for a test that is not asked for."""

    min_accuracy: float | None
    max_regressions: int | None
    not_worse: float | None
    no_drift: bool
    window: int | None
    min_precision: float | None = None
    min_recall: float | None = None

    @property
    def min_rates(self) -> dict[Measure, float]:
        asked: dict[Measure, float | None] = {"precision": self.min_precision, "recall": self.min_recall}
        return {measure: least for measure, least in asked.items() if least is not None}

    @property
    def names(self) -> list[str]:
        asked = {
            "min-accuracy": self.min_accuracy is not None,
            "min-precision": self.min_precision is not None,
            "min-recall": self.min_recall is not None,
            "max-regressions": self.max_regressions is not None,
            "not-worse": self.not_worse is not None,
            "no-drift": self.no_drift,
        }
        return [name for name, is_asked in asked.items() if is_asked]


@dataclass(frozen=True)
class _LabelledRun:
    """A stored run with the labels that it has by now, which include its truth."""

    rows: RankedRows
    labels: np.ndarray
    evidence: Evidence


def _open_labelled(run: Run) -> _LabelledRun:
    rows = RankedRows(run)
    collected = LabelStore(run.home).labels_of_run(rows, inputs=None).labels
    evidence = evidence_for_stored_run(rows, collected != UNKNOWN)
    return _LabelledRun(rows, labels_and_truth(collected, rows.truth, len(rows)), evidence)


def _find_baseline(run: Run, path: str | None, flag: str) -> Run | None:
    """Return the run at `path`, or None if the baseline is the workspace's accepted model."""
    if path is None:
        if not run.is_night:
            raise InputError(
                f"{flag} needs a --baseline, since {run.location} is not a night. "
                "Pass the run of the earlier model as --baseline."
            )
        # A night of an earlier release knows no accepted model, and is compared with the night before.
        return None if run.manifest.run_number is not None else run.night_before()
    baseline = Run.open(Location.parse(path))
    if baseline.location == run.location:
        raise InputError(f"--baseline is {baseline.location}, which is the run itself. Name an earlier one.")
    return baseline


def _remedies(run: _LabelledRun, is_in_workspace: bool) -> gate.Remedies:
    if run.rows.task.has_regions:
        return region_gate.IN_WORKSPACE if is_in_workspace else region_gate.BETWEEN_RUNS
    return gate.IN_WORKSPACE if is_in_workspace else gate.BETWEEN_RUNS


def _max_regressions(
    comparison: ModelComparison, labels: np.ndarray, most: int, remedies: gate.Remedies
) -> Verdict:
    if isinstance(comparison, RegionComparison):
        return region_gate.max_regressions(comparison, labels, most, remedies)
    return gate.max_regressions(comparison, labels, most, remedies)


def _not_worse(
    comparison: ModelComparison,
    labels: np.ndarray,
    figures: ModelVerdict,
    points: float,
    remedies: gate.Remedies,
) -> Verdict:
    if isinstance(comparison, RegionComparison):
        return region_gate.not_worse(comparison, labels, figures, points, remedies)
    return gate.not_worse(comparison, labels, figures, points, remedies)


class _AgainstRun:
    """The tests against a baseline that is a stored run."""

    def __init__(self, run: _LabelledRun, baseline_run: Run) -> None:
        self._run, self._before = run, RankedRows(baseline_run)
        self._baseline, self._indexes_before = Baseline.from_run(self._before, run.rows)
        self._comparison = compare_models(run.rows, run.evidence, self._baseline, run.labels)
        self._remedies = _remedies(run, is_in_workspace=False)

    @cached_property
    def _labels_of_both(self) -> np.ndarray:
        """The run's labels, and the baseline's for the rows that have none."""
        before, rows = self._before, self._run.rows
        collected = None
        if before.run.home != rows.run.home:  # else the two share their labels
            with console.muted():  # its warnings are about another run
                collected = LabelStore(before.run.home).labels_of_run(before, inputs=None).labels
        old_labels = labels_and_truth(collected, before.truth, len(before))[self._indexes_before]
        labels, shared = self._run.labels.copy(), self._baseline.run_indexes
        old_labels = rows.task.translate_labels(old_labels, before.task)
        labels[shared] = np.where(labels[shared] == UNKNOWN, old_labels, labels[shared])
        return labels

    def max_regressions(self, most: int) -> Verdict:
        if not self._comparison.why_not_comparable and (self._labels_of_both == UNKNOWN).all():
            too_few = "neither run has a label, which is too few to tell."
            return Verdict(False, f"{too_few} {self._remedies.for_labels}")
        return _max_regressions(self._comparison, self._labels_of_both, most, self._remedies)

    def not_worse(self, points: float) -> Verdict:
        labels = self._run.labels
        return _not_worse(self._comparison, labels, self._comparison.verdict(labels), points, self._remedies)


class _AgainstAccepted:
    """The tests against the workspace's accepted model."""

    def __init__(self, run: _LabelledRun) -> None:
        self._labels, self._remedies = run.labels, _remedies(run, is_in_workspace=True)
        comparison = compare_with_accepted(run.rows, run.evidence, run.labels)
        self._candidate = Candidate(comparison, run.evidence.record.model.verdict)

    def max_regressions(self, most: int) -> Verdict:
        return _max_regressions(self._candidate.comparison, self._labels, most, self._remedies)

    def not_worse(self, points: float) -> Verdict:
        figures = self._candidate.verdict(self._labels)
        return _not_worse(self._candidate.comparison, self._labels, figures, points, self._remedies)


def _test_labels(run: Run, tests: Tests, baseline_path: str | None) -> dict[str, Verdict]:
    """Run the tests that need labels."""
    if tests.min_rates and not run.task.has_regions:
        raise InputError(
            f"--min-{next(iter(tests.min_rates))} tests a detector or a tagger, but the task of "
            f"{run.location} is {run.task.name}. Use --min-accuracy."
        )
    labelled = _open_labelled(run)
    verdicts = {}
    if tests.min_accuracy is not None:
        accuracy = labelled.evidence.accuracy(labelled.rows.outcomes(labelled.labels), tests.window)
        verdicts["min-accuracy"] = gate.min_accuracy(accuracy, tests.min_accuracy)
    if tests.min_rates:
        findings = RegionFindings(labelled.rows, labelled.labels, labelled.evidence)
        for measure, least in tests.min_rates.items():
            verdicts[f"min-{measure}"] = region_gate.min_rate(findings, measure, least, tests.window)
    if "min-recall" in verdicts and verdicts["min-recall"].passed and empty_images.are_left_out(run.summary):
        verdicts["min-recall"] = Verdict(False, f"it cannot tell. {empty_images.ARE_NOT_KNOWN}")
    if tests.max_regressions is None and tests.not_worse is None:
        return verdicts

    flag = "--not-worse" if tests.max_regressions is None else "--max-regressions"
    baseline = _find_baseline(run, baseline_path, flag)
    record = labelled.evidence.record
    if baseline is None and record.model.number == record.accepted:
        passed = gate.is_the_accepted_model(has_saved_outputs=run.model_digest is None)
        return verdicts | {name: passed for name in ("max-regressions", "not-worse") if name in tests.names}
    against = _AgainstRun(labelled, baseline) if baseline else _AgainstAccepted(labelled)
    if tests.max_regressions is not None:
        verdicts["max-regressions"] = against.max_regressions(tests.max_regressions)
    if tests.not_worse is not None:
        verdicts["not-worse"] = against.not_worse(tests.not_worse)
    return verdicts


def _test(location: Location, run: Run, tests: Tests, baseline_path: str | None) -> dict[str, Verdict]:
    # A night that is named by its own folder is tested as it is, whatever came after it.
    started = Workspace(location).unfinished_night() if run.is_night and location == run.home else None
    if started:
        message = f"the night that began at {started} has failed or not finished, so nothing is known of it."
        return dict.fromkeys(tests.names, Verdict(False, f"{message} Run it again."))
    verdicts = _test_labels(run, tests, baseline_path) if tests.names != ["no-drift"] else {}
    if tests.no_drift:
        drift = drift_gate.drift_of(run)
        verdicts["no-drift"] = Verdict(drift_gate.passes(drift), drift_wording.gate_message(drift))
    return {name: gate.allowing_for_unreadable(one, run.summary) for name, one in verdicts.items()}


def check(run_path: str, tests: Tests, *, baseline_path: str | None, junit_path: str | None) -> None:
    """Print the verdict of each test that is asked for, and raise `CheckFailed` unless all pass."""
    junit_file = junit.target(junit_path)
    try:
        location = Location.parse(run_path)
        run = Run.open(location)
        verdicts = _test(location, run, tests, baseline_path)
    except BaseException as error:  # which includes an interruption
        junit.write_error(junit_path, run_path, tests.names, error)
        raise
    for name, verdict in verdicts.items():
        outcome = "PASS" if verdict.passed else "FAIL"
        console.show(f"{outcome} {name}: {verdict.message}".replace("\n", " "))
    if junit_file:
        junit_file.write(junit.render(str(run.location), verdicts))
    if not all(verdict.passed for verdict in verdicts.values()):
        raise CheckFailed


def report_refused_options(given: Mapping[str, Any], error: InputError) -> None:
    """Put the refusal of the command line's own options into the report that --junit names, if any."""
    junit.write_error(given.get("junit"), given.get("run") or "", ["options"], error)


def report_unfinished(junit_path: str) -> None:
    """Write a report that fails, which a check that gets to its end replaces."""
    error = RunError("distgini check did not finish. Its command line was refused, or it was stopped.")
    junit.write_error(junit_path, "", ["check"], error)
