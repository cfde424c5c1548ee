"""`distgini check`: pass or fail a stored run, for CI. It loads neither Ray nor a model.

A *night* is one run of `distgini nightly`, and a *workspace* is the folder that holds the nights. A run's
`home` is the folder that keeps its labels: the workspace for a night, and else the run's own `location`.
"""

import numpy as np

from distgini.core import console
from distgini.core.errors import CheckFailed, InputError
from distgini.core.types import UNKNOWN
from distgini.findings import drift_gate, gate
from distgini.findings.gate import Verdict
from distgini.labels.store import LabelStore
from distgini.report import drift_wording, junit
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location


def _find_baseline(run: Run, path: str | None) -> Run | None:
    """Return the run at `path`, or else the night before, if the workspace still keeps one."""
    if path is None:
        if run.location == run.home:
            raise InputError(f"--max-regressions needs a --baseline, since {run.location} is not a night.")
        return run.night_before()
    baseline = Run.open(Location.parse(path))
    if baseline.location == run.location:
        raise InputError(f"--baseline is {baseline.location}, which is the run itself. Name an earlier one.")
    return baseline


def _regressions(rows: RankedRows, labels: np.ndarray, baseline_path: str | None, most: int) -> Verdict:
    """Test that at most `most` labelled rows that the baseline got right are now mistakes."""
    baseline = _find_baseline(rows.run, baseline_path)
    if baseline is None:
        return Verdict(False, "the workspace keeps no earlier night to compare with. Pass a --baseline.")
    baseline_rows = RankedRows(baseline)
    baseline_labels = np.full(len(baseline_rows), UNKNOWN)
    if baseline.home != rows.run.home:  # else the two share their labels
        with console.muted():  # its warnings are about another run
            baseline_labels = LabelStore(baseline.home).labels_of_run(baseline_rows, inputs=None).labels
    return gate.max_regressions(gate.compare_runs(rows, labels, baseline_rows, baseline_labels), most)


def check(
    run_path: str,
    *,
    min_accuracy: float | None,
    max_regressions: int | None,
    no_drift: bool,
    baseline_path: str | None,
    junit_path: str | None,
) -> None:
    """Print the verdict of each test that is asked for, and raise `CheckFailed` unless all pass."""
    run = Run.open(Location.parse(run_path))
    junit_file = junit.target(junit_path)

    verdicts: dict[str, Verdict] = {}
    if min_accuracy is not None or max_regressions is not None:
        rows = RankedRows(run)
        store = LabelStore(run.home)
        labels = store.labels_of_run(rows, inputs=None).labels
        if min_accuracy is not None:
            sample = store.sample_of_run(rows, labels != UNKNOWN)
            verdicts["min-accuracy"] = gate.min_accuracy(rows, labels, sample, min_accuracy)
        if max_regressions is not None:
            verdicts["max-regressions"] = _regressions(rows, labels, baseline_path, max_regressions)
    if no_drift:
        drift = drift_gate.drift_of(run)
        verdicts["no-drift"] = Verdict(drift_gate.passes(drift), drift_wording.gate_message(drift))

    for name, verdict in verdicts.items():
        outcome = "PASS" if verdict.passed else "FAIL"
        console.show(f"{outcome} {name}: {verdict.message}".replace("\n", " "))
    if junit_file:
        junit_file.write(junit.render(str(run.location), verdicts))
    if not all(verdict.passed for verdict in verdicts.values()):
        raise CheckFailed
