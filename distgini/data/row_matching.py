"""The one rule by which the lines of anything beside a pool meet its rows, in files and in objects alike.

1. Lines with a column of ids go by those.
2. Else lines with an index go by that, as in pandas. An array's index is its rows' numbers.
3. Else they go by position, and must be as many as the rows. So they do if their index does not name every
   row, and one of the two sides has no index of its own.

Labels and `trained_on` list only some rows, and so never go by position. Where two readings both fit and pair
the rows differently, the input is refused. If a release has accepted such an input, its reading is kept,
with a warning.

A pool that was a data frame may have a *second key*: its column `id` beside the index that gives its ids, or
its index beside the column that was named for them.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.data import id_lookup
from distgini.data.arrays import Array, read_text
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import NONE, FileSchema
from distgini.data.schema.names import OWN_ID
from distgini.data.source import SECOND_KEY

# What the lines hold. "outputs" are those of a second opinion, or embeddings. "some rows" are labels, or the
# rows that a model was trained on.
Use = Literal["truth", "metadata", "outputs", "some rows"]


@dataclass(frozen=True)
class Lines:
    """What a file or an object beside the pool has to name its rows by."""

    name: object
    count: int
    ids: pa.Array | None = None
    index: pa.Array | None = None
    has_run_ids: bool = False  # its ids are those that a run gave the rows, so they are spelt exactly
    is_series: bool = False


class Match(NamedTuple):
    rows: np.ndarray  # the pool's row for each line, or −1
    how: str  # such as "by id", for people


def _numbers_from(start: int, count: int) -> pa.Array:
    return pa.array(np.arange(start, start + count)).cast(pa.string())


def _counts_up(keys: pa.Array) -> bool:
    """Return whether keys rise by one from line to line, and so say nothing that the order does not."""
    first = keys[0].as_py() if len(keys) else ""
    return first.isdecimal() and len(first) < 18 and keys.equals(_numbers_from(int(first), len(keys)))


def _is_default_index(keys: pa.Array) -> bool:
    return _counts_up(keys) and keys[0].as_py() == "0"


def _pool_keys(pool: Dataset, role: str = "id") -> pa.Array:
    return pool.text(role, np.arange(len(pool)))


def _is_object(pool: Dataset) -> bool:
    return pool.sources[0].schema.id == OWN_ID


def _is_only_numbered(pool: Dataset) -> bool:
    """Return whether the pool has no ids or index of its own, as an array has none."""
    return not pool.has("id") or (_is_object(pool) and _is_default_index(_pool_keys(pool)))


def _covers(rows: np.ndarray, pool: Dataset) -> bool:
    is_covered = np.zeros(len(pool), bool)
    is_covered[rows[rows >= 0]] = True
    return bool(is_covered.all())


def _reorders_all(rows: np.ndarray, pool: Dataset) -> bool:
    """Return whether the lines are the pool's rows in another order."""
    return len(rows) == len(pool) and _covers(rows, pool) and bool((np.diff(rows) != 1).any())


def _warn_about_file_order(pool: Dataset, name: object) -> None:
    """Warn that lines go by position, if the pool's order depends on how file names sort."""
    if isinstance(pool.sources[0].data, RowFiles):
        order = pool.ids(np.arange(min(len(pool), 4))).to_pylist()
    elif len(pool.sources) > 1:
        order = [source.name for source in pool.sources]
    else:
        return
    console.warn(
        f"{name} has no ids, so it is matched by position to the files in this order: "
        f"{format_list(order, 4)}. Names sort as text, 10 before 2. If its order is another, add ids, or "
        "give the files one by one."
    )


def _by_position(pool: Dataset, lines: Lines, use: Use) -> Match:
    if lines.count != len(pool):
        entries = "labels" if use == "truth" else "entries"
        raise InputError(f"{lines.name}: has {lines.count:,} {entries}, but there are {len(pool):,} rows.")
    _warn_about_file_order(pool, lines.name)
    return Match(np.arange(len(pool)), "by position")


