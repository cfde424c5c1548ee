"""An alarm that stays on: what an earlier night found, and which later night may end it.

A *night* is one run of `distgini nightly`. Every night hands a standing alarm to the next with its figures
and its files, so that it outlasts the night that raised it, its rows and its model.
"""

from collections.abc import Collection
from pathlib import Path

from distgini.findings.drift_gate import drift_of
from distgini.findings.drift_sample import DriftSample
from distgini.runs.drift_summary import Drift, EarlierAlarm, is_alarm_on
from distgini.runs.run import Run

ROWS_FILE = "drift.csv"
EXAMPLES_FILE = ".distgini-drift-examples.json"  # the previews of the rows that the report shows
_ENOUGH_REFERENCE_ROWS = 200
_COLUMNS_THAT_COME_AND_GO = ("file", "folder")  # a pool has them only while its rows differ in them


def _raised_by(night: Run, drift: Drift) -> EarlierAlarm:
    return {
        "night": night.location.name,
        "rows": drift["rows"],
        "reference_rows": drift["reference_rows"],
        "named_reference": drift.get("named_reference", bool(night.summary["settings"].get("reference"))),
        "signals": drift["signals"],
        "slices": drift["slices"],
        "classes": drift.get("classes", []),
    }


class StandingAlarm:
    """The alarm that was on after the last night."""

    def __init__(self, findings: EarlierAlarm | None, night: Run) -> None:
        self.findings = findings  # None if an older release raised it, in a night that is no longer kept
        self._night = night  # which has its files

    @classmethod
    def after(cls, last: Run) -> "StandingAlarm | None":
        """Return the alarm that a night left on, if any."""
        drift = drift_of(last)
        if drift is None or not is_alarm_on(drift):
            return None
        # Older releases did not hand the findings on, so those may lie some nights back.
        night: Run | None = last
        while night is not None and (drift := drift_of(night)):
            if drift["alarm"]:
                return cls(_raised_by(night, drift), night)
            if "earlier_alarm" in drift:
                return cls(drift["earlier_alarm"], night)
            night = night.night_before()
        return cls(None, last)

    @property
    def had_own_reference(self) -> bool:
        """Whether it was raised against the workspace's own reference, and not against a --reference."""
        return self.findings is not None and not self.findings["named_reference"]

    def blind_spot(self, reference: DriftSample, new: DriftSample, signals: Collection[str]) -> str | None:
        """Say why a quiet test, which compared these signals, could not have seen this drift, if so."""
        if self.findings is None:
            return None
        if len(reference) < min(self.findings["reference_rows"], _ENOUGH_REFERENCE_ROWS):
            return f"The reference has only {len(reference)} rows left."
        moved = [signal for signal, figure in self.findings["signals"].items() if figure["alarm"]]
        for signal in moved:
            if signal not in signals:
                return f"The {signal} raised it, and only a method such as consensus stores what that takes."
        if self.findings["slices"] and not moved:
            column = self.findings["slices"][0]["column"]
            is_compared = column in reference.metadata.columns and column in new.metadata.columns
            if not is_compared and column not in _COLUMNS_THAT_COME_AND_GO:
                return f"The column {column} raised it, which the new rows or the reference do not have."
        return None

    def hand_on(self, stage: Path, drift: Drift) -> None:
        """Add the alarm to tonight's summary, and copy its files into the folder of unfinished results."""
        drift["earlier_alarm_stands"] = True
        drift["earlier_alarm"] = self.findings
        for name in (ROWS_FILE, EXAMPLES_FILE):
            file = self._night.location / name
            if file.file():
                (stage / name).write_bytes(file.read())
