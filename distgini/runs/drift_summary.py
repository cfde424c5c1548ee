"""The entry `changes.drift` of a night's summary.json, as types. docs/reference.md says what each means."""

from typing import NotRequired, TypedDict


class DriftFigure(TypedDict):
    distance: float
    limit: float
    alarm: bool
    before: NotRequired[float]  # the mean confidence, or the share of `grew_most` or of unstable rows
    now: NotRequired[float]
    grew_most: NotRequired[str]
    of_class: NotRequired[str]  # for the mean number of boxes or spans in a row, unless it is of all


class DriftSlice(TypedDict):
    column: str
    value: str
    rows: int
    distance: float
    confidence_before: float
    confidence_now: float
    is_new: NotRequired[bool]  # the reference has next to no rows with this value
    # These three are given if it is the predicted classes that set a new value apart.
    grew_most: NotRequired[str]
    share_before: NotRequired[float]
    share_now: NotRequired[float]


class DriftClass(TypedDict):
    """A predicted class that has vanished, or whose share has fallen or risen by a large factor."""

    name: str
    rows: int
    share_before: float
    share_now: float


class EarlierAlarm(TypedDict):
    """What the night that raised an alarm found."""

    night: str
    rows: int
    reference_rows: int
    named_reference: bool
    signals: dict[str, DriftFigure]
    slices: list[DriftSlice]
    classes: list[DriftClass]


class Drift(TypedDict):
    alarm: bool
    rows: int
    untested: str | None
    earlier_alarm_stands: bool
    accepted: NotRequired[bool]
    earlier_rows_untested: NotRequired[int]  # in a night without new rows, those of the last one that had any
    rows_tested: NotRequired[int]
    reference_rows: NotRequired[int]
    signals: NotRequired[dict[str, DriftFigure]]
    slices: NotRequired[list[DriftSlice]]
    classes: NotRequired[list[DriftClass]]
    named_reference: NotRequired[bool]  # the rows were compared with a --reference
    earlier_alarm: NotRequired[EarlierAlarm | None]  # None if an older release did not keep it
    alarm_kept_because: NotRequired[str]  # why enough new rows without an alarm did not end the earlier one


def is_alarm_on(drift: Drift) -> bool:
    """Return whether this night raised an alarm, or an earlier night's stays on."""
    return drift["alarm"] or drift["earlier_alarm_stands"]


def shown_signals(drift: Drift) -> dict[str, DriftFigure]:
    """Return the figures of the earlier alarm while that stays on, and else the night's own."""
    earlier = drift.get("earlier_alarm")
    return earlier["signals"] if earlier else drift.get("signals", {})
