"""Rows from many files as one sequence, and the chunks of it that workers read for themselves."""

import math
import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.ties import tie_keys
from distgini.core import console
from distgini.core.errors import InputError, RunError, dimensions, listing
from distgini.data import names
from distgini.data.arrays import ENCODED, Array, as_text, whole
from distgini.data.chunks import CHUNK_BYTES, Chunk, RowFiles, file_groups, files_chunk
from distgini.data.discover import IMAGE_SUFFIXES, METADATA, TABLES, InputFile, discover
from distgini.data.formats import ARRAY_SUFFIXES, RECORD_SUFFIXES, TABLE_SUFFIXES, open_arrays
from distgini.data.reading import NONE, Choices, Content, Reading
from distgini.data.source import Source, open_source
from distgini.storage.location import File, Location
from distgini.storage.shards import fingerprint

_ID_BLOCK = 1 << 17
_NAMES_BLOCK = 1 << 10
_TEXTS = (*TABLE_SUFFIXES, *RECORD_SUFFIXES, ".parquet", ".arrow")
SUFFIXES = {
    "outputs": TABLES,
    "features": TABLES,
    "inputs": ARRAY_SUFFIXES + IMAGE_SUFFIXES,
    "text": _TEXTS,
    "records": TABLES,
}


@dataclass(frozen=True)
class _Names:
    names: tuple[str, ...]
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.names[start:stop], object)


def _metadata(found: Sequence[InputFile]) -> tuple[str, _Names] | None:
    """The labels that a Hugging Face folder's metadata gives its images, and that file's name."""
    folders = {one.file.location.parent: one.name.count("/") for one in found if not one.named}
    for folder, depth in list(folders.items()):
        for _ in range(depth):
            folders[folder := folder.parent] = 0
    labels, first = dict[str, str](), None
    for folder in folders:
        for file in filter(None, ((folder / name).file() for name in METADATA)):
            arrays = open_arrays(file, False)
            titles = sorted((name for name in arrays if names.role(name) == "labels"), key=names.precedence)
            if "file_name" not in arrays or not titles:
                console.warn(f"{file} lacks a `file_name` or a `label` column, so it gives no labels.")
                continue
            paths, values = (
                as_text(whole(arrays[name], file)).to_pylist() for name in ("file_name", titles[0])
            )
            labels |= {
                posixpath.normpath((folder / path.replace("\\", "/")).path): value
                for path, value in zip(paths, values, strict=True)
            }
            first = first or file.location.name
    if first is None:
        return None
    if strays := labels.keys() - {one.file.location.path for one in found}:
        console.warn(f"{first} labels {len(strays):,} files that are not in the pool, such as {min(strays)}.")
    return first, _Names(tuple(labels.get(one.file.location.path, "") for one in found))


def _sources(found: Sequence[InputFile], content: Content, trust: bool, choices: Choices) -> Iterator[Source]:
    def is_row(one: InputFile) -> bool:
        return one.file.location.suffix == ".txt" and not one.named if content == "text" else one.is_image

    for are_rows, group in groupby(found, is_row):
        files = list(group)
        if not are_rows:
            yield from (open_source(one, content, trust, choices) for one in files)
            continue
        sides: dict[str, Array] = {"id": _Names(tuple(one.name for one in files))}
        label = None
        if choices.label != NONE and (metadata := _metadata(files)):
            label, sides["labels"] = metadata
        data = RowFiles(tuple(one.file for one in files))
        yield Source(files[0].file, "", "", data, Reading(content, (), label=label), sides)


