"""Rows from many files as one sequence, and the chunks of it that workers read for themselves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.ties import tie_keys
from distgini.core import limits
from distgini.core.errors import InputError, RunError, dimensions, one_line, reading
from distgini.data.arrays import ENCODED, Array
from distgini.data.discover import InputFile, discover
from distgini.data.source import Source, open_source
from distgini.storage.location import File, Location
from distgini.storage.shards import fingerprint

CHUNK_BYTES = 1 << 26
_ID_BLOCK = 1 << 17
_NAMES_BLOCK = 1 << 10


@dataclass(frozen=True)
class ImageFiles:
    """Image files as an array of their bytes. One that cannot be opened reads as the reason why."""

    files: tuple[File, ...]
    dtype: np.dtype = ENCODED

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.files),)

    def read(self, start: int, stop: int) -> np.ndarray:
        def content(file: File) -> bytes | str:
            try:
                return file.location.read(min(file.size, limits.ROW_BYTES))
            except (PermissionError, FileNotFoundError) as error:
                return one_line(error)

        return np.array([content(file) for file in self.files[start:stop]], object)


@dataclass(frozen=True)
class _Names:
    names: tuple[str, ...]
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.names[start:stop], object)


@dataclass(frozen=True)
class Chunk:
    """A range of one array's rows: all that a worker needs in order to read them."""

    file: File
    data: Array
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __str__(self) -> str:
        if isinstance(self.data, ImageFiles):
            return f"{len(self):,} images from {self.file}"
        return f"{self.file}, rows {self.start:,} to {self.stop - 1:,}"

    def read(self) -> np.ndarray:
        with reading(self.file, "data"):
            return self.data.read(self.start, self.stop)


def image_chunk(files: Sequence[File]) -> Chunk:
    return Chunk(files[0], ImageFiles(tuple(files)), 0, len(files))


def _sources(found: Sequence[InputFile], role: str, trust: bool) -> Iterator[Source]:
    for are_images, group in groupby(found, lambda one: one.is_image):
        files = list(group)
        if are_images:
            ids = _Names(tuple(one.name for one in files))
            yield Source(files[0].file, "", "", ImageFiles(tuple(one.file for one in files)), {"id": ids})
        else:
            yield from (open_source(one.file, one.name, one.key, role, trust) for one in files)


