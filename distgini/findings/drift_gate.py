"""The test `distgini check --no-drift`, of a stored run of `distgini nightly`."""

from distgini.runs.drift_summary import Drift, is_alarm_on
from distgini.runs.run import Run


def drift_of(run: Run) -> Drift | None:
    """Return what a run found on drift, or None if it had nothing to compare with."""
    changes = run.summary.get("changes")
    return changes.get("drift") if changes else None


def count_untested_rows(drift: Drift) -> int:
    """Return how many of the newest rows could not be tested. --accept-drift makes a test needless."""
    if "signals" in drift or "accepted" in drift:
        return 0
    return drift["rows"] or drift.get("earlier_rows_untested", 0)


def passes(drift: Drift | None) -> bool:
    """Pass if no drift alarm is on, unless the newest rows could not be tested."""
    return drift is not None and not is_alarm_on(drift) and not count_untested_rows(drift)
