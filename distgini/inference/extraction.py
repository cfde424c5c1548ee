"""What an actor does with a chunk of the inputs: hash it and, unless its shard exists, run the model.

A *chunk* is the rows that a worker reads at a time, and its *shard* is the cached file of the model's results
for them. A shard is named after the model and the chunk's *digest*, a hash of its content, so it is found
again wherever those rows come from. Its *columns* are the arrays that it holds beside the outputs.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from importlib import import_module
from itertools import combinations
from typing import Any

import numpy as np

from distgini.core.errors import InputError
from distgini.core.threads import run_ahead
from distgini.core.types import ACTIVATIONS, DROPOUT, FEATURES, ROW_DIGESTS, VIEWS, Arrays, concatenate
from distgini.data.chunks import CANNOT_OPEN, Chunk, RowFiles
from distgini.data.entities.words import SplitText
from distgini.data.row_digests import digest_rows
from distgini.inference import reshape
from distgini.inference.batching import Batcher
from distgini.inference.region_batching import RegionBatcher, located_rows
from distgini.models import backends
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.loaded_files import LoadedFiles
from distgini.models.predictor import Predictor, StagedBatch
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, cache_key, digest, fingerprint

_OPTIONAL_COLUMNS = (ACTIVATIONS, FEATURES, VIEWS, DROPOUT)
_STAGED_AHEAD = 2  # batches that are on the device before their turn
_device_free_since = 0.0  # when this process last finished a chunk


@dataclass(frozen=True)
class ChunkFacts:
    """What was noted about a shard's input. It is stored as the shard's metadata."""

    content: str  # the digest of the whole chunk
    max_value: float | None  # the largest input value, unless the input is uint8
    encoded_row_digests: list[int]  # of each row, if the rows are image files' bytes or texts
    unreadable: list[tuple[int, str]] = field(default_factory=list)  # chunk indexes, with the reason
    notes: dict[str, list[int]] = field(default_factory=dict)  # chunk indexes to warn of, by the reason

    def unopened_indexes(self) -> set[int]:
        """Return the rows whose files could not be opened. Unlike damaged content, that may pass."""
        return {index for index, reason in self.unreadable if reason.startswith(CANNOT_OPEN)}


@dataclass(frozen=True)
class FinishedShard:
    """A shard that is on disk. It has no row for an unreadable input."""

    name: str
    facts: ChunkFacts
    device: str | None = None  # set, like the two times, if the model was run just now
    busy_seconds: float = 0
    waited_seconds: float = 0

    @property
    def was_inferred(self) -> bool:
        return self.device is not None


class Abandoned:
    """In place of a shard: the model's converted copy has become ready, and will run this chunk sooner."""

    was_inferred = False


def file_digests(chunk: Chunk) -> list[int]:
    """Return the digest of each row of a chunk of files."""
    return list(digest_rows(chunk.data, chunk.read()).tolist())


def content_digest(chunk: Chunk, rows: np.ndarray, row_digests: np.ndarray) -> str:
    """Hash a chunk's rows with their type, their shape and the order of their columns."""
    parts = [str(rows.dtype), rows.shape, getattr(chunk.data, "names", ()), digest(row_digests)]
    if hasattr(rows, "exact_bytes"):  # a model sees more of a table or a sparse matrix than the digests do
        parts.append(digest(*rows.exact_bytes()))
    if rows.dtype == object and any(isinstance(row, SplitText) for row in rows):  # and of texts with words
        offsets = [row.offsets.tolist() if isinstance(row, SplitText) else None for row in rows]
        parts.append(fingerprint(offsets))
    return fingerprint(*parts)


def batcher_for(spec: ModelSpec, predictor: Predictor, threads: int = 0) -> Batcher:
    model = predictor.model
    return (RegionBatcher if spec.file.has_regions else Batcher)(
        shape=model.input_shape,
        size=predictor.batch_size,
        resize=spec.resize,
        preprocess=model.preprocess,
        tokenize=model.tokenize,
        threads=threads,
        raw_rows=spec.raw_rows,
    )


