"""What an actor does with a piece of the inputs: hash it and, unless its shard exists, run the model."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

import numpy as np

from distgini.inputs import fitting
from distgini.inputs.pool import Piece
from distgini.methods.evidence import Arrays, joined
from distgini.model.spec import ModelSpec
from distgini.store.location import Location
from distgini.store.shards import ArrowFile, digest, fingerprint

_COLUMNS = ("activations", "features", "views")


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


def image_digests(piece: Piece) -> list[str]:
    return row_digests(piece.read())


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

    def __call__(self, piece: Piece) -> Record:
        rows = piece.read()
        content = content_digest(rows)
        if found := first_whole(self.candidates(content)):
            return found
        fitting.check_finite(piece, rows)

        from distgini.model import network, runtime

        spec, model = self.spec, network.loaded(self.spec)
        unreadable: dict[int, str] = {}
        batches = fitting.batches(rows, model.input_shape, model.batch_size, unreadable)
        parts = [model.extract(batch, self.columns, spec.layers, spec.feature_layer) for batch in batches]
        encoded, file = rows.dtype == object, self._file(content, self.columns)
        highest = None if encoded or rows.dtype == np.uint8 else float(rows.max())
        facts = [content, list(unreadable.items()), highest, row_digests(rows) if encoded else []]
        file.save(joined(parts) if parts else {}, facts, by_row=True)
        return _record(file, facts, runtime.device())


def _record(file: ArrowFile, facts: list[Any], device: str | None = None) -> Record:
    content, unreadable, highest, members = facts
    return Record(file.name, content, dict(unreadable), highest, members, device)


def first_whole(files: Sequence[ArrowFile]) -> Record | None:
    return next((_record(file, facts) for file in files if (facts := file.facts())), None)


def load_model(spec: ModelSpec) -> None:
    from distgini.model import network

    network.loaded(spec)


def describe(spec: ModelSpec) -> tuple[dict[str, Any], Arrays]:
    """The model's card, and its head's weights."""
    from distgini.model import network

    card, head = network.loaded(spec).describe(spec.layers, spec.feature_layer)
    return asdict(card), head
