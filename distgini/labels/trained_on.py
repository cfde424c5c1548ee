"""Which rows a model was trained on: by the file of --trained-on, and by the record that `retrain` leaves.

Rows are named by *keys*: the hashes of their ids, and those of their content. `retrain` puts its record
into the model's own file, so that it goes wherever the model is copied. Being hashes, it gives no id away.
"""

import io
import zipfile
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.ties import tie_keys
from distgini.core import console
from distgini.core.cells import as_text
from distgini.core.console import pluralize
from distgini.core.errors import InputError, format_list, parsing
from distgini.data import id_lookup, row_matching
from distgini.data.arrays import read_all
from distgini.data.dataset import Dataset
from distgini.data.discover import discover_one
from distgini.data.formats import open_arrays
from distgini.data.formats.table_layout import HeaderHints
from distgini.data.row_matching import Lines
from distgini.data.schema import names
from distgini.data.schema.file_schema import ColumnChoices, infer_key_schema
from distgini.storage.location import File, Location

NONE = "none"
ID_SEED = 0  # of the hashes by which records know rows, whatever seed a run has
_ENTRY = "distgini_trained_on"


def id_keys(ids: pa.Array) -> np.ndarray:
    return tie_keys(ids, ID_SEED)


def with_record(model_file: bytes, suffix: str, keys: np.ndarray) -> bytes:
    """Return the content of a .keras or an .h5 file with the keys added. Keras ignores them."""
    content = io.BytesIO(model_file)
    if suffix == ".keras":
        with zipfile.ZipFile(content, "a") as archive:
            archive.writestr(zipfile.ZipInfo(_ENTRY), keys.astype("<u8").tobytes())
    else:
        import h5py

        with h5py.File(content, "a") as file:
            file.create_dataset(_ENTRY, data=keys.astype("<u8"), track_times=False)
    return content.getvalue()


def read_record(model: Location) -> np.ndarray | None:
    """Return the keys that `retrain` has put into a Keras model's file, or None if it has none."""
    if model.file() is None:
        return None
    with model.open() as stream, suppress(KeyError, OSError, ImportError):
        if zipfile.is_zipfile(stream):
            return np.frombuffer(zipfile.ZipFile(stream).read(_ENTRY), "<u8")
        import h5py

        with h5py.File(stream, "r") as file:
            return np.asarray(file[_ENTRY], np.uint64)
    return None


def _read_lines(file: File, trust: bool, choices: ColumnChoices) -> tuple[Lines, str | None]:
    """Return what names a file's rows, and the title of its only column if that may be the first id."""
    arrays = open_arrays(file, trust, HeaderHints(ColumnChoices(choices.id).titles))
    if names.FRAME_INDEX in arrays:  # a caller's data frame
        return row_matching.lines_of_table(file, arrays, infer_key_schema(file, arrays, choices)), None
    titles = [title for title in arrays if title == choices.id or names.role(title) == "id"]
    if not titles and len(arrays) != 1:
        raise InputError(
            f"{file}: has no column of ids for --trained-on. It has {format_list(arrays)}. "
            "Name it `id`, or choose it with --id-column."
        )
    title = choices.id if choices.id in titles else (titles or list(arrays))[0]
    with parsing(file, "ids"):
        values = read_all(arrays[title], file)
        if values.size != len(values):
            raise InputError(f"{file}: has several values in a row, but --trained-on takes one id in each.")
        ids = as_text(values)
    ids = ids.filter(pc.not_equal(ids, ""))
    is_from_run = title == names.OWN_ID or {"predicted", "confidence"} <= arrays.keys()
    return Lines(file, len(ids), ids, has_run_ids=is_from_run), None if titles else title


def read_keys(path: str, pool: Dataset, trust: bool, choices: ColumnChoices, must_match: bool) -> np.ndarray:
    """Return the keys of the rows that --trained-on names.

    With `must_match`, ids of which none is in the pool are taken for a mistake, since they would flatter.
    """
    if path.lower() == NONE:
        return np.empty(0, np.uint64)
    file = discover_one(path).file
    lines, title = _read_lines(file, trust, choices)
    if title and id_lookup.find_by_id(pool, pa.array([title]))[0][0] >= 0:  # the list has no header
        lines = Lines(file, lines.count + 1, pa.concat_arrays([pa.array([title]), lines.ids]))
    ids = lines.index if lines.ids is None else lines.ids
    if ids is None or not len(ids):
        raise InputError(
            f"{file}: has no ids. If the model has learnt no row of the pool, pass --trained-on none."
        )
    rows, how = row_matching.match(pool, lines, "some rows")
    matched = np.unique(rows[rows >= 0])
    if must_match and not len(matched):
        raise InputError(
            f"{file}: none of its ids, such as {ids[0].as_py()!r}, is in the pool, whose first is "
            f"{pool.id_of(0)!r}. If the model has learnt no row of the pool, pass --trained-on none."
        )
    console.say(
        f"--trained-on {file}: {pluralize(len(ids), 'id')} read, {len(matched):,} rows matched {how}."
    )
    return np.r_[pool.tie_keys(matched, ID_SEED), id_keys(ids.filter(rows < 0))]
