"""From a pool to its shards, running the model only on rows that have none yet.

Shards are named by their input's content, which only workers read. So that a later run need not read
everything again, a memo notes which content each file held at the time stamp that it had.

- A *chunk* is the input that a worker reads at a time: a slice of one large file, or a group of *row files*,
  which are files that hold one row each, such as images.
- A *shard* is the cached file of the model's results for one chunk.
- A *part* is the rows of a shard that this pool uses, with their indexes in the pool.
- A *digest* is a hash of content. A *stamp* is a hash of a file's path, size and times, and needs no reading.

The memo has "stamps", the digest for each stamp, and "groups", the digest of each chunk of row files.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data import arrays
from distgini.data.chunks import FEWEST_FILES, Chunk, RowFiles, file_groups, files_chunk
from distgini.data.dataset import Dataset
from distgini.data.row_digests import digest_rows
from distgini.execution.runner import RayRunner
from distgini.inference import cost, extraction
from distgini.inference.columns import Columns, Part, PoolIndexes
from distgini.inference.description import DescribedModel
from distgini.inference.extraction import Abandoned, Extraction, FinishedShard
from distgini.models import batch_sizes
from distgini.storage.location import File, Location
from distgini.storage.shards import Cache, cache_key, fingerprint


@dataclass
class InferenceStats:
    """How much work the model did, and what was noticed about its inputs."""

    rows_inferred: int = 0
    seconds: float = 0  # from handing out the first chunk to getting the last one back
    unreadable: dict[int, str] = field(default_factory=dict)  # the reason, by pool index
    max_value: float | None = None  # the largest input value that is not uint8
    # A note is something to warn of, such as transparency. Each has its number of rows, and the first one.
    notes: dict[str, tuple[int, int]] = field(default_factory=dict)


def _stamp(file: File, *details: object) -> str:
    """Return a key that changes whenever the file is written to."""
    return fingerprint(file.location.uri, file.size, file.stamp, *details)


def _places_by_digest(shards: Sequence[FinishedShard]) -> dict[int | None, tuple[str, int]]:
    """Return the shard's name and the index in its input for each row file that these shards have read."""
    places: dict[int | None, tuple[str, int]] = {}
    for shard in shards:
        unopened = shard.facts.unopened_indexes()
        for index, row_digest in enumerate(shard.facts.encoded_row_digests):
            if index not in unopened:
                places[row_digest] = shard.name, index
    return places