class Dataset:
    """The rows of some files, in order. A row's number is its place here."""

    def __init__(
        self,
        paths: Sequence[str],
        trust: bool = False,
        content: Content = "inputs",
        choices: Choices = Choices(),  # noqa: B008
        earlier: Mapping[str, str] | None = None,
    ) -> None:
        """`earlier` gives the name that each file had in the last run."""
        self._paths, self.content, self.choices = paths, content, choices
        self.found = discover(paths, SUFFIXES[content], earlier=earlier)
        self.holds_what_was_read: Callable[[File], bool] = lambda file: False  # inference can tell
        self.files = [one.file for one in self.found]
        self.sources = [source for source in _sources(self.found, content, trust, choices) if len(source)]
        if not self.sources:
            raise InputError(f"{', '.join(paths)}: is empty; it has no rows to rank.")
        self.starts = np.cumsum([0, *map(len, self.sources)])
        if content in ("outputs", "features"):
            self._check_outputs()
        if any("id" in source.sides for source in self.sources):
            self._check_ids()

    def __len__(self) -> int:
        return int(self.starts[-1])

    def _check_outputs(self) -> None:
        first = self.sources[0]
        for source in self.sources:
            shape = source.data.shape
            if len(shape) > 2 or source.data.dtype == ENCODED:
                raise InputError(
                    f"{source.file}: is {dimensions(shape)}, but {self.content} are rows × columns. "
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
                        f"{self.where(first)}. Give every row its own id, or choose another column, or "
                        "none, with --id-column."
                    )

    def check_unchanged(self) -> None:
        """Files may be added while a run goes on, but those that it reads must stay as they were."""
        now: dict[Location, File | None] = {}
        for path in (
            self._paths if any(one.file.location.scheme and not one.named for one in self.found) else ()
        ):
            # As they were found: one listing spares a request for each, and may give finer time stamps.
            now |= {
                one.file.location: one.file
                for one in discover([path], SUFFIXES[self.content])
                if not one.named
            }
        for one in self.found:
            listed = None if one.named else now.get(one.file.location)
            current = listed or one.file.location.file()
            if current != one.file and not (
                one.file.was_only_touched(current) and self.holds_what_was_read(one.file)
            ):
                raise RunError(
                    f"{one.file} changed during the run, so nothing was published. Run the command again."
                )

    @property
    def readings(self) -> list[tuple[str, int, Reading]]:
        """Each distinct reading, with the files that have it, in words, and their rows."""
        groups: dict[Reading, list[Source]] = {}
        for source in self.sources:
            groups.setdefault(source.reading, []).append(source)

        def title(first: Source, *others: Source) -> str:
            if isinstance(first.data, RowFiles):
                return listing(map(Location.parse, self._paths), 3)
            return (
                f"{first.file} and {console.counted(len(others), 'more file')}" if others else str(first.file)
            )

        return [(title(*group), sum(map(len, group)), found) for found, group in groups.items()]

    def locate(self, row: int) -> tuple[Source, int]:
        number = int(np.searchsorted(self.starts, row, side="right")) - 1
        return self.sources[number], row - int(self.starts[number])

    def where(self, row: int) -> str:
        source, row = self.locate(row)
        return str(source.data.files[row]) if isinstance(source.data, RowFiles) else source.where(row)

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

    @cached_property
    def has_own_ids(self) -> bool:
        return self.has("id")

    def ids(self, rows: np.ndarray) -> pa.Array:
        """The rows must rise, unless no file has ids of its own."""
        if self.has_own_ids:
            return self.text("id", rows)
        if len(self.sources) == 1:
            return pc.binary_join_element_wise(self.sources[0].name, pa.array(rows).cast(pa.string()), "#")
        numbers = np.searchsorted(self.starts, rows, side="right") - 1
        files = pa.array([source.name for source in self.sources]).take(numbers)
        return pc.binary_join_element_wise(
            files, pa.array(rows - self.starts[numbers]).cast(pa.string()), "#"
        )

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
            if isinstance(data, RowFiles):
                for group in file_groups(data.files, range(len(source)), most_rows) if images else ():
                    yield first + group[0], files_chunk([data.files[row] for row in group])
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
            if isinstance(source.data, RowFiles):
                own = (rows[(rows >= first) & (rows < first + len(source))] - first).tolist()
                for group in file_groups(source.data.files, own, most_rows):
                    yield (
                        first + np.array(group),
                        files_chunk([source.data.files[row] for row in group]),
                        np.arange(len(group)),
                    )
        for first, chunk in self.chunks(most_rows, images=False):
            low, high = np.searchsorted(rows, [first, first + len(chunk)])
            if high > low:
                own_rows = rows[low:high]
                start = chunk.start + int(own_rows[0]) - first
                stop = start + int(own_rows[-1] - own_rows[0]) + 1
                yield own_rows, Chunk(chunk.file, chunk.data, start, stop), own_rows - own_rows[0]
