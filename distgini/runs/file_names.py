"""The name that each file of a pool had in a run, so that an id keeps meaning the same row."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from distgini.core.errors import InputError
from distgini.data.dataset import SUFFIXES, Dataset, FileSpan
from distgini.data.discover import discover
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


class PreviousFileNames:
    """The files of some earlier runs. Where two runs name a file differently, the first one stands."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self.names: dict[str, str] = {}  # by address
        self.starts: dict[str, tuple[str, str]] = {}  # the address and the hash of the start, by name
        self.spans: list[FileSpan] = []
        for run in runs:
            taken = set(self.names.values())
            for address, name, start, first_row, n_rows in _read_files(run):
                if address in self.names or name in taken:
                    continue
                self.names[address] = name
                if start:
                    self.starts[name] = address, start
                if n_rows:
                    self.spans.append(FileSpan(name, address, first_row, n_rows))


def _read_files(run: Run) -> Iterable[tuple[str, str, str | None, int, int]]:
    if (run.location / _NAME).file():
        columns = run.read_table(_NAME).to_pydict()
        zeros = [0] * len(columns["name"])
        spans = (columns.get("first_row", zeros), columns.get("rows", zeros))
        return zip(columns["address"], columns["name"], columns["sample"], *spans, strict=True)
    # The first release kept only the paths.
    with suppress(InputError):
        suffixes = SUFFIXES["outputs" if run.saved_output_paths else "inputs"]
        return [
            (entry.address, entry.name, None if entry.is_image else digest_start(entry.file), 0, 0)
            for entry in discover(run.saved_output_paths or run.manifest.inputs, suffixes)
        ]
    return []


def reopen_pool(run: Run, trust: bool, paths: list[str] | None = None) -> Dataset:
    """Open the run's pool as the run read it, from `paths` if it has moved."""
    pool = run.manifest.pool
    assert pool, "the callers handle the runs of the first release, which recorded no pool"
    return Dataset(paths or pool.paths, trust, pool.content, pool.choices, PreviousFileNames([run]).names)
