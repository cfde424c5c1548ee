"""The entry `changes.drift` of a night's summary.json, as types. docs/drift.md says what each means."""

from typing import NotRequired, TypedDict


class DriftFigure(TypedDict):
    distance: float
    limit: float
    alarm: bool
    before: NotRequired[float]  # the mean confidence, or the share of the class `grew_most`
    now: NotRequired[float]
    grew_most: NotRequired[str]


class DriftSlice(TypedDict):
    column: str
    value: str
    rows: int
    distance: float
    confidence_before: float
    confidence_now: float


class Drift(TypedDict):
    alarm: bool
    rows: int
    untested: str | None
    earlier_alarm_stands: bool
    accepted: NotRequired[bool]
    rows_tested: NotRequired[int]
    reference_rows: NotRequired[int]
    signals: NotRequired[dict[str, DriftFigure]]
    slices: NotRequired[list[DriftSlice]]


def is_alarm_on(drift: Drift) -> bool:
    """Return whether this night raised an alarm, or an earlier night's stays on."""
    return drift["alarm"] or drift["earlier_alarm_stands"]


def shown_signals(drift: Drift) -> dict[str, DriftFigure]:
    """Return the figures that go with the alarm's present state, by what was compared."""
    return drift.get("signals", {})
