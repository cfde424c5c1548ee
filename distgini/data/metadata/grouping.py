"""Dividing rows into slices by a column: one for each value, or for each quantile bin of numbers."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.cells import cell_to_text
from distgini.data.formats.table import MISSING_CELLS
from distgini.data.schema import names

MISSING, OTHERS = "(missing)", "(others)"
_FEW_VALUES = 20  # a column of numbers with more is divided into bins
_BINS = 5
_MOST_VALUES = 1000  # the rarer ones share a slice
_QUANTILE_ROWS = 1 << 16
_UNITS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
# A duration or a time of day as pandas and Python write them, or a duration of ISO 8601.
_DURATION = r"^(-?\d+ days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?|\d+:\d\d:\d\d(\.\d+)?|P(\d+D|T\d)[\dTHMS.]*)$"


@dataclass(frozen=True)
class Grouping:
    titles: list[str]
    codes: np.ndarray  # for each row, the index of its title


def _by_value(column: pa.Array) -> Grouping:
    """Give each value its slice, the largest first."""
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    titles = [*map(cell_to_text, encoded.dictionary.to_pylist()), MISSING]
    codes = encoded.indices.fill_null(len(titles) - 1).to_numpy()
    sizes = np.bincount(codes, minlength=len(titles))
    by_size = sorted(np.flatnonzero(sizes).tolist(), key=lambda code: (-sizes[code], titles[code]))
    kept = by_size[:_MOST_VALUES]
    kept_titles = [titles[code] for code in kept]
    if len(by_size) > len(kept):
        kept_titles.append(OTHERS)
    new_codes = np.full(len(titles), len(kept), np.int16)  # a value that is not kept goes to OTHERS
    new_codes[kept] = np.arange(len(kept))
    return Grouping(kept_titles, new_codes[codes])


def _as_floats(column: pa.Array) -> np.ndarray:
    """Return a column as floats, with NaN for gaps. Durations count seconds, and times those since 1970."""
    if pa.types.is_duration(column.type):
        return _as_floats(column.cast(pa.int64())) / _UNITS_PER_SECOND[column.type.unit]
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("s", column.type.tz), safe=False).cast(pa.int64())
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _bin_codes(values: np.ndarray, n_bins: int) -> np.ndarray:
    """Return each value's quantile bin, with `n_bins` for NaN. Equal values share a bin."""
    sample = np.sort(values[:: 1 + len(values) // _QUANTILE_ROWS])
    sample = sample[~np.isnan(sample)]
    edges = sample[len(sample) * np.arange(1, n_bins) // n_bins] if len(sample) else sample
    return np.where(np.isnan(values), n_bins, np.searchsorted(edges, values)).astype(np.int16)


def _range_title(low: float, high: float, kind: pa.DataType, digits: int) -> str:
    def written(value: float) -> str:
        if pa.types.is_duration(kind):
            return f"-{timedelta(seconds=-value)}" if value < 0 else str(timedelta(seconds=value))
        if pa.types.is_timestamp(kind):
            return datetime.fromtimestamp(value, UTC).strftime("%Y-%m-%d %H:%M:%S").removesuffix(" 00:00:00")
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{value:.{digits}g}"

    return written(low) if low == high else f"{written(low)} to {written(high)}"


def _by_quantile(column: pa.Array) -> Grouping:
    """Divide numbers, times or durations into about equally large slices, each titled with its range."""
    values = _as_floats(column)
    codes = _bin_codes(values, _BINS)
    lows, highs = np.full(_BINS + 1, np.inf), np.full(_BINS + 1, -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(lows, codes, values)
        np.maximum.at(highs, codes, values)
    used = np.flatnonzero(np.bincount(codes))
    for digits in (4, 7, 17):  # as few as tell the bins apart
        titles = [
            MISSING
            if code == _BINS
            else _range_title(float(lows[code]), float(highs[code]), column.type, digits)
            for code in used
        ]
        if len(set(titles)) == len(titles):
            break
    # Empty bins have no title, so the others are numbered again.
    new_codes = np.searchsorted(used, np.arange(_BINS + 1)).astype(np.int16)
    return Grouping(titles, new_codes[codes])


def _has_many_values(column: pa.Array) -> bool:
    # The first rows usually tell, which saves counting in the whole column.
    return any(pc.count_distinct(rows).as_py() > _FEW_VALUES for rows in (column[:1000], column))


def _as_times(column: pa.Array) -> pa.Array | None:
    """Read text as ISO dates or times, or return None if it is not that."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            column.dictionary[:1].cast(kind)  # a whole column takes long to fail
            return column.dictionary.cast(kind).take(column.indices)
        except pa.ArrowInvalid:
            continue
    return None


def _as_durations(column: pa.Array) -> pa.Array | None:
    """Read text such as 0:01:10 or `2 days 03:00:00` as durations, or return None if it is not that."""
    cells = pc.replace_substring(column.dictionary, "\xa0", " ")
    cells = pc.if_else(pc.is_in(cells, pa.array([*sorted(MISSING_CELLS), "NaT"])), None, cells)
    if not pc.all(pc.match_substring_regex(cells, _DURATION)).as_py():
        return None
    import pandas as pd

    try:
        durations = pd.to_timedelta(cells.to_pylist())
    except ValueError:
        return None
    return pa.array(durations).take(column.indices)


def _by_value_unless_ids(column: pa.Array, n_values: int) -> Grouping | None:
    n_present = len(column) - column.null_count
    is_like_id = n_values > 2 and 2 * n_values > n_present
    return None if is_like_id else _by_value(column)


def _counts_rows(column: pa.Array) -> bool:
    """Return whether integers number the rows, in any order."""
    extremes = pc.min_max(column).as_py()
    n_present = len(column) - column.null_count
    n_in_range = extremes["max"] - extremes["min"] + 1
    return n_in_range == n_present and pc.count_distinct(column).as_py() == n_present


def group_rows(name: str, column: pa.Array) -> Grouping | None:
    """Return the slices of a column, or None if it is like an id: most of its rows have their own value."""
    is_text = pa.types.is_dictionary(column.type)
    if is_text:
        n_values = pc.count_distinct(column.indices).as_py()
        for parse in (_as_times, _as_durations) if n_values > _FEW_VALUES else ():
            times = parse(column)
            if times is not None:
                return _by_quantile(times)
        return _by_value_unless_ids(column, n_values)
    if not _has_many_values(column):
        return _by_value(column)
    if pa.types.is_integer(column.type):
        if names.role(name) == "id" or names.ends_in_id(name):  # such as camera_id, which is no quantity
            return _by_value_unless_ids(column, pc.count_distinct(column).as_py())
        if _counts_rows(column):
            return None
    return _by_quantile(column)


def feature_codes(column: pa.Array, slices: Grouping) -> tuple[np.ndarray, bool]:
    """Return a byte for each row, and whether the bytes are ordered like the values or only name them."""
    if pa.types.is_dictionary(column.type):
        return slices.codes.clip(max=255).astype(np.uint8), False
    return _bin_codes(_as_floats(column), 255).astype(np.uint8), True