def _doubt(pool: Dataset, lines: Lines) -> str:
    """Say that the index and the position pair the rows differently, and how to choose."""
    if _is_only_numbered(pool):
        by_position, by_index = "reset_index(drop=True)", "sort_index()"
    else:
        by_position, by_index = "set_axis(pool.index)", "loc[pool.index]"
    return (
        f"{lines.name}: its index and its lines' positions pair it differently with the pool's rows. "
        f"To go by position, call .{by_position} on it, or pass `--id-column none` for files. "
        f"To go by the index, call .{by_index} on it."
    )


def _is_numbered_series(pool: Dataset, lines: Lines) -> bool:
    """Return whether the lines are a series with numbers for an index, beside a pool of another kind."""
    return lines.is_series and not pool.has_frame_index and pc.all(pc.ascii_is_decimal(lines.index)).as_py()


def _settle_doubt(pool: Dataset, lines: Lines, use: Use, by_index: Match) -> Match:
    """Choose between the index and the position, which both fit. Where a release chose, it is kept."""
    assert lines.index is not None
    is_array = not pool.has_frame_index and _is_only_numbered(pool)
    is_unnamed_file = not pool.has("id") and not pool.has("index")
    if use == "some rows":
        match = by_index
    elif is_unnamed_file or _is_numbered_series(pool, lines):
        match = _by_position(pool, lines, use)
    elif (is_array and _is_object(pool)) or (use == "outputs" and _counts_up(lines.index)):
        raise InputError(_doubt(pool, lines))
    else:
        match = by_index
    console.warn(f"{_doubt(pool, lines)} It is matched {match.how}.")
    return match


def _find_index(pool: Dataset, index: pa.Array) -> np.ndarray:
    """Return the row, or −1, that each entry of an index names among the pool's ids or its own index."""
    if pool.has("id"):
        is_same = len(index) == len(pool) and index.equals(_pool_keys(pool))
        return np.arange(len(pool)) if is_same else id_lookup.find_by_id(pool, index)[0]
    rows = id_lookup.find_by_position(pool.file_spans, index)
    return rows if (rows >= 0).any() else id_lookup.find_by_index(pool, index)


def _refuse_index_of_another_table(pool: Dataset, lines: Lines, rows: np.ndarray) -> None:
    """Refuse an index that was left by a split, beside a pool that has lost its own."""
    is_shuffled = bool((np.diff(rows[rows >= 0]) < 0).any())
    if is_shuffled and (rows < 0).any() and lines.count <= len(pool) and _is_only_numbered(pool):
        assert lines.index is not None
        raise InputError(
            f"{lines.name}: its index has {lines.index[int(rows.argmin())].as_py()!r}, but the pool's "
            f"{len(pool):,} rows are only numbered from 0. Pass the pool as a data frame with the same "
            "index, or give this the rows' positions as its index. If it lists all rows in their order, "
            ".reset_index(drop=True) does that."
        )


def _is_shuffled_count(index: pa.Array) -> bool:
    ordered = _numbers_from(0, len(index))
    return not index.equals(ordered) and pc.all(pc.is_in(ordered, index)).as_py()


