"""Telling folders that are named by date, such as 2025-03-01 or 2025/03/01, from those of classes."""

import re
from collections.abc import Collection

from distgini.core import console
from distgini.core.errors import format_list

_YEAR = r"(19|20)\d\d"
_MONTH = r"(0?[1-9]|1[0-2])"
_DAY = r"(0?[1-9]|[12]\d|3[01])"
_PADDED_MONTH_AND_DAY = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_MONTH_NAME = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?)"
)
_GAP = r"[-_. ]"

# A date may have words around it, as in night-2025-03-01 or dt=2025-03-01T02.
_WHOLE_DATES = (
    rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}",
    rf"{_YEAR}{_PADDED_MONTH_AND_DAY}(\d\d){{0,3}}",  # perhaps with the time
    rf"{_DAY}{_GAP}{_DAY}{_GAP}{_YEAR}",  # the month comes first in some countries
    rf"{_DAY}{_GAP}?{_MONTH_NAME}{_GAP}?{_YEAR}",
    rf"{_MONTH_NAME}{_GAP}?{_DAY},?{_GAP}{_YEAR}",
)
_MONTHS = (
    rf"{_YEAR}{_GAP}?(0[1-9]|1[0-2]|{_MONTH_NAME})",
    rf"(0[1-9]|1[0-2]|{_MONTH_NAME}){_GAP}{_YEAR}",
)
_WEEKS_AND_QUARTERS = (rf"{_YEAR}{_GAP}?(w\d\d?|q[1-4])",)


def _anywhere(patterns: tuple[str, ...]) -> str:
    return rf"(.*\D)?({'|'.join(patterns)})(\D.*)?"


# For each finest unit that a folder may name, what its whole name looks like.
_DATES = {
    "day": _anywhere(_WHOLE_DATES) + rf"|\d\d-(0[1-9]|1[0-2])-{_DAY}|(date|dt|day)=.+",
    "week": _anywhere(_WEEKS_AND_QUARTERS) + r"|week=.+",
    "month": _anywhere(_MONTHS) + r"|month=.+",
    "year": rf"(year=)?{_YEAR}",
}
# A bare number is part of a date only in a folder of the unit above it, as in 2025/03/01.
_FINER_UNITS = {
    "year": ("month", rf"{_MONTH}|{_MONTH_NAME}"),
    "month": ("day", _DAY),
    "day": ("hour", r"[01]\d|2[0-3]|hour=.+"),
}


def _share_matching(pattern: str, names: Collection[str]) -> float:
    return sum(bool(re.fullmatch(pattern, name, re.IGNORECASE)) for name in names) / len(names)


def _unit_of_time(names: Collection[str], unit_above: str | None) -> str | None:
    """Return the unit of time that the folders of one level name, or None if they name none."""
    if unit_above in _FINER_UNITS:
        unit, pattern = _FINER_UNITS[unit_above]
        if _share_matching(pattern, names) == 1:
            return unit
    for unit, pattern in _DATES.items():
        if _share_matching(pattern, names) > 0.5:  # beside the dates there may be a folder such as "latest"
            return unit
    return None


def without_dates(paths: list[list[str]], class_names: Collection[str]) -> list[list[str]]:
    """Drop each level of folders that is named by date from the rows' paths, unless it names classes."""
    dates_by_depth: dict[int, set[str]] = {}
    unit = None
    for depth in range(max(map(len, paths), default=0)):
        names = {path[depth] for path in paths if depth < len(path)}
        unit = None if names <= set(class_names) else _unit_of_time(names, unit)
        if unit:
            dates_by_depth[depth] = names
    if not dates_by_depth:
        return paths

    kept = [[name for depth, name in enumerate(path) if depth not in dates_by_depth] for path in paths]
    if not any(kept):
        innermost = sorted(dates_by_depth[max(dates_by_depth)])
        console.say(
            f"The subfolders {format_list(innermost, 4)} look like dates, so they are not taken as classes. "
            "If they are classes, name them with --classes."
        )
    return kept
