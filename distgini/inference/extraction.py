"""What an actor does with a chunk of the inputs: hash it and, unless its shard exists, run the model."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import combinations

import numpy as np

from distgini.core.errors import InputError
from distgini.core.types import ACTIVATIONS, DROPOUT, FEATURES, ROW_DIGESTS, VIEWS, Arrays, concatenate
from distgini.data.chunks import CANNOT_OPEN, Chunk, RowFiles
from distgini.data.row_digests import digest_rows
from distgini.inference import reshape
from distgini.inference.batching import Batch, Batcher
from distgini.models import backends
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.loaded_files import LoadedFiles
from distgini.models.predictor import Predictor
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, cache_key, digest, fingerprint

_OPTIONAL_COLUMNS = (ACTIVATIONS, FEATURES, VIEWS, DROPOUT)
_device_free_since = 0.0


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


def file_digests(chunk: Chunk) -> list[int]:
    """Return the digest of each row of a chunk of files."""
    return list(digest_rows(chunk.data, chunk.read()).tolist())


def content_digest(chunk: Chunk, rows: np.ndarray, row_digests: np.ndarray) -> str:
    """Hash a chunk's rows with their type, their shape and the order of their columns."""
    return fingerprint(str(rows.dtype), rows.shape, getattr(chunk.data, "names", ()), digest(row_digests))


def _batcher(spec: ModelSpec, predictor: Predictor, threads: int = 0) -> Batcher:
    model = predictor.model
    return Batcher(
        shape=model.input_shape,
        size=predictor.batch_size,
        resize=spec.resize,
        preprocess=model.preprocess,
        tokenize=model.tokenize,
        threads=threads,
        raw_rows=spec.raw_rows,
    )


def _rows_for_model(spec: ModelSpec, chunk: Chunk, rows: np.ndarray) -> np.ndarray:
    if spec.raw_rows == "paths" and isinstance(chunk.data, RowFiles):
        return np.array([file.location.uri for file in chunk.data.files], object)
    return rows


@dataclass(frozen=True)
class _PreparedChunk:
    predictor: Predictor
    batcher: Batcher
    batches: Iterator[Batch]
    facts: ChunkFacts
    row_digests: np.ndarray
    start_time: float


@dataclass(frozen=True)
class Extraction:
    """Makes a chunk's shard. An actor calls `prepare` for the next chunk while the device runs this one."""

    spec: ModelSpec
    columns: frozenset[str]
    cache: Location
    decoders: int = 0  # threads; with none, rows are decoded between batches

    def _file(self, content: str, columns: frozenset[str]) -> ArrowFile:
        return ArrowFile(self.cache / f"{cache_key(self.spec.identity(columns), content)}.arrow")

    def candidates(self, content: str) -> Iterator[ArrowFile]:
        """Yield the shard that has exactly the wanted columns, and then those that have more."""
        others = [column for column in _OPTIONAL_COLUMNS if column not in self.columns]
        for count in range(len(others) + 1):
            for extra in combinations(others, count):
                yield self._file(content, self.columns.union(extra))

    def prepare(self, chunk: Chunk) -> FinishedShard | _PreparedChunk:
        """Read a chunk. Return its shard if that exists, and else start decoding its rows."""
        start_time = time.perf_counter()
        rows = chunk.read()
        row_digests = digest_rows(chunk.data, rows)
        content = content_digest(chunk, rows, row_digests)
        if shard := first_intact(list(self.candidates(content))):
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
        batcher = _batcher(self.spec, predictor, self.decoders)
        batches = batcher.batches(_rows_for_model(self.spec, chunk, rows))
        start_time = time.perf_counter() - reading_seconds  # loading the model is not waiting for input
        return _PreparedChunk(predictor, batcher, batches, facts, row_digests, start_time)

    def __call__(self, prepared: FinishedShard | _PreparedChunk) -> FinishedShard:
        """Run the model on a prepared chunk, and save its shard."""
        global _device_free_since
        if isinstance(prepared, FinishedShard):
            return prepared
        since = max(prepared.start_time, _device_free_since)
        busy_seconds = 0.0
        chunk_indexes = []
        results = []
        for batch_indexes, batch in prepared.batches:
            start_time = time.perf_counter()
            outputs = prepared.predictor.predict(batch, self.columns)
            results.append(outputs | {ROW_DIGESTS: prepared.row_digests[batch_indexes]})
            chunk_indexes.append(batch_indexes)
            busy_seconds += time.perf_counter() - start_time
        waited_seconds = time.perf_counter() - since - busy_seconds
        arrays = {}
        if results:
            order = np.argsort(np.concatenate(chunk_indexes))
            arrays = {name: values[order] for name, values in concatenate(results).items()}
        batcher = prepared.batcher
        facts = replace(prepared.facts, unreadable=sorted(batcher.unreadable.items()), notes=batcher.notes)
        file = self._file(facts.content, self.columns)
        file.save(arrays, asdict(facts), by_row=True)
        _device_free_since = time.perf_counter()
        return FinishedShard(
            file.name, facts, prepared.predictor.model.device(), busy_seconds, waited_seconds
        )


def first_intact(files: Sequence[ArrowFile]) -> FinishedShard | None:
    """Return the first of these shards that exists and passes its checksum."""
    for file in files:
        if metadata := file.metadata():
            return FinishedShard(file.name, ChunkFacts(**metadata))
    return None


def load_model(spec: ModelSpec) -> None:
    backends.predictor(spec)


def describe(example: Chunk, spec: ModelSpec) -> tuple[ModelInfo, Arrays, LoadedFiles]:
    """Return the model's info, its head, and the user's other files that loading it has read."""
    loaded = backends.loaded_model(spec)
    batch = None
    if spec.file.is_called:
        rows = _rows_for_model(spec, example, example.read())
        if (first := next(_batcher(spec, loaded.predictor).batches(rows), None)) is None:
            raise InputError(f"{example}: none of these first rows can be read.")
        batch = first[1]
    return *loaded.predictor.model.describe(batch), loaded.files
