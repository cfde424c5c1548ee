"""Finding the rows of a pool that the ids in another file refer to.

A row's id comes from a column, or else has the form `file#row`. A *span* says where one file's rows lie in
the pool, and a file's *address* is its full path, which stays the same when its name in the ids changes. An
*index* is the column that a data frame writes before its own.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.data.dataset import Dataset, FileSpan


def _normalize(ids: pa.Array) -> pa.Array:
    """Normalise accents and path separators, which macOS and Windows spell differently."""
    ids = pc.utf8_trim_whitespace(ids)
    if not pc.all(pc.string_is_ascii(ids), min_count=0).as_py():  # checking is much quicker than normalising
        ids = pc.utf8_normalize(ids, "NFC")
    return pc.replace_substring(ids, "\\", "/")


def _stem(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(_normalize(ids), r"\.[A-Za-z]\w{1,3}$", "")


def _base_name(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(_stem(ids), r"^.*/", "")


def _split_positional(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Split ids of the form `file#row`. The file's name is null for an id of another form."""
    parts = pc.extract_regex(ids, r"^(?P<file>.*)#(?P<row>0|[1-9]\d{0,9})$")
    rows = pc.struct_field(parts, "row").cast(pa.int64()).fill_null(0).to_numpy()
    return pc.struct_field(parts, "file"), rows


def _find_in_files(
    spans: Sequence[FileSpan], span_keys: list[str], keys: pa.Array, rows: np.ndarray
) -> np.ndarray:
    """Return the pool index of each row of the file that has its key, or −1 where there is no such row."""
    indexes = pc.index_in(keys, value_set=pa.array(span_keys, pa.string())).fill_null(-1).to_numpy()
    # An unknown key has the index −1, and so picks the file without rows that is added at the end.
    first_rows = np.array([*(span.first_row for span in spans), 0])[indexes]
    sizes = np.array([*(span.n_rows for span in spans), 0])[indexes]
    return np.where(rows < sizes, first_rows + rows, -1)


def find_by_position(spans: Sequence[FileSpan], ids: pa.Array) -> np.ndarray:
    """Find ids of the form `file#row`. They always mean that row, also in a file that has an id column."""
    file_names, rows = _split_positional(ids)
    return _find_in_files(spans, [span.name for span in spans], file_names, rows)


def find_by_address(spans: Sequence[FileSpan], ids: pa.Array, addresses: pa.Array) -> np.ndarray:
    """Find ids of the form `file#row` in the files at these addresses, whatever those are named now."""
    _, rows = _split_positional(ids)
    return _find_in_files(spans, [span.address for span in spans], addresses, rows)


def file_addresses(spans: Sequence[FileSpan], ids: pa.Array) -> list[str | None]:
    """Return the address of the file that each id of the form `file#row` refers to, and else None."""
    by_name = {span.name: span.address for span in spans}
    file_names, _ = _split_positional(ids)
    return [by_name.get(name) for name in file_names.to_pylist()]


def _has_extensions(ids: pa.Array) -> bool:
    return not _stem(ids).equals(_normalize(ids))


def _folder_depth(ids: pa.Array) -> int:
    return int(pc.max(pc.count_substring(_normalize(ids), "/")).as_py())


def _find_loosely(pool: Dataset, ids: pa.Array) -> tuple[np.ndarray, str] | None:
    """Match ids without their extensions, or else without their folders too. Return None if neither helps.

    A part is dropped only if the two sides differ in having it, and if the ids stay distinct without it.
    """
    pool_sample = pool.ids(np.arange(min(len(pool), 100)))
    attempts = (("extension", _stem, _has_extensions), ("folder and extension", _base_name, _folder_depth))
    for part, shorten, style_of in attempts:
        stay_distinct = len(shorten(ids).unique()) == len(ids.unique())
        if stay_distinct and style_of(ids) != style_of(pool_sample):
            rows = pool.id_search.find(ids, shorten)
            if (rows >= 0).any():
                return rows, f"by id without its {part}"
    return None


def find_by_id(pool: Dataset, ids: pa.Array, loosely: bool = True) -> tuple[np.ndarray, str]:
    """Return the row, or −1, for each id, and a description of how they were matched.

    If no id matches as it is, `loosely` tries again without extensions and folders.
    """
    rows = pool.id_search.find(ids) if pool.has("id") else np.full(len(ids), -1)
    missing = np.flatnonzero(rows < 0)
    if len(missing):
        rows[missing] = find_by_position(pool.file_spans, ids.take(missing))
    missing = np.flatnonzero(rows < 0)
    if len(missing):
        rows[missing] = pool.id_search.find(ids.take(missing), _normalize)
    # If some ids match, the rest stay unmatched. Else a deleted cat/1.jpg would pass its label to dog/1.jpg.
    none_matches = len(ids) > 0 and (rows < 0).all()
    if none_matches and loosely and pool.has("id"):
        return _find_loosely(pool, ids) or (rows, "by id")
    return rows, "by id"


def find_by_index(pool: Dataset, index: pa.Array) -> np.ndarray:
    """Return the row, or −1, for each entry of a data frame's index, by the pool's ids or its own index."""
    role = "id" if pool.has("id") else "index"
    return pool.id_search.find(index, _normalize, role) if pool.has(role) else np.full(len(index), -1)
