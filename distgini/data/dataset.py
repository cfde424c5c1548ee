"""Rows from many files as one sequence, and the chunks of it that workers read for themselves.

The sequence is made of *sources*: each is one file of many rows, or a run of files that are one row each,
such as images. A *chunk* is a range of one source's rows. A column's *role* is what it is used as, such as
"id" or "labels". The role "source" is another matter: it holds the id of the row that an attack changed.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.ties import tie_keys
from distgini.core import console
from distgini.core.errors import InputError, RunError, format_list, format_shape
from distgini.data.arrays import ENCODED
from distgini.data.chunks import CHUNK_BYTES, Chunk, RowFiles, file_groups, files_chunk, whole_batches
from distgini.data.discover import TABLES, discover
from distgini.data.entities import pool as entity_pool
from distgini.data.formats.suffixes import (
    ARCHIVE_SUFFIXES,
    ARRAY_SUFFIXES,
    IMAGE_SUFFIXES,
    RECORD_SUFFIXES,
    TABLE_SUFFIXES,
)
from distgini.data.id_search import IdSearch
from distgini.data.row_files import TextArray, is_for_tagger, open_sources
from distgini.data.schema.file_schema import NO_CHOICES, ColumnChoices, Content, FileSchema
from distgini.data.source import ID_BLOCK, Source, in_column_order, positional_ids
from distgini.storage.location import File, Location
from distgini.storage.shards import Cache, file_digest, fingerprint

_MOST_REPEATS = 1 << 10  # of the repeated hashes, only so many are looked up
_SELECTED_ROWS, _SELECTED_FRAME_ROWS = 1 << 12, 1 << 15  # a data frame costs more to make than to fill
_TEXTS = (*TABLE_SUFFIXES, *RECORD_SUFFIXES, ".parquet", ".arrow", *ARCHIVE_SUFFIXES)
# The files that count as data, by what the rows are to be read as.
SUFFIXES = {
    "outputs": TABLES,
    "features": TABLES,
    "inputs": ARRAY_SUFFIXES + IMAGE_SUFFIXES + ARCHIVE_SUFFIXES,
    "frame": TABLES,
    "text": _TEXTS,
    "records": TABLES,
}


def suffixes_of(content: Content, choices: ColumnChoices) -> tuple[str, ...]:
    """Return the endings of the files that count as data in a folder."""
    return entity_pool.SUFFIXES if is_for_tagger(content, choices) else SUFFIXES[content]


@dataclass(frozen=True)
class FileSpan:
    """A file of a pool, whose rows have the positional ids `<name>#0`, `<name>#1` and so on."""

    name: str
    address: str
    first_row: int
    n_rows: int


class Selection(NamedTuple):
    """Some rows of a pool, with the chunk that holds them."""

    pool_indexes: np.ndarray
    chunk: Chunk
    chunk_indexes: np.ndarray


def _rows_within(rows: np.ndarray, first: int, source: Source) -> np.ndarray:
    """Return those ascending rows that lie in a source which starts at `first`, counted from there."""
    low, high = np.searchsorted(rows, [first, first + len(source)])
    return rows[low:high] - first


def _is_range(rows: np.ndarray) -> bool:
    """Return whether there are rows, and each follows directly on the one before."""
    return len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1 and bool((rows[1:] > rows[:-1]).all())


class Dataset:
    """The rows of some files, in order. A row's index here is called its pool index, or just its row."""

    def __init__(
        self,
        paths: Sequence[str],
        trust: bool = False,
        content: Content = "inputs",
        choices: ColumnChoices = NO_CHOICES,
        previous_names: Mapping[str, str] | None = None,
        column_order: Sequence[str] = (),
        cache: Cache | None = None,
        opened: Sequence[Source] = (),
    ) -> None:
        """`previous_names` maps a file's address to the name that it had in an earlier run.

        Tables are read in `column_order`, or else in the order of the first one's columns. Text files
        that have been parsed before are taken from `cache`, to which nothing is written here. If the
        caller has `opened` the sources already, `paths` only name them.
        """
        self._paths = paths
        self.content = content
        self.choices = choices
        suffixes = suffixes_of(content, choices)
        self.input_files = [] if opened else discover(paths, suffixes, previous_names=previous_names)
        # Tells whether a touched file still has its content. Whoever hashes the files replaces it.
        self.has_same_content: Callable[[File], bool] = lambda file: False
        self.files = [entry.file for entry in opened or self.input_files]
        sources = opened or open_sources(self.input_files, content, trust, choices, cache)
        self.sources = [source for source in sources if len(source)]
        if not self.sources:
            raise InputError(f"{', '.join(paths)}: is empty; it has no rows to rank.")
        self.column_order = column_order or getattr(self.sources[0].data, "names", ())
        if content != "outputs":
            self.sources = [in_column_order(source, self.column_order) for source in self.sources]
        for source in self.sources:
            if source.schema.lists_files and isinstance(source.data, RowFiles):
                self.files += [file for file in source.data.files if file.size]
        # The pool index of each source's first row, and at the end the number of rows.
        self.starts = np.cumsum([0, *map(len, self.sources)])
        self.id_search = IdSearch(self, has_stored_hashes=all(source.held for source in self.sources))
        if content in ("outputs", "features"):
            self._check_outputs()
        if self.has("id"):
            self._check_ids()

    def __len__(self) -> int:
        return int(self.starts[-1])

    def _check_outputs(self) -> None:
        """Refuse saved outputs or features that are no matrices, or whose columns differ between files."""
        first = self.sources[0]
        first_shape = first.data.shape
        for source in self.sources:
            shape = source.data.shape
            if len(shape) > 2 or source.data.dtype == ENCODED:
                raise InputError(
                    f"{source.file}: is {format_shape(shape)}, but {self.content} are rows × columns. "
                    "If these are a model's inputs, pass them as --inputs with --model."
                )
            has_same_width = math.prod(shape[1:]) == math.prod(first_shape[1:])
            if not has_same_width or source.class_names != first.class_names:
                raise InputError(
                    f"{source.file} ({format_shape(shape)}) and {first.file} ({format_shape(first_shape)}) "
                    "do not have the same classes in the same order."
                )

    @property
    def uris(self) -> list[str]:
        """The paths as given, in a form that holds from any working directory."""
        uris = []
        for typed in self._paths:
            path, separator, key = typed.partition("::")
            uris.append(Location.parse(path).uri + separator + key)
        return uris

    @cached_property
    def file_identity(self) -> str:
        """A hash that changes whenever a file is written, without any being read. Runs store it."""
        files = [(file.location.uri, file.size, file.stamp) for file in self.files]
        return fingerprint(files, [source.key for source in self.sources])

    @cached_property
    def identity(self) -> str:
        """A hash of the files and of how they are read, for cache keys."""
        return fingerprint(self.file_identity, [source.schema_digest for source in self.sources])

    @cached_property
    def file_spans(self) -> list[FileSpan]:
        """The files that hold several rows each, with where those lie in the pool."""
        addresses = {input_file.name: input_file.address for input_file in self.input_files}
        return [
            FileSpan(source.name, addresses[source.name], start, len(source))
            for start, source in zip(self.starts.tolist(), self.sources, strict=False)
            if source.name
        ]

    @cached_property
    def failures(self) -> dict[int, str]:
        """Why rows of a language model's saved answers have no answer, by pool index."""
        return {
            start + row: reason
            for start, source in zip(self.starts.tolist(), self.sources, strict=False)
            for row, reason in (source.failures or {}).items()
        }

    def file_of(self, row: int) -> File:
        source, row = self.locate(row)
        return source.data.files[row] if isinstance(source.data, RowFiles) else source.file

    def _check_ids(self) -> None:
        """Refuse repeated ids. To save memory, only the ids whose hashes repeat are compared as text."""
        hashes = self.all_tie_keys(0)
        hashes.sort()
        repeated_hashes = hashes[1:][hashes[1:] == hashes[:-1]][:_MOST_REPEATS]
        if not len(repeated_hashes):
            return
        first_rows: dict[str, int] = {}
        for start, ids in self.id_blocks():
            suspects = np.flatnonzero(np.isin(tie_keys(ids, 0), repeated_hashes))
            for index in suspects.tolist():
                row = start + index
                row_id = ids[index].as_py()
                if row_id in first_rows:
                    first_place = self.where(first_rows[row_id])
                    raise InputError(
                        f"{self.where(row)} has the repeated id {row_id!r}, as has {first_place}. "
                        "Give every row its own id, or choose another column, or none, with --id-column."
                    )
                first_rows[row_id] = row

    def keep_parsed(self, cache: Cache) -> None:
        """Store the columns of the text files in the cache of a locked folder, for later runs."""
        for source in self.sources:
            if source.held:
                source.held.keep_in(cache)

    def remember_content(self) -> None:
        """Hash the local files, so that `check_unchanged` can tell a chown or chmod from a new content."""
        known = {source.file: source.content_digest for source in self.sources}
        local_files = [file for file in self.files if not file.location.scheme]
        digests = {file: known.get(file) or file_digest(file.location) for file in local_files}
        self.has_same_content = lambda file: digests.get(file) == file_digest(file.location)

    def _list_remote_files(self) -> dict[Location, File]:
        """List the pool's folders again, if any is in an object store, and return their files as they are.

        One listing saves a request for each file, and gives time stamps as fine as those of the first one.
        """
        has_remote_folder = any(
            input_file.file.location.scheme and not input_file.is_named_directly
            for input_file in self.input_files
        )
        if not has_remote_folder:
            return {}
        listed = {}
        for path in self._paths:
            for input_file in discover([path], suffixes_of(self.content, self.choices)):
                if not input_file.is_named_directly:
                    listed[input_file.file.location] = input_file.file
        return listed

    def check_unchanged(self) -> None:
        """Raise if a file of the pool has changed since it was opened. Files may be added meanwhile."""
        listed = self._list_remote_files()
        for input_file in self.input_files:
            before = input_file.file
            is_listed = not input_file.is_named_directly and before.location in listed
            now = listed[before.location] if is_listed else before.location.file()
            if now == before:
                continue
            if before.was_only_touched(now) and self.has_same_content(before):
                continue
            raise RunError(
                f"{before} changed during the run, so nothing was published. Run the command again."
            )

    @property
    def schemas(self) -> list[tuple[str, int, FileSchema]]:
        """Each distinct schema, with a description of the files that have it and their number of rows."""
        groups: dict[FileSchema, list[Source]] = {}
        for source in self.sources:
            groups.setdefault(source.schema, []).append(source)

        def title(first: Source, *others: Source) -> str:
            if isinstance(first.data, RowFiles):
                return format_list(map(Location.parse, self._paths), 3)
            if others:
                return f"{first.file} and {console.pluralize(len(others), 'more file')}"
            return str(first.file)

        return [(title(*group), sum(map(len, group)), schema) for schema, group in groups.items()]

    def locate(self, row: int) -> tuple[Source, int]:
        """Return the source that holds a row, and the row's index in it."""
        source_index = int(np.searchsorted(self.starts, row, side="right")) - 1
        return self.sources[source_index], row - int(self.starts[source_index])

    def where(self, row: int) -> str:
        """Describe a row's place for an error message, such as "pool.csv: line 7"."""
        source, row = self.locate(row)
        return str(source.data.files[row]) if isinstance(source.data, RowFiles) else source.where(row)

    def id_blocks(self) -> Iterator[tuple[int, pa.Array]]:
        """Yield all ids in blocks, each with the pool index of its first row."""
        for start, source in zip(self.starts.tolist(), self.sources, strict=False):
            for first in range(0, len(source), ID_BLOCK):
                yield start + first, source.ids(first, min(first + ID_BLOCK, len(source)))

    def text(self, role: str, rows: np.ndarray) -> pa.Array:
        """Return the `id`, `attack` or `source` of ascending rows, with "" where a file lacks the column."""
        parts = []
        for first, source in self._sources_between(rows):
            source_rows = _rows_within(rows, first, source)
            if not len(source_rows):
                continue
            column = source.role_columns.get(role)
            if isinstance(column, TextArray):  # it is in memory, so single rows can be picked
                parts.append(pa.array([column.names[row] for row in source_rows], pa.string()))
                continue
            start, stop = int(source_rows[0]), int(source_rows[-1]) + 1
            values = source.ids(start, stop) if role == "id" else source.text(role, start, stop)
            if values is None:
                parts.append(pa.repeat("", len(source_rows)))
            else:
                parts.append(values if _is_range(source_rows) else values.take(source_rows - start))
        return pa.concat_arrays(parts) if parts else pa.array([], pa.string())

    @cached_property
    def has_id_column(self) -> bool:
        return self.has("id")

    @property
    def has_frame_index(self) -> bool:
        """Whether the rows were passed as a data frame or a series of pandas, whose index names them."""
        return self.sources[0].has_frame_index

    def ids(self, rows: np.ndarray) -> pa.Array:
        """Return the ids of the rows, which must ascend if any file has an id column."""
        if self.has_id_column:
            return self.text("id", rows)
        if len(self.sources) == 1:
            return positional_ids(self.sources[0].name, rows)
        source_indexes = np.searchsorted(self.starts, rows, side="right") - 1
        file_names = pa.array([source.name for source in self.sources]).take(source_indexes)
        return positional_ids(file_names, rows - self.starts[source_indexes])

    def all_tie_keys(self, seed: int) -> np.ndarray:
        """Return the `tie_keys` of all rows, in a new array."""
        keys = np.empty(len(self), np.uint64)
        for first, source in zip(self.starts.tolist(), self.sources, strict=False):
            for start in range(0, len(source), ID_BLOCK):
                stop = min(start + ID_BLOCK, len(source))
                keys[first + start : first + stop] = source.tie_keys(start, stop, seed)
        return keys

    def tie_keys(self, rows: np.ndarray, seed: int) -> np.ndarray:
        """Return a hash of each row's id and the seed, which orders rows of equal score."""
        if not _is_range(rows):
            return tie_keys(self.ids(rows), seed)
        if len(rows) == len(self):
            return self.all_tie_keys(seed)
        parts = []
        for first, source in self._sources_between(rows):
            start, stop = max(int(rows[0]) - first, 0), min(int(rows[-1]) + 1 - first, len(source))
            parts.append(source.tie_keys(start, stop, seed))
        return np.concatenate(parts)

    def attacks(self, rows: np.ndarray) -> pa.Array | None:
        return self.text("attack", rows) if self.has("attack") else None

    def source_ids(self, rows: np.ndarray) -> pa.Array:
        """Return the id of the row from which each adversarial row was made, and the own id of any other."""
        sources = self.text("source", rows)
        return pc.if_else(pc.equal(sources, ""), self.ids(rows), sources)

    def find(self, ids: pa.Array) -> np.ndarray:
        """Return the row that has exactly each id, or −1 where none has. An id may be asked for twice."""
        return self.id_search.find(ids)

    def id_of(self, row: int) -> str:
        return str(self.text("id", np.array([row]))[0].as_py())

    def _sources_between(self, rows: np.ndarray) -> Iterator[tuple[int, Source]]:
        """Yield the sources from that of the first row to that of the last, with their first pool index."""
        if not len(rows):
            return
        first, last = np.searchsorted(self.starts, [rows[0], rows[-1]], side="right") - 1
        for index in range(first, last + 1):
            yield int(self.starts[index]), self.sources[index]

    def has(self, role: str) -> bool:
        """Return whether any file has a column with this role, such as "id" or "labels"."""
        return role in self._roles

    @cached_property
    def _roles(self) -> set[str]:
        return {role for source in self.sources for role in source.role_columns}

    def chunks(self, max_rows: int, images: bool = True, multiple: int = 1) -> Iterator[tuple[int, Chunk]]:
        """Yield every row once, in chunks with their first pool index.

        Where a file is cut depends on that file alone, so its cached shards stay valid when others change.
        Without `images`, the files that are one row each are left out.
        """
        for first, source in zip(self.starts.tolist(), self.sources, strict=False):
            data = source.data
            if not isinstance(data, RowFiles):
                row_bytes = getattr(data, "row_bytes", 0) or math.prod(data.shape[1:]) * data.dtype.itemsize
                step = min(max_rows, whole_batches(CHUNK_BYTES // row_bytes, multiple))
                for start in range(0, len(source), step):
                    yield first + start, Chunk(source.file, data, start, min(start + step, len(source)))
            elif images:
                for group in file_groups(data.files, range(len(source)), max_rows):
                    yield first + group[0], files_chunk([data.files[row] for row in group])

    def selections(self, rows: np.ndarray, max_rows: int | None = None) -> Iterator[Selection]:
        """Yield what has to be read in order to get some ascending rows."""
        max_rows = max_rows or (_SELECTED_FRAME_ROWS if self.content == "frame" else _SELECTED_ROWS)
        # Of files that are one row each, only the wanted ones are read.
        for first, source in self._sources_between(rows):
            if isinstance(source.data, RowFiles):
                files = source.data.files
                for group in file_groups(files, _rows_within(rows, first, source).tolist(), max_rows):
                    chunk = files_chunk([files[row] for row in group])
                    yield Selection(first + np.array(group), chunk, np.arange(len(group)))
        # Of any other chunk, the range from its first to its last wanted row is read.
        for first, chunk in self.chunks(max_rows, images=False):
            low, high = np.searchsorted(rows, [first, first + len(chunk)])
            if high > low:
                wanted = rows[low:high]
                start = chunk.start + int(wanted[0]) - first
                stop = chunk.start + int(wanted[-1]) - first + 1
                yield Selection(wanted, Chunk(chunk.file, chunk.data, start, stop), wanted - wanted[0])