class Dataset:
    """The rows of some files, in order. A row's number is its place here."""

    def __init__(self, paths: Sequence[str], trust: bool = False, outputs: bool = False) -> None:
        self._paths, self._outputs = paths, outputs
        found = self._discover()
        self.files = [one.file for one in found]
        self.sources = [
            source for source in _sources(found, "outputs" if outputs else "data", trust) if len(source)
        ]
        if not self.sources:
            raise InputError(f"{', '.join(paths)}: is empty; there are no rows to rank.")
        self.starts = np.cumsum([0, *map(len, self.sources)])
        if outputs:
            self._check_outputs()
        if any("id" in source.sides for source in self.sources):
            self._check_ids()

    def __len__(self) -> int:
        return int(self.starts[-1])

    def _discover(self) -> list[InputFile]:
        return discover(self._paths, tables=self._outputs, images=not self._outputs)

    def _check_outputs(self) -> None:
        first = self.sources[0]
        for source in self.sources:
            shape = source.data.shape
            if len(shape) > 2 or source.data.dtype == ENCODED:
                raise InputError(
                    f"{source.file}: is {dimensions(shape)}, but outputs are rows × classes. "
                    "If these are a model's inputs, pass them as --inputs with --model."
                )
            if (
                math.prod(shape[1:]) != math.prod(first.data.shape[1:])
                or source.class_names != first.class_names
            ):
                raise InputError(
                    f"{source.file} ({dimensions(shape)}) and {first.file} ({dimensions(first.data.shape)}) "
                    "do not have the same classes in the same order."
                )

    @property
    def uris(self) -> list[str]:
        """The paths as given, in a form that holds from any working directory."""
        return [
            Location.parse(path).uri + mark + key
            for path, mark, key in (p.partition("::") for p in self._paths)
        ]

    @cached_property
    def identity(self) -> str:
        """Changes whenever a file is written, without any being read."""
        files = [(file.location.uri, file.size, file.stamp) for file in self.files]
        return fingerprint(files, [source.key for source in self.sources])

    def sorted_keys(self) -> np.ndarray:
        """The hash of every id: 8 bytes a row."""
        keys = np.empty(len(self), np.uint64)
        for start, ids in self.id_blocks():
            keys[start : start + len(ids)] = tie_keys(ids, 0)
        keys.sort()
        return keys

    def _check_ids(self) -> None:
        """Compare hashes, and look at the ids themselves only on a match."""
        keys = self.sorted_keys()
        suspects = keys[1:][keys[1:] == keys[:-1]][:_NAMES_BLOCK]
        seen: dict[str, int] = {}
        for start, ids in self.id_blocks() if len(suspects) else ():
            for row in np.flatnonzero(np.isin(tie_keys(ids, 0), suspects)).tolist():
                if (first := seen.setdefault(name := ids[row].as_py(), start + row)) != start + row:
                    raise InputError(
                        f"{self.where(start + row)} has the repeated id {name!r}, as has "
                        f"{self.where(first)}. "
                        "Give every row its own id."
                    )

    def check_unchanged(self) -> None:
        """Files may be added while a run goes on, but those that it reads must stay as they were."""
        listed: dict[object, File] = {}
        if len(self.files) > 1 and self.files[0].location.scheme:  # one listing, not a request per file
            listed = {one.file.location: one.file for one in self._discover()}
        for file in self.files:
            if (listed.get(file.location) or file.location.file()) != file:
                raise RunError(
                    f"{file} changed during the run, so nothing was published. Run the command again."
                )

    def locate(self, row: int) -> tuple[Source, int]:
        number = int(np.searchsorted(self.starts, row, side="right")) - 1
        return self.sources[number], row - int(self.starts[number])

    def where(self, row: int) -> str:
        source, row = self.locate(row)
        return str(source.data.files[row]) if isinstance(source.data, ImageFiles) else source.where(row)

    def id_blocks(self) -> Iterator[tuple[int, pa.Array]]:
        """All ids, a block at a time, each with its first row's number."""
        for start, source in zip(self.starts.tolist(), self.sources, strict=False):
            for first in range(0, len(source), _ID_BLOCK):
                yield start + first, source.ids(first, min(first + _ID_BLOCK, len(source)))

    def text(self, role: str, rows: np.ndarray) -> pa.Array:
        """The `id`, `attack` or `source` of some rows, which rise. Empty where a file has no such column."""
        parts = []
        for first, source in self._spanned(rows):
            own = rows[(rows >= first) & (rows < first + len(source))] - first
            if isinstance(names := source.sides.get(role), _Names):
                parts.append(pa.array([names.names[row] for row in own], pa.string()))
            elif len(own):
                start, stop = int(own[0]), int(own[-1]) + 1
                values = source.ids(start, stop) if role == "id" else source.text(role, start, stop)
                parts.append(pa.repeat("", len(own)) if values is None else values.take(own - start))
        return pa.concat_arrays(parts) if parts else pa.array([], pa.string())

    def ids(self, rows: np.ndarray) -> pa.Array:
        return self.text("id", rows)

    def tie_keys(self, rows: np.ndarray, seed: int) -> np.ndarray:
        return tie_keys(self.ids(rows), seed)

    def attacks(self, rows: np.ndarray) -> pa.Array | None:
        return self.text("attack", rows) if self.has("attack") else None

    def source_ids(self, rows: np.ndarray) -> pa.Array:
        """The id of the row from which each was made, or else its own."""
        sources = self.text("source", rows)
        return pc.if_else(pc.equal(sources, ""), self.ids(rows), sources)

    def find(self, ids: pa.Array) -> np.ndarray:
        """The row that has each id; −1 where none has."""
        rows = np.full(len(ids), -1)
        for start, block in self.id_blocks():
            places = pc.index_in(block, value_set=ids).fill_null(-1).to_numpy()
            rows[places[places >= 0]] = start + np.flatnonzero(places >= 0)
        return rows

    def id_of(self, row: int) -> str:
        return str(self.text("id", np.array([row]))[0].as_py())

    def _spanned(self, rows: np.ndarray) -> Iterator[tuple[int, Source]]:
        if len(rows):
            first, last = np.searchsorted(self.starts, [rows[0], rows[-1]], side="right") - 1
            yield from ((int(self.starts[number]), self.sources[number]) for number in range(first, last + 1))

    def has(self, role: str) -> bool:
        return any(role in source.sides for source in self.sources)

    def chunks(self, most_rows: int, images: bool = True) -> Iterator[tuple[int, Chunk]]:
        """Every row once, each chunk with its first row's number. Cuts depend on their own file alone."""
        for first, source in zip(self.starts.tolist(), self.sources, strict=False):
            data = source.data
            if isinstance(data, ImageFiles):
                for group in image_groups(data.files, range(len(source)), most_rows) if images else ():
                    yield first + group[0], image_chunk([data.files[row] for row in group])
                continue
            row_bytes = getattr(data, "row_bytes", 0) or math.prod(data.shape[1:]) * data.dtype.itemsize
            step = max(1, min(most_rows, CHUNK_BYTES // row_bytes))
            for start in range(0, len(source), step):
                yield first + start, Chunk(source.file, data, start, min(start + step, len(source)))

    def selections(
        self, rows: np.ndarray, most_rows: int = 4096
    ) -> Iterator[tuple[np.ndarray, Chunk, np.ndarray]]:
        """How to read just some rows, which rise: their numbers, a chunk, and their places in that chunk."""
        for first, source in self._spanned(rows):
            if isinstance(source.data, ImageFiles):
                own = (rows[(rows >= first) & (rows < first + len(source))] - first).tolist()
                for group in image_groups(source.data.files, own, most_rows):
                    yield (
                        first + np.array(group),
                        image_chunk([source.data.files[row] for row in group]),
                        np.arange(len(group)),
                    )
        for first, chunk in self.chunks(most_rows, images=False):
            low, high = np.searchsorted(rows, [first, first + len(chunk)])
            if high > low:
                own_rows = rows[low:high]
                start = chunk.start + int(own_rows[0]) - first
                stop = start + int(own_rows[-1] - own_rows[0]) + 1
                yield own_rows, Chunk(chunk.file, chunk.data, start, stop), own_rows - own_rows[0]


def image_groups(
    files: Sequence[File] | Mapping[int, File], rows: Sequence[int], most_rows: int
) -> Iterator[list[int]]:
    """`rows` in groups for one worker each. Decoding is slow, so they are shorter than chunks."""
    group: list[int] = []
    size = 0
    for row in rows:
        if group and (len(group) >= min(most_rows, 1024) or size + files[row].size > CHUNK_BYTES):
            yield group
            group, size = [], 0
        group.append(row)
        size += files[row].size
    if group:
        yield group
