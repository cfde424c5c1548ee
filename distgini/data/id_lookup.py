"""Finding the rows of a pool that the ids in another file refer to."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset, FileSpan

_LOOKUP_ROWS = 1 << 20


def _normalize(ids: pa.Array) -> pa.Array:
    """Normalise accents and path separators, which macOS and Windows spell differently."""
    return pc.replace_substring(pc.utf8_normalize(pc.utf8_trim_whitespace(ids), "NFC"), "\\", "/")


def _stem(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(_normalize(ids), r"\.[A-Za-z]\w{1,3}$", "")


def _base_name(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(_stem(ids), r"^.*/", "")


def _find_by_spelling(
    pool: Dataset, ids: pa.Array, respell: Callable[[pa.Array], pa.Array], role: str = "id"
) -> np.ndarray:
    """Return the row whose id equals each of these after `respell`, or −1 where none or several do."""
    encoded = respell(ids).dictionary_encode()
    rows = np.full(len(encoded.dictionary), -1)
    hits = np.zeros(len(encoded.dictionary), np.int32)
    for start in range(0, len(pool), step := max(_LOOKUP_ROWS, len(ids) // 4)):
        block = pool.text(role, np.arange(start, min(start + step, len(pool))))
        id_indexes = pc.index_in(respell(block), value_set=encoded.dictionary).fill_null(-1).to_numpy()
        rows[id_indexes[id_indexes >= 0]] = start + np.flatnonzero(id_indexes >= 0)
        np.add.at(hits, id_indexes[id_indexes >= 0], 1)
    return np.where(hits == 1, rows, -1)[encoded.indices.to_numpy()]


def _split_positional(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Split ids of the form `file#row`. The file's name is null for an id of another form."""
    parts = pc.extract_regex(ids, r"^(?P<file>.*)#(?P<row>0|[1-9]\d{0,9})$")
    return pc.struct_field(parts, "file"), pc.struct_field(parts, "row").cast(pa.int64()).fill_null(
        0
    ).to_numpy()


def _find_in_files(
    spans: Sequence[FileSpan], span_keys: list[str], keys: pa.Array, rows: np.ndarray
) -> np.ndarray:
    """Return the pool index of each row of the file that has its key, or −1 where there is no such row."""
    indexes = pc.index_in(keys, value_set=pa.array(span_keys, pa.string())).fill_null(-1).to_numpy()
    first_rows = np.array([*(span.first_row for span in spans), 0])[indexes]
    sizes = np.array([*(span.n_rows for span in spans), 0])[indexes]
    return np.where(rows < sizes, first_rows + rows, -1)


def find_by_position(spans: Sequence[FileSpan], ids: pa.Array) -> np.ndarray:
    """Find ids of the form `file#row`. They always mean that row, also in a file that has an id column."""
    return _find_in_files(spans, [span.name for span in spans], *_split_positional(ids))


def find_by_address(spans: Sequence[FileSpan], ids: pa.Array, addresses: pa.Array) -> np.ndarray:
    """Find ids of the form `file#row` in the files at these addresses, whatever those are named now."""
    return _find_in_files(spans, [span.address for span in spans], addresses, _split_positional(ids)[1])


def file_addresses(spans: Sequence[FileSpan], ids: pa.Array) -> list[str | None]:
    """Return the address of the file that each id of the form `file#row` refers to, and else None."""
    by_name = {span.name: span.address for span in spans}
    return [by_name.get(name) for name in _split_positional(ids)[0].to_pylist()]


def find_by_id(pool: Dataset, ids: pa.Array, loosely: bool = True) -> tuple[np.ndarray, str]:
    """Return the row, or −1, for each id, and a description of how they were matched.

    If no id matches as it is, `loosely` tries again without extensions and folders.
    """
    rows = _find_by_spelling(pool, ids, lambda same: same) if pool.has("id") else np.full(len(ids), -1)
    if len(missing := np.flatnonzero(rows < 0)):
        rows[missing] = find_by_position(pool.file_spans, ids.take(missing))
    if len(missing := np.flatnonzero(rows < 0)):
        rows[missing] = _find_by_spelling(pool, ids.take(missing), _normalize)
    # Only if no id matches as it is: else a deleted cat/1.jpg would pass its label to dog/1.jpg.
    for spell, how in (
        ((_stem, "extension"), (_base_name, "folder and extension")) if loosely and pool.has("id") else ()
    ):
        if len(ids) and (rows < 0).all() and len(spell(ids).unique()) == len(ids.unique()):
            differs_in_kind = _spelling_style(ids, how) != _spelling_style(
                pool.ids(np.arange(min(len(pool), 100))), how
            )
            if differs_in_kind and (rows := _find_by_spelling(pool, ids, spell)).max() >= 0:
                return rows, f"by id without its {how}"
    return rows, "by id"


def _spelling_style(ids: pa.Array, part: str) -> int:
    """Return whether the ids have an extension, or else how deep their folders go."""
    if part == "extension":
        return not _stem(ids).equals(_normalize(ids))
    return int(pc.max(pc.count_substring(_normalize(ids), "/")).as_py())


def find_by_index(pool: Dataset, index: pa.Array) -> np.ndarray:
    """Return the row, or −1, for each entry of a data frame's index, by the pool's ids or its own index."""
    role = "id" if pool.has("id") else "index"
    return _find_by_spelling(pool, index, _normalize, role) if pool.has(role) else np.full(len(index), -1)


def warn_about_order(pool: Dataset, name: object) -> None:
    """Warn that a file is matched by position, if the pool's order depends on how file names sort."""
    if isinstance(pool.sources[0].data, RowFiles):
        order = pool.ids(np.arange(min(len(pool), 4))).to_pylist()
    elif len(pool.sources) > 1:
        order = [source.name for source in pool.sources]
    else:
        return
    console.warn(
        f"{name} has no ids, so it is matched by position to the files in this order: "
        f"{format_list(order, 4)}. "
        "Names sort as text, 10 before 2. If its order is another, add ids, or give the files one by one."
    )


def complete(
    pool: Dataset, name: object, count: int, ids: pa.Array | None, index: pa.Array | None
) -> tuple[np.ndarray | None, str]:
    """Match a file that must cover the whole pool, by its ids, its index or its order.

    Return the pool's row for each of the file's rows, or None if they go by position, and a description of
    how they were matched.
    """
    if ids is not None:
        rows, how = find_by_id(pool, ids)
        present = np.zeros(len(pool) + 1, bool)
        present[rows] = True
        if present[:-1].all():
            return rows, how
        numbers = (pa.array(np.arange(start, start + len(pool))).cast(pa.string()) for start in (0, 1))
        if pool.has("id") or not any(ids.equals(count_column) for count_column in numbers):
            unmatched = (
                f"; its own first unmatched id is {ids[int(rows.argmin())].as_py()!r}"
                if (rows < 0).any()
                else ""
            )
            raise InputError(
                f"{name}: has entries for {present[:-1].sum():,} of the {len(pool):,} rows. The first row "
                f"without one is {pool.id_of(int(present.argmin()))!r}{unmatched}. List every row by the "
                "pool's "
                "ids, or choose the column with --id-column; `--id-column none` matches by position."
            )
    elif index is not None:
        rows = find_by_index(pool, index)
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
    warn_about_order(pool, name)
    return None, "by position"