def rows_for_model(spec: ModelSpec, chunk: Chunk, rows: np.ndarray) -> np.ndarray:
    if spec.file.has_regions:
        return located_rows(spec, chunk, rows)
    if spec.raw_rows == "paths" and isinstance(chunk.data, RowFiles):
        return np.array([file.location.uri for file in chunk.data.files], object)
    return rows


@dataclass(frozen=True)
class _PreparedChunk:
    predictor: Predictor
    batcher: Batcher
    batches: Iterator[tuple[np.ndarray, StagedBatch]]  # each with its indexes in the chunk
    facts: ChunkFacts
    row_digests: np.ndarray
    start_time: float


@dataclass(frozen=True)
class _ComputedChunk:
    prepared: _PreparedChunk
    chunk_indexes: list[np.ndarray]
    results: list[Arrays]  # of each batch
    busy_seconds: float
    waited_seconds: float


def name_hashes(names: Iterable[str]) -> np.ndarray:
    """Return the sorted hashes of files' names, which are cheaper to send to each call than the names."""
    return np.sort(np.fromiter((int(digest(name.encode())[:16], 16) for name in names), np.uint64))


@dataclass(frozen=True)
class Extraction:
    """Makes a chunk's shard in three steps: `prepare` reads, the call runs the model, and `finish` saves.

    While the device runs one chunk, an actor may prepare the next and finish the last.
    """

    spec: ModelSpec
    columns: frozenset[str]
    cache: Location
    decoders: int = 0  # threads; with none, rows are decoded between batches
    listed: np.ndarray | None = None  # the `name_hashes` of the cache's files, where asking for each is slow
    reuses_native_shards: bool = False  # for a converted model
    until: Location | None = None  # the file of a conversion that is under way, whose arrival ends the work

    def _is_over(self) -> bool:
        return self.until is not None and self.until.file() is not None

    def _may_exist(self, file: ArrowFile) -> bool:
        if self.listed is None:
            return True
        [wanted] = name_hashes([file.location.name])
        position = np.searchsorted(self.listed, wanted)
        return bool(position < len(self.listed) and self.listed[position] == wanted)

    def _file(self, spec: ModelSpec, content: str, columns: frozenset[str]) -> ArrowFile:
        return ArrowFile(self.cache / f"{cache_key(spec.identity(columns), content)}.arrow")

    @cached_property
    def _specs(self) -> list[ModelSpec]:
        """The ways of running the model whose shards may be used."""
        return [self.spec, self.spec.native] if self.reuses_native_shards else [self.spec]

    def candidates(self, content: str) -> Iterator[ArrowFile]:
        """Yield the shard that has exactly the wanted columns, and then those that have more."""
        others = [column for column in _OPTIONAL_COLUMNS if column not in self.columns]
        for count in range(len(others) + 1):
            for extra in combinations(others, count):
                for spec in self._specs:
                    yield self._file(spec, content, self.columns.union(extra))

    def prepare(self, chunk: Chunk) -> FinishedShard | Abandoned | _PreparedChunk:
        """Read a chunk. Return its shard if that exists, and else start decoding its rows."""
        if self._is_over():
            return Abandoned()
        start_time = time.perf_counter()
        rows = chunk.read()
        row_digests = digest_rows(chunk.data, rows)
        content = content_digest(chunk, rows, row_digests)
        if shard := first_intact(list(filter(self._may_exist, self.candidates(content)))):
            return shard
        if not self.spec.file.takes_missing_values:
            reshape.check_finite(chunk, rows)
        reading_seconds = time.perf_counter() - start_time
        predictor = backends.predictor(self.spec)
        is_unscaled = (
            rows.dtype.kind in "bifu" and rows.dtype != np.uint8 and not self.spec.file.takes_missing_values
        )
        facts = ChunkFacts(
            content=content,
            max_value=float(rows.max()) if is_unscaled else None,
            encoded_row_digests=row_digests.tolist() if rows.dtype == object else [],
        )
        batcher = batcher_for(self.spec, predictor, self.decoders)
        decoded = batcher.batches(rows_for_model(self.spec, chunk, rows))
        batches: Iterator[Any] = ((indexes, predictor.stage(batch)) for indexes, batch in decoded)
        if self.decoders:
            batches = run_ahead(batches, _STAGED_AHEAD)
        start_time = time.perf_counter() - reading_seconds  # loading the model is not waiting for input
        return _PreparedChunk(predictor, batcher, batches, facts, row_digests, start_time)

    def __call__(
        self, prepared: FinishedShard | Abandoned | _PreparedChunk
    ) -> FinishedShard | Abandoned | _ComputedChunk:
        """Run the model on a prepared chunk. Only this holds the device."""
        global _device_free_since
        if not isinstance(prepared, _PreparedChunk):
            return prepared
        # Waiting for input counts only from when the device had nothing else to do.
        since = max(prepared.start_time, _device_free_since)
        busy_seconds, n_rows_done, chunk_indexes, results = 0.0, 0, [], []
        for batch_indexes, batch in prepared.batches:
            is_mostly_done = n_rows_done > len(prepared.row_digests) / 2
            if not is_mostly_done and self._is_over():
                return Abandoned()
            start_time = time.perf_counter()
            results.append(prepared.predictor.predict(batch, self.columns))
            chunk_indexes.append(batch_indexes)
            n_rows_done += len(batch_indexes)
            busy_seconds += time.perf_counter() - start_time
        waited_seconds = time.perf_counter() - since - busy_seconds
        _device_free_since = time.perf_counter()
        return _ComputedChunk(prepared, chunk_indexes, results, busy_seconds, waited_seconds)

    def finish(self, computed: FinishedShard | Abandoned | _ComputedChunk) -> FinishedShard | Abandoned:
        """Save the shard."""
        if not isinstance(computed, _ComputedChunk):
            return computed
        prepared, arrays = computed.prepared, {}
        if computed.results:
            chunk_indexes = np.concatenate(computed.chunk_indexes)
            arrays = concatenate(computed.results) | {ROW_DIGESTS: prepared.row_digests[chunk_indexes]}
            order = np.argsort(chunk_indexes)  # texts were batched by their length
            arrays = {name: values[order] for name, values in arrays.items()}
        batcher = prepared.batcher
        facts = replace(prepared.facts, unreadable=sorted(batcher.unreadable.items()), notes=batcher.notes)
        file = self._file(self.spec, facts.content, self.columns)
        file.save(arrays, asdict(facts), by_row=True)
        device = prepared.predictor.model.device()
        return FinishedShard(file.name, facts, device, computed.busy_seconds, computed.waited_seconds)


def first_intact(files: Sequence[ArrowFile]) -> FinishedShard | None:
    """Return the first of these shards that exists and passes its checksum."""
    for file in files:
        if metadata := file.metadata():
            return FinishedShard(file.name, ChunkFacts(**metadata))
    return None


def import_engine(_: None) -> None:
    """Import ONNX Runtime ahead of its use. The argument is the item that every call to an actor has."""
    import_module("distgini.models.onnx.converted")


def load_model(spec: ModelSpec) -> None:
    backends.predictor(spec)


def describe(example: Chunk, spec: ModelSpec) -> tuple[ModelInfo, Arrays, LoadedFiles]:
    """Return the model's info, its last layer's weights, and the user's other files that it read."""
    loaded = backends.loaded_model(spec)
    batch = None
    if spec.file.is_called and not spec.file.has_regions:  # a function may not accept made-up rows
        rows = rows_for_model(spec, example, example.read())
        first = next(batcher_for(spec, loaded.predictor).batches(rows), None)
        if first is None:
            raise InputError(f"{example}: none of these first rows can be read.")
        _, batch = first
    info, head = loaded.predictor.model.describe(batch)
    return info, head, loaded.files
