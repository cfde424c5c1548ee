"""The test `distgini check --no-drift`, of a stored run of `distgini nightly`."""

from distgini.runs.drift_summary import Drift, is_alarm_on
from distgini.runs.run import Run


def drift_of(run: Run) -> Drift | None:
    """Return what a run found on drift, or None if it had nothing to compare with."""
    changes = run.summary.get("changes")
    return changes.get("drift") if changes else None


def passes(drift: Drift | None) -> bool:
    """Pass if no drift alarm is on, unless the run has new rows that could not be tested."""
    if drift is None or is_alarm_on(drift):
        return False
    was_tested = "signals" in drift
    # There were no new rows, or --accept-drift made them the reference.
    needed_no_test = not drift["rows"] or "accepted" in drift
    return was_tested or needed_no_test
