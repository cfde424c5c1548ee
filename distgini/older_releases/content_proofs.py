"""What the shards of the first two releases prove about a row's content, and checking that against a pool.

Today's shards hold a digest of each row. Theirs hold a digest of each encoded row, such as an image file, or
else one of the whole chunk. So a row of an array is proved only if its whole chunk is unchanged.

A *digest* is a hash. A *chunk* is consecutive rows of one input file, and a *shard* is the cached file of the
model's outputs for a chunk. A run's *layout* says which rows of the pool each shard holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset
from distgini.data.source import Source
from distgini.inference.columns import Part, Subset
from distgini.storage.shards import ArrowFile, digest

# The second release added this to the digest of an image with transparency or float pixels.
_VIEWER_MARK = b"as in a viewer"


@dataclass(frozen=True)
class ContentProof:
    """A row had a content that gives one of these digests."""

    old_digests: frozenset[str]  # of the encoded row, or of the chunk around it
    chunk_rows: int = 0  # the length of that chunk
    chunk_index: int | None = None  # the row's index in it, if the run recorded its layout

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        return cls(frozenset(entry["old_digests"]), entry["chunk_rows"], entry["chunk_index"])

    def to_json(self) -> dict[str, Any]:
        return {
            "old_digests": sorted(self.old_digests),
            "chunk_rows": self.chunk_rows,
            "chunk_index": self.chunk_index,
        }

    @property
    def covers_whole_run(self) -> bool:
        """Whether it lists every digest of a run, as a proof from the first release does."""
        return len(self.old_digests) > 1


class _ShardFacts(NamedTuple):
    """The start of the metadata of an old shard."""

    chunk_digest: str
    unreadable: list[tuple[int, str]]  # each row's index in the chunk, and the reason
    notes: Any
    row_digests: list[str]  # empty unless the rows are encoded


def _proofs_in_part(part: Part, indexes_in_part: np.ndarray) -> Sequence[ContentProof | None]:
    shard, shard_indexes = part.shard, indexes_in_part
    if isinstance(shard, Subset):
        shard_indexes = shard.shard_indexes[indexes_in_part]
        shard = shard.shard
    assert isinstance(shard, ArrowFile)
    metadata = shard.metadata()
    if metadata is None:
        return [None] * len(shard_indexes)
    facts = _ShardFacts(*metadata[:4])
    if facts.row_digests:
        readable_digests = np.delete(
            np.array(facts.row_digests, object), [index for index, _ in facts.unreadable]
        )
        return [ContentProof(frozenset([readable_digests[index]])) for index in shard_indexes]
    chunk_rows = len(shard.load()["outputs"])
    return [ContentProof(frozenset([facts.chunk_digest]), chunk_rows, int(index)) for index in shard_indexes]


def proofs_of_second_release(parts: Sequence[Part], pool_indexes: np.ndarray) -> list[ContentProof | None]:
    """Return a proof for each of these rows from the run's shards, or None where those are gone."""
    proofs = np.full(len(pool_indexes), None, object)
    for part in parts:
        is_in_part = np.isin(pool_indexes, part.rows)
        if is_in_part.any():
            proofs[is_in_part] = _proofs_in_part(part, np.searchsorted(part.rows, pool_indexes[is_in_part]))
    return list(proofs)


def proof_of_first_release(cached_files: Sequence[ArrowFile]) -> ContentProof | None:
    """Return the one proof for all rows of a run without a layout: that a shard of it held the content."""
    digests: set[str] = set()
    chunk_rows = 0
    for file in cached_files:
        metadata = file.metadata()
        if metadata is None:
            return None
        arrays = file.load()
        if "outputs" not in arrays:  # the file is no shard
            continue
        facts = _ShardFacts(*metadata[:4])
        digests.update([facts.chunk_digest, *facts.row_digests])
        if not facts.row_digests:
            chunk_rows = max(chunk_rows, len(arrays["outputs"]))
    return ContentProof(frozenset(digests), chunk_rows) if digests else None


class ProofChecker:
    """Checks proofs against a pool's files. It reads each chunk only once."""

    def __init__(self, pool: Dataset) -> None:
        self._pool = pool
        self._chunk_digests: dict[tuple[int, int], str] = {}  # by the first row's pool index, and the length

    def _chunk_digest(self, source: Source, first_pool_index: int, start: int, stop: int) -> str:
        key = (first_pool_index + start, stop - start)
        if key not in self._chunk_digests:
            rows = Chunk(source.file, source.data, start, stop).read()
            layout = f"{rows.dtype} {rows.shape}".encode()
            self._chunk_digests[key] = digest(layout, np.ascontiguousarray(rows).view(np.uint8))
        return self._chunk_digests[key]

    def holds(self, pool_index: int, proof: ContentProof) -> bool:
        """Return whether the pool's row has the content that the proof describes."""
        source, row = self._pool.locate(pool_index)
        if source.is_encoded:
            [content] = Chunk(source.file, source.data, row, row + 1).read()
            if not isinstance(content, bytes):
                return False
            return digest(content) in proof.old_digests or digest(content, _VIEWER_MARK) in proof.old_digests
        if not proof.chunk_rows:
            return False
        # Without a layout, the chunks are taken to have been cut at equal steps from the file's start.
        index_in_chunk = row % proof.chunk_rows if proof.chunk_index is None else proof.chunk_index
        start = row - index_in_chunk
        if start < 0:
            return False
        stop = min(start + proof.chunk_rows, len(source))
        return self._chunk_digest(source, pool_index - row, start, stop) in proof.old_digests