class IncrementalInference:
    """Gets the shards of one data set: `plan` finds those that exist, and `infer` makes the rest."""

    def __init__(
        self,
        pool: Dataset,
        role: str,
        model: DescribedModel,
        names: frozenset[str],
        runner: RayRunner,
        cache: Cache,
    ) -> None:
        """`role` says in messages what the rows are, and `names` are the columns beside the outputs."""
        self._pool = pool
        self._role = role
        self._model = model
        self._job = Extraction(
            model.spec, names, cache.location, reuses_native_shards=model.reuses_native_shards
        )
        self._runner = runner
        self._cache = cache
        self._memo_file = cache.file(cache_key("memo", role))
        self._last_memo: dict[str, Any] = self._memo_file.metadata() or {"stamps": {}, "groups": []}
        self._content_by_stamp: dict[str, str | int] = {}  # a chunk's content digest, or a row file's digest
        self._file_groups: set[str] = set()  # the content digest of each shard of row files
        self._array_chunks: list[tuple[range, Chunk]] = []  # those of large files, with their pool indexes
        self._missing: list[tuple[PoolIndexes, Chunk]] = []  # the chunks that have no shard yet
        self._parts: list[Part] = []
        self._cached_names = set(cache.location.children())
        self.reused: list[Part] = []  # the parts whose shards existed already
        self.stats = InferenceStats()

    def _chunk_stamp(self, pool_indexes: PoolIndexes, chunk: Chunk) -> str:
        """Return the stamp of a slice of a file, which also covers how the file is read."""
        source, _ = self._pool.locate(pool_indexes[0])
        return _stamp(chunk.file, source.schema_digest, chunk.start, chunk.stop)

    def _find_shards(self, contents: Sequence[str | None]) -> Iterator[FinishedShard | None]:
        """Yield a usable shard for each content digest, or None where there is none or no digest."""
        for content in contents:
            candidates = self._job.candidates(content) if content else ()
            present = [file for file in candidates if file.location.name in self._cached_names]
            yield extraction.first_intact(present)

    def _use(
        self, shard: FinishedShard, pool_indexes: PoolIndexes, chunk_indexes: np.ndarray | None = None
    ) -> None:
        """Take the pool's rows `pool_indexes` from a shard, at `chunk_indexes` of its input or else all."""
        stats = self.stats
        part = Part(self._cache.file(shard.name, verified=True), pool_indexes, shard.name)
        is_whole = chunk_indexes is None and not shard.facts.unreadable
        if chunk_indexes is None:
            chunk_indexes = np.arange(len(pool_indexes))
        self._count_notes(shard, part.rows, chunk_indexes)
        if not is_whole:
            part = self._readable_rows(shard, part, chunk_indexes)
        if len(part.pool_indexes):
            self._parts.append(part)
            if shard.was_inferred:
                stats.rows_inferred += len(part.pool_indexes)
            else:
                self.reused.append(part)
        if shard.facts.max_value is not None:
            stats.max_value = max(shard.facts.max_value, stats.max_value or 0)

    def _count_notes(self, shard: FinishedShard, rows: np.ndarray, chunk_indexes: np.ndarray) -> None:
        """Add a shard's notes on the pool's `rows`, which were at `chunk_indexes` of its input."""
        for note, noted_indexes in shard.facts.notes.items():
            if not noted_indexes:
                continue
            noted_rows = rows[np.isin(chunk_indexes, noted_indexes)]
            if len(noted_rows):
                count, first = self.stats.notes.get(note, (0, len(self._pool)))
                self.stats.notes[note] = count + len(noted_rows), min(first, int(noted_rows.min()))

    def _readable_rows(self, shard: FinishedShard, part: Part, chunk_indexes: np.ndarray) -> Part:
        """Narrow a part to those of `chunk_indexes` that could be read, and note why the others could not."""
        reasons = dict(shard.facts.unreadable)
        is_unreadable = np.isin(chunk_indexes, list(reasons))
        for row, index in zip(part.rows[is_unreadable], chunk_indexes[is_unreadable], strict=True):
            self.stats.unreadable[int(row)] = reasons[index]
        readable = chunk_indexes[~is_unreadable]
        # The shard has no row for an unreadable input, so each one moves the later rows up by one.
        shard_indexes = readable - np.searchsorted(sorted(reasons), readable)
        return part.select(shard_indexes, part.rows[~is_unreadable])

    def _plan_arrays(self, shard_rows: int, batch_rows: int) -> None:
        """Plan the files that hold many rows. Each chunk of such a file has a shard of its own."""
        self._array_chunks = [
            (range(first, first + len(chunk)), chunk)
            for first, chunk in self._pool.chunks(shard_rows, images=False, multiple=batch_rows)
        ]
        stamps = [self._chunk_stamp(pool_indexes, chunk) for pool_indexes, chunk in self._array_chunks]
        shards = self._find_shards([self._last_memo["stamps"].get(stamp) for stamp in stamps])
        for (pool_indexes, chunk), stamp, shard in zip(self._array_chunks, stamps, shards, strict=True):
            if shard is None:
                self._missing.append((pool_indexes, chunk))
            else:
                self._content_by_stamp[stamp] = shard.facts.content
                self._use(shard, pool_indexes)

    def _digest_files(self, files: dict[int, File], rows: list[int], shard_rows: int) -> dict[int, int]:
        """Have the workers read these rows' files, and return their digests by pool index."""
        groups = list(file_groups(files, rows, shard_rows))
        chunks = [files_chunk([files[row] for row in group]) for group in groups]
        results = self._runner.map(extraction.file_digests, chunks) if chunks else ()
        return {
            row: row_digest
            for group, group_digests in zip(groups, results, strict=True)
            for row, row_digest in zip(group, group_digests, strict=True)
        }

    def _row_files(self) -> dict[int, File]:
        """Return the files that are one row each, by their pool index."""
        files: dict[int, File] = {}
        # A source is one large file of the pool, or a run of row files.
        # `starts` has one more entry than there are sources: the end of the last.
        for start, source in zip(self._pool.starts, self._pool.sources, strict=False):
            if isinstance(source.data, RowFiles):
                files.update(enumerate(source.data.files, int(start)))
        return files

    def _plan_row_files(self, shard_rows: int, batch_rows: int) -> None:
        """Plan the files that are one row each. Each stays in its first shard, whatever is added later."""
        files = self._row_files()
        shards = [shard for shard in self._find_shards(self._last_memo["groups"]) if shard]
        stored_at = _places_by_digest(shards)

        # The memo knows the digest of each file that has not been touched since the last run.
        digests = {row: self._last_memo["stamps"].get(_stamp(file)) for row, file in files.items()}
        if stored_at.keys() - digests.values():  # known files have gone, or were touched, copied or renamed
            digests |= self._digest_files(files, [row for row in files if not digests[row]], shard_rows)

        # Rows whose content is in a shard are taken from there, and the others make new shards.
        rows_by_shard: dict[str, list[tuple[int, int]]] = {shard.name: [] for shard in shards}
        for row, row_digest in digests.items():
            if row_digest in stored_at:
                shard_name, index = stored_at[row_digest]
                rows_by_shard[shard_name].append((row, index))
                self._content_by_stamp[_stamp(files[row])] = row_digest
        for shard in shards:
            if rows_by_shard[shard.name]:
                pool_indexes, chunk_indexes = np.array(rows_by_shard[shard.name]).T
                self._use(shard, pool_indexes, chunk_indexes)
                self._file_groups.add(shard.facts.content)
        new_rows = [row for row, row_digest in digests.items() if row_digest not in stored_at]
        fewest = 1 if self._model.spec.file.is_detector else FEWEST_FILES  # it may take seconds for an image
        for group in file_groups(files, new_rows, shard_rows, batch_rows, tapers=True, fewest=fewest):
            self._missing.append((np.array(group), files_chunk([files[row] for row in group])))

    def plan(self, shard_rows: int | None) -> None:
        """Cut the rows into shards of at most `shard_rows`, and where possible of whole batches."""
        spec, runner = self._model.spec, self._runner
        # A shard holds whole batches of the largest size that a worker may choose, so that few are padded.
        may_use_gpu = runner.expects_gpus or (not runner.is_in_process and runner.may_use_gpus())
        room = batch_sizes.GPU_VALUES if may_use_gpu else batch_sizes.CPU_VALUES
        largest_default = batch_sizes.rows_that_fit(
            batch_sizes.row_values(self._model.info.input_shape), room
        )
        if spec.file.is_detector and not may_use_gpu:
            largest_default = 1  # its batches are never padded
        batch_rows = spec.batch_size or min(largest_default, spec.file.shard_rows)
        shard_rows = shard_rows or batch_sizes.shard_rows(spec.file.shard_rows, batch_rows, may_use_gpu)
        self._plan_arrays(shard_rows, batch_rows)
        self._plan_row_files(shard_rows, batch_rows)

    @property
    def n_missing_rows(self) -> int:
        """The number of rows for which `plan` has found no shard."""
        return sum(len(chunk) for _, chunk in self._missing)

    def _add_to_memo(self, pool_indexes: PoolIndexes, chunk: Chunk, shard: FinishedShard) -> None:
        """Note which content a chunk's files held at the time stamps that they have."""
        if isinstance(chunk.data, RowFiles):
            stamps = map(_stamp, chunk.data.files)
            self._content_by_stamp.update(zip(stamps, shard.facts.encoded_row_digests, strict=True))
            self._file_groups.add(shard.facts.content)
        else:
            self._content_by_stamp[self._chunk_stamp(pool_indexes, chunk)] = shard.facts.content

    def _has_same_content(self, file: File) -> bool:
        """Read a file again, and return whether it still holds what its shards were made from."""
        chunks = [(pool_indexes, chunk) for pool_indexes, chunk in self._array_chunks if chunk.file == file]
        if not chunks:
            return extraction.file_digests(files_chunk([file])) == [self._content_by_stamp.get(_stamp(file))]
        arrays.close_all()  # an open reader may still hold the file's old content
        for pool_indexes, chunk in chunks:
            rows = chunk.read()
            content = extraction.content_digest(chunk, rows, digest_rows(chunk.data, rows))
            if content != self._content_by_stamp[self._chunk_stamp(pool_indexes, chunk)]:
                return False
        return True

    def _run_model(self, until: Location | None = None) -> None:
        """Make the missing shards."""
        total = self.n_missing_rows
        if not total:
            return
        seconds = cost.guess_seconds(self._job.spec, self._pool) * total / len(self._pool)
        actors = self._runner.actors(total, self._job.spec.runtime, seconds)
        start_time = time.perf_counter()
        # On an object store, one listing here spares the workers a request for each candidate shard.
        listed = extraction.name_hashes(self._cached_names) if self._cache.location.scheme else None
        job: Any = replace(self._job, decoders=self._runner.decoders, listed=listed, until=until)
        with console.progress(f"Running the model on the {self._role}", total) as advance:
            for task_index, shard, worker in actors.map(job, [chunk for _, chunk in self._missing]):
                if isinstance(shard, Abandoned):
                    continue
                pool_indexes, chunk = self._missing[task_index]
                self._use(shard, pool_indexes)
                self._add_to_memo(pool_indexes, chunk, shard)
                if shard.was_inferred:
                    worker.update(
                        device=shard.device,
                        rows=worker["rows"] + len(chunk),
                        busy_seconds=round(worker["busy_seconds"] + shard.busy_seconds, 3),
                        input_wait_seconds=round(worker["input_wait_seconds"] + shard.waited_seconds, 3),
                    )
                advance(len(chunk))
        self.stats.seconds = time.perf_counter() - start_time

    def _save_memo(self) -> None:
        memo = {"stamps": self._content_by_stamp, "groups": sorted(self._file_groups)}
        if memo != self._last_memo:
            self._memo_file.save({}, memo)

    def infer_until(self, file: Location) -> None:
        """Make missing shards for as long as a file does not exist. A later plan finds them."""
        self._run_model(until=file)
        self._save_memo()

    def infer(self) -> Columns:
        """Make the missing shards, and return the columns of all rows."""
        self._run_model()
        # Raise if a file changed during the run. One that seems only touched is read again to make sure.
        self._pool.has_same_content = self._has_same_content
        self._pool.check_unchanged()
        self._save_memo()
        self._report_unreadable()
        parts = sorted(self._parts, key=lambda part: part.pool_indexes[0])
        info, names = self._model.info, self._job.columns
        return Columns(self._pool, parts, info.width, names, info.neurons, self._model.head, inferred=True)

    def _report_unreadable(self) -> None:
        unreadable = self.stats.unreadable
        if not unreadable:
            return
        row, reason = min(unreadable.items())
        where = self._pool.where(row)
        if not self._parts:
            raise InputError(f"No image of the {self._role} can be read. The first, {where}: {reason}.")
        console.warn(
            f"Unreadable images left out of the {self._role}: {len(unreadable):,}, "
            f"such as {where} ({reason})."
        )