def _match_index(pool: Dataset, lines: Lines, use: Use) -> Match:
    index = lines.index
    assert index is not None
    may_go_by_position = use != "some rows" and lines.count == len(pool)
    if may_go_by_position and pool.choices.id == NONE:
        return _by_position(pool, lines, use)
    is_longer_series = use == "truth" and lines.count > len(pool) and _is_numbered_series(pool, lines)
    if is_longer_series and (_is_only_numbered(pool) or _counts_up(index)):  # nothing says which rows
        return _by_position(pool, lines, use)
    rows = _find_index(pool, index)
    if pool.has(SECOND_KEY):
        rows = _choose_key(pool, lines, index, rows, is_index=True)
    by_index = Match(rows, "by index")

    if lines.count == len(pool) and _covers(rows, pool):
        # Two indexes that were both chosen are trusted. One that only counts may have been meant, or not.
        has_one_count = _is_default_index(index) or _is_only_numbered(pool)
        may_mean_position = has_one_count or (use == "truth" and _is_numbered_series(pool, lines))
        is_in_doubt = may_mean_position and _reorders_all(rows, pool)
        return _settle_doubt(pool, lines, use, by_index) if is_in_doubt else by_index
    if may_go_by_position and not pool.has("id") and _is_shuffled_count(index):
        return _settle_doubt(pool, lines, use, by_index)

    is_series_beside_files = lines.is_series and not pool.has_frame_index
    # Beside a data frame, 200, 201, 202 is the index of another part of it. In a file it may be a mere count.
    only_counts = _is_default_index(index) if pool.has_frame_index else _counts_up(index)
    if may_go_by_position and (only_counts or _is_only_numbered(pool) or is_series_beside_files):
        # Metadata need not cover the pool, so an index that names some of a data frame's rows fits too.
        fits_in_part = use == "metadata" and (rows >= 0).any()
        if fits_in_part and pool.has_frame_index and not _is_default_index(index):
            raise InputError(_doubt(pool, lines))
        if fits_in_part and not pool.has_frame_index and not _is_only_numbered(pool):
            console.warn(f"{lines.name}: its index names only some rows of the pool, so it goes by position.")
        return _by_position(pool, lines, use)
    _refuse_index_of_another_table(pool, lines, rows)
    if use in ("truth", "outputs") and not _covers(rows, pool):
        if lines.count != len(pool) and (only_counts or not pool.has("id")):
            return _by_position(pool, lines, use)  # which names both lengths
        raise InputError(
            f"{lines.name}: its index, such as {index[int(rows.argmin())].as_py()!r}, does not cover the "
            f"pool's ids, such as {pool.id_of(0)!r}. If both have the same order, pass `--id-column none`, "
            "or an array."
        )
    return by_index


def _choose_key(pool: Dataset, lines: Lines, keys: pa.Array, rows: np.ndarray, is_index: bool) -> np.ndarray:
    """Return `rows`, which the keys have among the pool's ids, or those that they have in its second key."""
    second_is_index = not _is_object(pool)
    is_like_second = is_index == second_is_index and not lines.has_run_ids
    if is_like_second and len(keys) == len(pool) and keys.equals(_pool_keys(pool, SECOND_KEY)):
        return np.arange(len(pool))
    second_rows = pool.id_search.find(keys, role=SECOND_KEY)
    n_found, n_found_in_second = np.sum(rows >= 0), np.sum(second_rows >= 0)
    if not is_like_second:
        return second_rows if n_found_in_second and not n_found else rows
    if n_found != n_found_in_second or np.array_equal(rows, second_rows):
        return rows if n_found > n_found_in_second else second_rows
    # Lines that were cut from the same frame as the pool have its index too.
    if (
        not is_index
        and lines.index is not None
        and np.array_equal(_find_index(pool, lines.index), second_rows)
    ):
        return second_rows
    raise InputError(
        f"{lines.name}: its {'index fits' if is_index else 'ids fit'} both the pool's index and the pool's "
        "column of ids, which name different rows so. To go by that column, make it the index of both with "
        "set_index. To go by the index, drop the column from the pool."
    )


def _uncovered_error(pool: Dataset, lines: Lines, rows: np.ndarray) -> InputError:
    assert lines.ids is not None
    is_covered = np.zeros(len(pool), bool)
    is_covered[rows[rows >= 0]] = True
    examples = f"The first row without one is {pool.id_of(int(is_covered.argmin()))!r}"
    if (rows < 0).any():
        examples += f"; its own first unmatched id is {lines.ids[int(rows.argmin())].as_py()!r}"
    return InputError(
        f"{lines.name}: has entries for {is_covered.sum():,} of the {len(pool):,} rows. {examples}. "
        "List every row by the pool's ids, or choose the column with --id-column; "
        "`--id-column none` matches by position."
    )


