"""What an actor does with a chunk of the inputs: hash it and, unless its shard exists, run the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from distgini.core.types import ACTIVATIONS, FEATURES, VIEWS, Arrays, joined
from distgini.data import reshape
from distgini.data.dataset import Chunk
from distgini.models import backends
from distgini.models.base import ModelInfo, ModelSpec
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, digest, fingerprint

_COLUMNS = (ACTIVATIONS, FEATURES, VIEWS)


@dataclass(frozen=True)
class Record:
    """A whole shard, and what was noted about its input."""

    name: str
    content: str  # the digest of its input
    unreadable: dict[int, str]  # by place in the input; the shard has no row for these
    highest: float | None  # the largest input value, unless the input is uint8
    members: list[str]  # for encoded images, the digest of each
    device: str | None = None  # set if the model was run just now

    @property
    def inferred(self) -> bool:
        return self.device is not None


def row_digests(rows: np.ndarray) -> list[str]:
    """Of encoded images. One that could not be opened is there as the reason why."""
    return [digest(row if isinstance(row, bytes) else repr(row).encode()) for row in rows]


def image_digests(chunk: Chunk) -> list[str]:
    return row_digests(chunk.read())


def content_digest(rows: np.ndarray) -> str:
    if rows.dtype == object:
        return fingerprint(row_digests(rows))
    return digest(f"{rows.dtype} {rows.shape}".encode(), np.ascontiguousarray(rows))


@dataclass(frozen=True)
class Extraction:
    spec: ModelSpec
    columns: frozenset[str]
    cache: Location

    def _file(self, content: str, columns: frozenset[str]) -> ArrowFile:
        return ArrowFile(self.cache / f"{fingerprint(self.spec.identity(columns), content)}.arrow")

    def candidates(self, content: str) -> list[ArrowFile]:
        """The shard that is asked for, then those that hold more."""
        others = [column for column in _COLUMNS if column not in self.columns]
        extras = (extra for count in range(len(others) + 1) for extra in combinations(others, count))
        return [self._file(content, self.columns.union(extra)) for extra in extras]

    def __call__(self, chunk: Chunk) -> Record:
        rows = chunk.read()
        content = content_digest(rows)
        if found := first_intact(self.candidates(content)):
            return found
        reshape.check_finite(chunk, rows)

        predictor = backends.predictor(self.spec)
        unreadable: dict[int, str] = {}
        batches = reshape.batches(rows, predictor.model.input_shape, predictor.batch_size, unreadable)
        parts = [predictor.predict(batch, self.columns) for batch in batches]
        encoded, file = rows.dtype == object, self._file(content, self.columns)
        highest = None if encoded or rows.dtype == np.uint8 else float(rows.max())
        metadata = [content, list(unreadable.items()), highest, row_digests(rows) if encoded else []]
        file.save(joined(parts) if parts else {}, metadata, by_row=True)
        return _record(file, metadata, predictor.model.device())


def _record(file: ArrowFile, metadata: list[Any], device: str | None = None) -> Record:
    content, unreadable, highest, members = metadata
    return Record(file.name, content, dict(unreadable), highest, members, device)


def first_intact(files: Sequence[ArrowFile]) -> Record | None:
    return next((_record(file, metadata) for file in files if (metadata := file.metadata())), None)


def load_model(spec: ModelSpec) -> None:
    backends.predictor(spec)


def describe(spec: ModelSpec) -> tuple[ModelInfo, Arrays]:
    return backends.predictor(spec).model.describe()
