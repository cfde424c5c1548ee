"""Which row of a pool an id from another file means."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.errors import InputError, listing
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset

_LOOKUP_ROWS = 1 << 20


def _normal(ids: pa.Array) -> pa.Array:
    """macOS and Windows spell the same accents and paths differently."""
    return pc.replace_substring(pc.utf8_normalize(pc.utf8_trim_whitespace(ids), "NFC"), "\\", "/")


def _stem(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(_normal(ids), r"\.[A-Za-z]\w{1,3}$", "")


def _base_name(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(_stem(ids), r"^.*/", "")


def _by_spelling(
    pool: Dataset, ids: pa.Array, spell: Callable[[pa.Array], pa.Array], role: str = "id"
) -> np.ndarray:
    """The row whose id is spelled like each of these; −1 where none is, or several are."""
    encoded = spell(ids).dictionary_encode()
    rows = np.full(len(encoded.dictionary), -1)
    hits = np.zeros(len(encoded.dictionary), np.int32)
    for start in range(0, len(pool), step := max(_LOOKUP_ROWS, len(ids) // 4)):
        block = pool.text(role, np.arange(start, min(start + step, len(pool))))
        places = pc.index_in(spell(block), value_set=encoded.dictionary).fill_null(-1).to_numpy()
        rows[places[places >= 0]] = start + np.flatnonzero(places >= 0)
        np.add.at(hits, places[places >= 0], 1)
    return np.where(hits == 1, rows, -1)[encoded.indices.to_numpy()]


def _by_place(pool: Dataset, ids: pa.Array) -> np.ndarray:
    """`file#row` always means that row, also in a file that has ids of its own."""
    parts = pc.extract_regex(ids, r"^(?P<file>.*)#(?P<row>0|[1-9]\d{0,9})$")
    files = pa.array([source.name or None for source in pool.sources], pa.string())
    numbers = (
        pc.index_in(pc.struct_field(parts, "file"), value_set=files, skip_nulls=True).fill_null(-1).to_numpy()
    )
    rows = pc.struct_field(parts, "row").cast(pa.int64()).fill_null(0).to_numpy()
    return np.where((numbers >= 0) & (rows < np.diff(pool.starts)[numbers]), pool.starts[numbers] + rows, -1)


def by_id(pool: Dataset, ids: pa.Array, loosely: bool = True) -> tuple[np.ndarray, str]:
    """A row or −1 for each id, and how they were matched, in words."""
    rows = _by_spelling(pool, ids, lambda same: same) if pool.has("id") else np.full(len(ids), -1)
    for find in (_by_place, lambda pool, ids: _by_spelling(pool, ids, _normal)):
        if len(missing := np.flatnonzero(rows < 0)):
            rows[missing] = find(pool, ids.take(missing))
    # Only if no id matches as it is: else a deleted cat/1.jpg would pass its label to dog/1.jpg.
    for spell, how in (
        ((_stem, "extension"), (_base_name, "folder and extension")) if loosely and pool.has("id") else ()
    ):
        if len(ids) and (rows < 0).all() and len(spell(ids).unique()) == len(ids.unique()):
            differs_in_kind = _has(ids, how) != _has(pool.ids(np.arange(min(len(pool), 100))), how)
            if differs_in_kind and (rows := _by_spelling(pool, ids, spell)).max() >= 0:
                return rows, f"by id without its {how}"
    return rows, "by id"


def _has(ids: pa.Array, part: str) -> int:
    """Whether ids have an extension, or how deep their folders go."""
    if part == "extension":
        return not _stem(ids).equals(_normal(ids))
    return int(pc.max(pc.count_substring(_normal(ids), "/")).as_py())


def by_index(pool: Dataset, index: pa.Array) -> np.ndarray:
    """As `by_id`, for a data frame's index, which only the pool's ids or its own index can match."""
    role = "id" if pool.has("id") else "index"
    return _by_spelling(pool, index, _normal, role) if pool.has(role) else np.full(len(index), -1)


def warn_of_order(pool: Dataset, name: object) -> None:
    """For a file that is matched by position."""
    if isinstance(pool.sources[0].data, RowFiles):
        order = pool.ids(np.arange(min(len(pool), 4))).to_pylist()
    elif len(pool.sources) > 1:
        order = [source.name for source in pool.sources]
    else:
        return
    console.warn(
        f"{name} has no ids, so it is matched by position to the files in this order: {listing(order, 4)}. "
        "Names sort as text, 10 before 2. If its order is another, add ids, or give the files one by one."
    )


def complete(
    pool: Dataset, name: object, count: int, ids: pa.Array | None, index: pa.Array | None
) -> tuple[np.ndarray | None, str]:
    """For a file that is to cover the pool: the pool's row for each of its own, or None to go by position."""
    if ids is not None:
        rows, how = by_id(pool, ids)
        present = np.zeros(len(pool) + 1, bool)
        present[rows] = True
        if present[:-1].all():
            return rows, how
        numbers = (pa.array(np.arange(start, start + len(pool))).cast(pa.string()) for start in (0, 1))
        if pool.has("id") or not any(ids.equals(counted) for counted in numbers):
            stray = (
                f"; its own first unmatched id is {ids[int(rows.argmin())].as_py()!r}"
                if (rows < 0).any()
                else ""
            )
            raise InputError(
                f"{name}: has entries for {present[:-1].sum():,} of the {len(pool):,} rows. The first row "
                f"without one is {pool.id_of(int(present.argmin()))!r}{stray}. List every row by the pool's "
                "ids, or choose the column with --id-column; `--id-column none` matches by position."
            )
    elif index is not None:
        rows = by_index(pool, index)
        if len(np.unique(rows[rows >= 0])) == len(pool):
            return rows, "by index"
        is_count = (
            pc.all(pc.utf8_is_digit(index)).as_py()
            and (np.diff(index.cast(pa.int64()).to_numpy()) == 1).all()
        )
        if not is_count and pool.has("id"):
            raise InputError(
                f"{name}: its index, such as {index[int(rows.argmin())].as_py()!r}, does not cover the "
                f"pool's ids, such as {pool.id_of(0)!r}. If both files have the same order, pass "
                "`--id-column none`."
            )
    if count != len(pool):
        raise InputError(
            f"{name}: has {count:,} {'labels' if ids is None else 'entries'}, but there are {len(pool):,} "
            "rows."
        )
    warn_of_order(pool, name)
    return None, "by position"
