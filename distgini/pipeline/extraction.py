"""What an actor does with a chunk of the inputs: hash it and, unless its shard exists, run the model."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from distgini.core.types import ACTIVATIONS, DROPOUT, FEATURES, VIEWS, Arrays, joined
from distgini.data import reshape
from distgini.data.batching import Batch, Batcher
from distgini.data.chunks import CANNOT_OPEN, Chunk
from distgini.models import backends
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.predictor import Predictor
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, digest, fingerprint

_COLUMNS = (ACTIVATIONS, FEATURES, VIEWS, DROPOUT)
_device_free_since = 0.0


@dataclass(frozen=True)
class Record:
    """A whole shard, and what was noted about its input."""

    name: str
    content: str  # the digest of its input
    unreadable: dict[int, str]  # by place in the input; the shard has no row for these
    highest: float | None  # the largest input value, unless the input is uint8
    members: list[str]  # for encoded rows, the digest of each
    notes: dict[str, list[int]]  # places that the user should hear of, by the reason
    device: str | None = None  # set, like the two times, if the model was run just now
    busy: float = 0
    waited: float = 0

    @property
    def inferred(self) -> bool:
        return self.device is not None

    def may_mend(self, place: int) -> bool:
        """Its file could not be opened, which unlike a fault in its content can pass."""
        return self.unreadable.get(place, "").startswith((CANNOT_OPEN, "[Errno"))


def _row_digest(row: object) -> str:
    from distgini.data import images

    if not isinstance(row, bytes):
        return digest(repr(row).encode())  # the reason why it could not be opened
    # Such images were once decoded differently, and the shards of that time must not be found.
    return digest(row, b"as in a viewer") if images.needs_conversion(row) else digest(row)


def row_digests(rows: np.ndarray) -> list[str]:
    return [_row_digest(row) for row in rows]


def image_digests(chunk: Chunk) -> list[str]:
    return row_digests(chunk.read())


def content_digest(rows: np.ndarray) -> str:
    if rows.dtype == object:
        return fingerprint(row_digests(rows))
    return digest(f"{rows.dtype} {rows.shape}".encode(), np.ascontiguousarray(rows).view(np.uint8))


@dataclass(frozen=True)
class _Prepared:
    predictor: Predictor
    batcher: Batcher
    batches: Iterator[Batch]
    metadata: tuple[str, float | None, list[str]]
    began: float


@dataclass(frozen=True)
class Extraction:
    """An actor calls `prepare` for the next chunk while the device is busy with this one."""

    spec: ModelSpec
    columns: frozenset[str]
    cache: Location
    decoders: int = 0  # threads; with none, rows are decoded between batches

    def _file(self, content: str, columns: frozenset[str]) -> ArrowFile:
        return ArrowFile(self.cache / f"{fingerprint(self.spec.identity(columns), content)}.arrow")

    def candidates(self, content: str) -> list[ArrowFile]:
        """The shard that is asked for, then those that hold more."""
        others = [column for column in _COLUMNS if column not in self.columns]
        extras = (extra for count in range(len(others) + 1) for extra in combinations(others, count))
        return [self._file(content, self.columns.union(extra)) for extra in extras]

    def prepare(self, chunk: Chunk) -> Record | _Prepared:
        began, rows = time.perf_counter(), chunk.read()
        members = row_digests(rows) if rows.dtype == object else []
        content = fingerprint(members) if members else content_digest(rows)
        if found := first_intact(self.candidates(content)):
            return found
        reshape.check_finite(chunk, rows)
        reading_took = time.perf_counter() - began
        predictor = backends.predictor(self.spec)
        model = predictor.model
        highest = (
            float(rows.max())
            if rows.dtype.kind in "bif" or rows.dtype in (np.uint16, np.uint32, np.uint64)
            else None
        )
        batcher = Batcher(
            model.input_shape,
            predictor.batch_size,
            self.spec.resize,
            model.preprocess,
            model.tokenize,
            self.decoders,
        )
        began = time.perf_counter() - reading_took  # loading the model is no waiting for input
        return _Prepared(predictor, batcher, batcher.batches(rows), (content, highest, members), began)

    def __call__(self, prepared: Record | _Prepared) -> Record:
        global _device_free_since
        if isinstance(prepared, Record):
            return prepared
        since = max(prepared.began, _device_free_since)
        busy = 0.0
        places = []
        parts = []
        for own, batch in prepared.batches:
            began = time.perf_counter()
            parts.append(prepared.predictor.predict(batch, self.columns))
            places.append(own)
            busy += time.perf_counter() - began
        waited = time.perf_counter() - since - busy
        order = np.argsort(np.concatenate(places)) if parts else None
        arrays = {name: values[order] for name, values in joined(parts).items()} if parts else {}
        (content, highest, members), batcher = prepared.metadata, prepared.batcher
        file = self._file(content, self.columns)
        metadata = [content, sorted(batcher.unreadable.items()), highest, members, batcher.notes]
        file.save(arrays, metadata, by_row=True)
        _device_free_since = time.perf_counter()
        return replace(
            _record(file, metadata), device=prepared.predictor.model.device(), busy=busy, waited=waited
        )


def _record(file: ArrowFile, metadata: list[Any]) -> Record:
    content, unreadable, highest, members, *notes = metadata
    return Record(file.name, content, dict(unreadable), highest, members, notes[0] if notes else {})


def first_intact(files: Sequence[ArrowFile]) -> Record | None:
    return next((_record(file, metadata) for file in files if (metadata := file.metadata())), None)


def load_model(spec: ModelSpec) -> None:
    backends.predictor(spec)


def describe(spec: ModelSpec) -> tuple[ModelInfo, Arrays]:
    return backends.predictor(spec).model.describe()