def _without_column_in_pool(pool: Dataset, lines: Lines, by_id: Match) -> Match:
    """Match a data frame that has ids and an index to a caller's pool, which may never have had those ids."""
    assert lines.index is not None
    by_index = _find_index(pool, lines.index)
    has_own_index = not _is_default_index(lines.index)
    does_index_fit = _covers(by_index, pool) or (has_own_index and bool((by_index >= 0).all()))
    if not does_index_fit or np.array_equal(by_index, by_id.rows):
        return by_id
    if has_own_index and not _is_only_numbered(pool) and np.sum(by_index >= 0) > np.sum(by_id.rows >= 0):
        return Match(by_index, "by index")
    if (by_id.rows >= 0).any():
        console.warn(
            f"{lines.name}: its column of ids is matched to the pool's index or its rows' numbers, and its "
            "own index would name other rows. If the pool does not go by these ids, drop the column, or pass "
            "it with the pool too."
        )
    return by_id


def _match_ids(pool: Dataset, lines: Lines, use: Use) -> Match:
    ids = lines.ids
    assert ids is not None
    rows, how = id_lookup.find_by_id(pool, ids, loosely=not lines.has_run_ids)
    if not pool.has("id") and (rows < 0).all() and pool.has("index"):
        rows, how = id_lookup.find_by_index(pool, ids), "by index"
    if pool.has(SECOND_KEY):
        rows = _choose_key(pool, lines, ids, rows, is_index=False)
    elif _is_object(pool) and lines.index is not None and not lines.has_run_ids:
        rows, how = _without_column_in_pool(pool, lines, Match(rows, how))
    if use == "some rows" or _covers(rows, pool):
        return Match(rows, how)

    only_counts = lines.count == len(pool) and _counts_up(ids) and ids[0].as_py() in ("0", "1")
    if only_counts and _is_only_numbered(pool) and not pool.has(SECOND_KEY):
        return _by_position(pool, lines, use)
    if use == "outputs" and lines.count == len(pool) and not pool.has("id") and (rows < 0).all():
        console.warn(f"{lines.name} has ids but the pool has none, so their rows are matched by position.")
        return Match(np.arange(len(pool)), "by position")
    if use == "metadata":
        return Match(rows, how)
    raise _uncovered_error(pool, lines, rows)


def match(pool: Dataset, lines: Lines, use: Use) -> Match:
    """Find the pool's row for each line. The truth and outputs must cover the pool, or are refused."""
    if lines.ids is not None:
        return _match_ids(pool, lines, use)
    if lines.index is not None:
        return _match_index(pool, lines, use)
    return _by_position(pool, lines, use)


def lines_of_table(name: object, arrays: dict[str, Array], schema: FileSchema) -> Lines:
    """Read the ids and the index of a table, which `infer_key_schema` has found."""
    ids, index = (
        None if title is None else read_text(arrays[title], name) for title in (schema.id, schema.index)
    )
    if index is not None and not pc.any(pc.not_equal(index, "")).as_py():
        index = None
    count = max(array.shape[0] for array in arrays.values())
    return Lines(name, count, ids, index, has_run_ids=schema.id == OWN_ID)


def align_rows(saved: Dataset, pool: Dataset) -> np.ndarray | None:
    """Return each pool row's index in saved outputs or features, or None if both have the same order."""
    all_rows = np.arange(len(saved))
    ids = _pool_keys(saved) if saved.has("id") else None
    index = _pool_keys(saved, "index") if saved.has("index") else None
    if ids is not None and saved.has_frame_index and _is_object(saved):  # whose ids are its index
        pool_has_id_column = pool.has(SECOND_KEY) or (pool.has("id") and not _is_object(pool))
        ids, index = (
            (_pool_keys(saved, SECOND_KEY) if saved.has(SECOND_KEY) and pool_has_id_column else None),
            ids,
        )
    elif ids is not None and _is_object(saved) and _is_default_index(ids):  # a table that has no index
        ids = _pool_keys(saved, SECOND_KEY) if saved.has(SECOND_KEY) and pool.has(SECOND_KEY) else None
    rows, _ = match(pool, Lines(format_list(saved.files, 2), len(saved), ids, index), "outputs")
    if np.array_equal(rows, all_rows):
        return None
    saved_rows = np.empty(len(pool), np.int64)
    saved_rows[rows[rows >= 0]] = all_rows[rows >= 0]
    return saved_rows
