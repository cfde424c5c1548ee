"""The files in a run's folder that hold the rows and labels which a caller passed as objects."""

import json
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.core.errors import InputError, one_line
from distgini.storage.location import Location
from distgini.storage.shards import file_digest

_FOLDER = ".distgini-inputs"
_BATCH_ROWS = 1 << 15  # as many as the largest shard has, which is then read without a copy


def _write_arrow(option: str, path: Path, tables: Iterator[pa.Table], schema: pa.Schema) -> None:
    with pa.ipc.new_file(str(path), schema) as writer:
        for table in tables:
            try:
                writer.write_table(table if table.schema == schema else table.cast(schema), _BATCH_ROWS)
            except (pa.ArrowException, ValueError) as error:
                raise InputError(f"{option}: its rows differ in type or shape ({one_line(error)}).") from None


class InputFiles:
    """Writes tables to files that are named by their content, so that unchanged rows are reused."""

    def __init__(self, out: Location) -> None:
        self._folder = out / _FOLDER
        self._names: set[str] = set()
        self._new_files: list[Location] = []

    def write(self, option: str, batches: Iterable[pa.Table]) -> str:
        """Write the tables that an option's value gave to one file, and return its address."""
        batches = iter(batches)
        first = next(batches, None)
        if first is None or not len(first):
            raise InputError(f"{option}: is empty; it has no rows.")
        tables = chain([first], batches)
        return self._store(option, ".arrow", lambda path: _write_arrow(option, path, tables, first.schema))

    def write_json(self, option: str, content: Any) -> str:
        """Write an option's lists and dicts, and return the file's address."""
        return self._store(option, ".json", lambda path: path.write_text(json.dumps(content, default=str)))

    def write_array(self, option: str, array: np.ndarray) -> str:
        return self._store(option, ".npy", lambda path: np.save(path, array, allow_pickle=False))

    def _store(self, option: str, suffix: str, write: Callable[[Path], object]) -> str:
        local_folder = None if self._folder.scheme else self._folder.path  # from which a rename can move it
        if local_folder:
            os.makedirs(local_folder, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=local_folder) as scratch:
            path = Path(scratch, f"rows{suffix}")
            write(path)
            target = self._folder / f"{option}-{file_digest(Location(str(path)))[:12]}{suffix}"
            if target.file() is None:
                target.adopt(path)
                self._new_files.append(target)
        self._names.add(target.name)
        return target.uri

    def with_option_names(self, message: str) -> str:
        """Return a message with the name of the caller's argument in place of each of these files."""
        for name in self._names:
            location = self._folder / name
            option, _, _ = name.rpartition("-")
            message = (
                message.replace(location.uri, option).replace(str(location), option).replace(name, option)
            )
        return message

    def delete_unused(self) -> None:
        """Delete the files of earlier calls that this one has not written again."""
        for name in set(self._folder.children()) - self._names:
            if name.endswith((".arrow", ".json", ".npy")):
                (self._folder / name).delete()

    def delete_new(self) -> None:
        for location in self._new_files:
            location.delete()
