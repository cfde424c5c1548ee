"""Writing an export over an earlier one, without losing what the user has added to that.

The user's own columns go into the new file, by the rows' ids. If anything else would be lost, such as a note
on a row that is no longer exported, the earlier file is kept under another name.
"""

from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core import console, text
from distgini.core.errors import InputError, format_list, parsing
from distgini.data.discover import InputFile
from distgini.data.formats import open_arrays
from distgini.data.formats.table import TextColumn
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.labels.files import LabelFile, read_label_file
from distgini.storage.location import File, Location
from distgini.storage.shards import file_digest

# These follow from the run, so they are written afresh. The labels are compared on their own.
_OWN_COLUMNS = {"id", "predicted", "confidence", "label", "correct", "exact", DIGEST_COLUMN}
_WORDS_ON_REGIONS = {"predicted_name", "label_name"}  # which only a table of boxes or spans has


@dataclass(frozen=True)
class _Verbatim:
    """A cell of the user's, which is written back as it was read, even if it looks like a formula."""

    content: str

    def __str__(self) -> str:
        return self.content


def verbatim(cells: pa.Array) -> list[object]:
    return [_Verbatim(cell or "") for cell in cells.to_pylist()]


def _read_export(file: File) -> LabelFile:
    existing = None
    with suppress(InputError), console.muted():
        existing = read_label_file(InputFile(file.location.name, file), False)
    if existing is None or not existing.is_export:
        raise InputError(f"--out {file} exists and is not an export of distgini, so it will not be replaced.")
    return existing


def _further_columns(file: File) -> dict[str, pa.Array]:
    """Return an export's metadata and the user's columns. Those of a CSV file are its cells as they stand."""
    if file.location.suffix == ".parquet":
        with parsing(file, "Parquet"):
            table = pq.read_table(pa.BufferReader(file.location.read()), use_threads=False)
        columns = {name: table[name] for name in table.column_names}
    else:
        with console.muted():
            arrays = open_arrays(file, trust=False)
        columns = {
            text.unguard(name): array.table.columns[name]
            for name, array in arrays.items()
            if isinstance(array, TextColumn)
        }
    return {name: cells.combine_chunks() for name, cells in columns.items() if name not in _OWN_COLUMNS}


def _as_words(cells: pa.Array) -> list[str]:
    return ["" if cell is None else text.unguard(str(cell)).strip() for cell in cells.to_pylist()]


def _loses_cells(old_ids: list[str], old: pa.Array, new_ids: list[str], new: pa.Array) -> bool:
    """Return whether a cell that is not empty in the old column is missing from its row in the new one."""
    new_words = dict(zip(new_ids, _as_words(new), strict=True))
    old_words = zip(old_ids, _as_words(old), strict=True)
    return any(word and word != new_words.get(row_id) for row_id, word in old_words)


def _keep_copy(out: Location, what: str) -> None:
    stem, _, suffix = out.name.rpartition(".")
    copy = out.parent / f"{stem}.earlier-{file_digest(out)[:8]}.{suffix}"
    copy.write(out.read())
    console.warn(f"{out} held {what}. It is kept as {copy}.")


def make_room(out: Location, results: pa.Table, written: pa.Table) -> dict[str, pa.Array]:
    """Prepare to replace `out` by `written`, which are some of a run's `results`, or refuse that.

    Return the columns that the user has added to the file, with a cell for each row of `written`.
    """
    if out.is_folder():
        raise InputError(f"--out {out} is a folder, but this format writes one file. Name that file.")
    file = out.file()
    if file is None or not file.size:
        return {}
    existing = _read_export(file)
    if not existing.ids:
        return {}
    old_ids, old_columns = existing.ids.to_pylist(), _further_columns(file)
    if set(results.column_names[:3]) >= _WORDS_ON_REGIONS:
        old_columns = {name: cells for name, cells in old_columns.items() if name not in _WORDS_ON_REGIONS}
    lines = pc.index_in(written["id"].combine_chunks(), value_set=existing.ids)
    added = {
        name: cells.take(lines) for name, cells in old_columns.items() if name not in written.column_names
    }
    if added:
        console.say(f"The new file keeps these columns of the earlier one: {format_list(added)}.")

    # The run's own columns are compared with all its results, since the run still has those.
    result_ids, written_ids = results["id"].to_pylist(), written["id"].to_pylist()
    changed = []
    for name, cells in old_columns.items():
        new_ids, new_cells = (written_ids, added[name]) if name in added else (result_ids, results[name])
        if _loses_cells(old_ids, cells, new_ids, new_cells):
            changed.append(repr(name))
    in_run = set(zip(result_ids, results["label"].to_pylist(), strict=True))
    if set(zip(old_ids, existing.values.tolist(), strict=True)) - in_run:
        _keep_copy(out, "labels that the run does not have")
    elif changed:
        _keep_copy(out, f"cells under {format_list(changed)} that the new file does not have")
    return added
