"""What a stored run proves about a row's content, and checking that against a pool as it is now.

Today's shards hold a digest of each row. Those of the first two releases hold a digest of each encoded row,
or else one of the whole chunk, so a row of an array is proved only if its whole chunk is unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset
from distgini.data.row_digests import digest_rows
from distgini.data.source import Source
from distgini.inference.columns import Part, Subset
from distgini.runs.run import Run
from distgini.storage.shards import ArrowFile, digest


@dataclass(frozen=True)
class ContentProof:
    """A row had the content with `row_digest`, or else one of the `old_digests` of an earlier release."""

    row_digest: int | None = None
    old_digests: frozenset[str] = frozenset()  # of the encoded row, or of the chunk around it
    chunk_rows: int = 0
    chunk_index: int | None = None  # the row's index in that chunk, if the run recorded its layout


def old_proofs(part: Part, indexes_in_part: np.ndarray) -> Sequence[ContentProof | None]:
    """Return the proofs for some rows of a shard that the second release wrote."""
    shard, shard_indexes = part.shard, indexes_in_part
    if isinstance(shard, Subset):
        shard_indexes = shard.shard_indexes[indexes_in_part]
        shard = shard.shard
    assert isinstance(shard, ArrowFile)
    if (metadata := shard.metadata()) is None:
        return [None] * len(shard_indexes)
    chunk_digest, unreadable, _, row_digests = metadata[:4]
    if row_digests:
        readable = np.delete(np.array(row_digests, object), [index for index, _ in unreadable])
        return [ContentProof(old_digests=frozenset([readable[index]])) for index in shard_indexes]
    chunk_rows = len(shard.load()["outputs"])
    return [ContentProof(None, frozenset([chunk_digest]), chunk_rows, int(index)) for index in shard_indexes]


def proof_without_layout(run: Run) -> ContentProof | None:
    """Return the one proof for all rows of a run of the first release: that its shards held the content."""
    digests, chunk_rows = set[str](), 0
    for file in map(run.folder.cache.existing, run.manifest.shards):
        if (metadata := file.metadata()) is None:
            return None
        if "outputs" in (arrays := file.load()):
            digests.update([metadata[0], *metadata[3]])
            chunk_rows = max(chunk_rows, 0 if metadata[3] else len(arrays["outputs"]))
    return ContentProof(old_digests=frozenset(digests), chunk_rows=chunk_rows) if digests else None


class ProofChecker:
    """Checks proofs against a pool's files. It reads each chunk only once."""

    def __init__(self, pool: Dataset) -> None:
        self._pool = pool
        self._chunk_digests: dict[tuple[int, int], str] = {}

    def _old_chunk_digest(self, source: Source, first_row: int, start: int, stop: int) -> str:
        key = (first_row + start, stop - start)
        if key not in self._chunk_digests:
            rows = Chunk(source.file, source.data, start, stop).read()
            layout = f"{rows.dtype} {rows.shape}".encode()
            self._chunk_digests[key] = digest(layout, np.ascontiguousarray(rows).view(np.uint8))
        return self._chunk_digests[key]

    def holds(self, pool_index: int, proof: ContentProof) -> bool:
        """Return whether the pool's row has the content that the proof describes."""
        source, row = self._pool.locate(pool_index)
        if proof.row_digest is not None or source.is_encoded:
            content = Chunk(source.file, source.data, row, row + 1).read()
            if proof.row_digest is not None:
                return int(digest_rows(source.data, content)[0]) == proof.row_digest
            # The second release marked the digests of images with transparency or float pixels.
            marks = (b"", b"as in a viewer") if isinstance(content[0], bytes) else ()
            return any(digest(content[0], mark) in proof.old_digests for mark in marks)
        if not proof.chunk_rows:
            return False
        start = row - (row % proof.chunk_rows if proof.chunk_index is None else proof.chunk_index)
        stop = min(start + proof.chunk_rows, len(source))
        return (
            start >= 0 and self._old_chunk_digest(source, pool_index - row, start, stop) in proof.old_digests
        )
