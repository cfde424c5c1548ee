"""The name that each file of a pool had in a run, so that an id keeps meaning the same row.

A row without an id of its own is called `NAME#ROW`. A file's *name* is relative to the folder that the user
typed, and so could differ between runs. Its *address*, the full URI, does not.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from distgini.data.dataset import Dataset, FileSpan
from distgini.older_releases.file_names import files_at_its_paths
from distgini.runs.run import Run
from distgini.storage.location import File
from distgini.storage.shards import digest

_NAME = ".distgini-files.parquet"
_HASHED_BYTES = 1 << 16


def digest_start(file: File) -> str:
    """Hash the first 64 KiB of a file, which is enough to tell it from most others."""
    return digest(file.read(_HASHED_BYTES))


def write_file_names(stage: Path, pool: Dataset) -> None:
    """Record each file's name and rows. A file without an id column also gets a hash of its start."""
    without_ids = {source.name for source in pool.sources if "id" not in source.role_columns}
    spans = {span.name: span for span in pool.file_spans}
    files = pool.input_files
    starts = [digest_start(entry.file) if entry.name in without_ids else None for entry in files]
    columns = {
        "address": [entry.address for entry in files],
        "name": [entry.name for entry in files],
        "sample": pa.array(starts, pa.string()),
        "first_row": [spans[entry.name].first_row if entry.name in spans else 0 for entry in files],
        "rows": [spans[entry.name].n_rows if entry.name in spans else 0 for entry in files],
    }
    pq.write_table(pa.table(columns), stage / _NAME)


class _StoredFile(NamedTuple):
    address: str
    name: str
    start: str | None  # the hash of its start, unless it has an id column
    first_row: int = 0
    n_rows: int = 0


def _stored_files(run: Run) -> list[_StoredFile]:
    if not (run.location / _NAME).file():  # the first release did not write it
        return [
            _StoredFile(entry.address, entry.name, None if entry.is_image else digest_start(entry.file))
            for entry in files_at_its_paths(run, run.manifest.inputs)
        ]
    return [
        _StoredFile(
            line["address"], line["name"], line["sample"], line.get("first_row", 0), line.get("rows", 0)
        )
        for line in run.read_table(_NAME).to_pylist()
    ]


class PreviousFileNames:
    """The files of some earlier runs. Where two of them name a file differently, the first wins."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self.names: dict[str, str] = {}  # by address
        self.starts: dict[str, tuple[str, str]] = {}  # the address and the hash of the start, by name
        self.spans: list[FileSpan] = []
        for run in runs:
            taken = set(self.names.values())
            for file in _stored_files(run):
                if file.address in self.names or file.name in taken:
                    continue
                self.names[file.address] = file.name
                if file.start:
                    self.starts[file.name] = file.address, file.start
                if file.n_rows:
                    self.spans.append(FileSpan(file.name, file.address, file.first_row, file.n_rows))


def reopen_pool(run: Run, trust: bool, paths: list[str] | None = None) -> Dataset:
    """Open the run's pool as the run read it, from `paths` if it has moved."""
    pool = run.manifest.pool
    assert pool, "the callers look first whether the run recorded its pool"
    names = PreviousFileNames([run]).names
    return Dataset(paths or pool.paths, trust, pool.content, pool.choices, names, cache=run.folder.cache)
