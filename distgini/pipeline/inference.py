"""From a pool to its shards, running the model only on rows that have none yet.

Shards are named by their input's content, which only workers read. So that a later run need not read
everything again, a memo notes which content each file held at the time stamp that it had.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data import arrays
from distgini.data.chunks import Chunk, RowFiles, file_groups, files_chunk
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.pipeline import extraction
from distgini.pipeline.columns import Columns, Numbers, Part
from distgini.pipeline.description import DescribedModel
from distgini.pipeline.extraction import Extraction, Record
from distgini.storage.location import File
from distgini.storage.shards import Cache, fingerprint

_MEMO_VERSION = 2


@dataclass
class InferenceStats:
    rows_inferred: int = 0
    seconds: float = 0  # from handing out the first chunk to getting the last one back
    unreadable: dict[int, str] = field(default_factory=dict)
    highest: float | None = None  # the largest input value that is not uint8
    # How many rows each applies to, and the first.
    notes: dict[str, tuple[int, int]] = field(default_factory=dict)


def _stamp(file: File, *more: object) -> str:
    return fingerprint(file.location.uri, file.size, file.stamp, *more)


class Inference:
    """One data set's way to its shards: `plan` finds those that exist, `infer` makes the rest."""

    def __init__(self, pool: Dataset, role: str, job: Extraction, runner: RayRunner, cache: Cache) -> None:
        self._pool = pool
        self._role = role
        self._job = job
        self._runner = runner
        self._cache = cache
        self._memo_file = cache.file(fingerprint("memo", role))
        self._old: dict[str, Any] = self._memo_file.metadata() or {"stamps": {}, "groups": []}
        self._stamps: dict[str, str] = {}
        self._chunks: list[tuple[range, Chunk]] = []
        self._groups: set[str] = set()  # the content of each shard of image files
        self._missing: list[tuple[Numbers, Chunk]] = []
        self._parts: list[Part] = []
        self.stats = InferenceStats()

    def _chunk_stamp(self, numbers: Numbers, chunk: Chunk) -> str:
        return _stamp(chunk.file, self._pool.locate(numbers[0])[0].key, chunk.start, chunk.stop)

    def _find(self, contents: Sequence[str]) -> Iterator[Record | None]:
        present = set(self._cache.location.children())
        files = (
            [f for f in self._job.candidates(content) if f.location.name in present] for content in contents
        )
        return map(extraction.first_intact, files)

    def _use(self, record: Record, numbers: Numbers, places: np.ndarray | None = None) -> None:
        """Take rows of the pool from a shard: from `places` of its input, or from all of it."""
        stats = self.stats
        part = Part(self._cache.file(record.name, verified=True), numbers, record.name)
        for note, noted in (pair for pair in record.notes.items() if pair[1]):
            rows = np.asarray(numbers)[np.array(noted, int) if places is None else np.isin(places, noted)]
            if len(rows):
                count, first = stats.notes.get(note, (0, len(self._pool)))
                stats.notes[note] = count + len(rows), min(first, int(rows.min()))
        if places is not None or record.unreadable:
            places = np.arange(len(numbers)) if places is None else places
            bad, rows = np.isin(places, list(record.unreadable)), np.asarray(numbers)
            stats.unreadable |= {
                int(r): record.unreadable[p] for r, p in zip(rows[bad], places[bad], strict=True)
            }
            take = places[~bad] - np.searchsorted(sorted(record.unreadable), places[~bad])
            part = part.taking(take, rows[~bad])
        if len(part.numbers):
            self._parts.append(part)
        if record.inferred:
            stats.rows_inferred += len(part.numbers)
        if record.highest is not None:
            stats.highest = max(record.highest, stats.highest or 0)

    def _plan_arrays(self, shard_rows: int) -> None:
        self._chunks = chunks = [
            (range(first, first + len(chunk)), chunk)
            for first, chunk in self._pool.chunks(shard_rows, images=False)
        ]
        stamps = [self._chunk_stamp(numbers, chunk) for numbers, chunk in chunks]
        records = self._find([self._old["stamps"].get(stamp, "") for stamp in stamps])
        for (numbers, chunk), stamp, record in zip(chunks, stamps, records, strict=True):
            if record is None:
                self._missing.append((numbers, chunk))
            else:
                self._stamps[stamp] = record.content
                self._use(record, numbers)

    def _plan_images(self, shard_rows: int) -> None:
        """An image stays in the shard that it first went into, so that files added around it move nothing."""
        files = {
            int(start) + row: file
            for start, source in zip(self._pool.starts, self._pool.sources, strict=False)
            if isinstance(source.data, RowFiles)
            for row, file in enumerate(source.data.files)
        }
        records = [record for record in self._find(self._old["groups"]) if record]
        homes = {
            member: (record.name, place)
            for record in records
            for place, member in enumerate(record.members)
            if not record.may_mend(place)
        }
        stamps = self._old["stamps"] if self._old.get("version") == _MEMO_VERSION else {}
        digests = {row: stamps.get(_stamp(file)) for row, file in files.items()}
        if homes.keys() - digests.values():  # known images have gone, or were only touched, copied or renamed
            groups = list(
                file_groups(files, [row for row, known in digests.items() if not known], shard_rows)
            )
            chunks = [files_chunk([files[row] for row in group]) for group in groups]
            for group, found in zip(
                groups, self._runner.map(extraction.image_digests, chunks) if chunks else (), strict=True
            ):
                digests.update(zip(group, found, strict=True))
        housed: dict[str, list[tuple[int, int]]] = {record.name: [] for record in records}
        for row, known in digests.items():
            if known in homes:
                housed[homes[known][0]].append((row, homes[known][1]))
                self._stamps[_stamp(files[row])] = known
        for record in records:
            if housed[record.name]:
                self._use(record, *np.array(housed[record.name]).T)
                self._groups.add(record.content)
        for group in file_groups(
            files, [row for row, known in digests.items() if known not in homes], shard_rows
        ):
            self._missing.append((np.array(group), files_chunk([files[row] for row in group])))

    def plan(self, shard_rows: int) -> None:
        self._plan_arrays(shard_rows)
        self._plan_images(shard_rows)

    def _note(self, numbers: Numbers, chunk: Chunk, record: Record) -> None:
        if isinstance(chunk.data, RowFiles):
            self._stamps.update(zip(map(_stamp, chunk.data.files), record.members, strict=True))
            self._groups.add(record.content)
        else:
            self._stamps[self._chunk_stamp(numbers, chunk)] = record.content

    def _holds_what_was_read(self, file: File) -> bool:
        if own := [(numbers, chunk) for numbers, chunk in self._chunks if chunk.file == file]:
            arrays.close_all()
            return all(
                extraction.content_digest(chunk.read()) == self._stamps[self._chunk_stamp(numbers, chunk)]
                for numbers, chunk in own
            )
        return extraction.image_digests(files_chunk([file])) == [self._stamps.get(_stamp(file))]

    def infer(self) -> list[Part]:
        if total := sum(len(chunk) for _, chunk in self._missing):
            actors, began = self._runner.actors(total), time.perf_counter()
            job = replace(self._job, decoders=self._runner.decoders)
            with console.progress(f"Running the model on the {self._role}", total) as advance:
                for number, record, worker in actors.map(job, [chunk for _, chunk in self._missing]):
                    numbers, chunk = self._missing[number]
                    self._use(record, numbers)
                    self._note(numbers, chunk, record)
                    if record.inferred:
                        worker.update(device=record.device, rows=worker["rows"] + len(chunk))
                        worker["busy_seconds"] = round(worker["busy_seconds"] + record.busy, 3)
                        worker["input_wait_seconds"] = round(worker["input_wait_seconds"] + record.waited, 3)
                    advance(len(chunk))
            self.stats.seconds = time.perf_counter() - began
        self._pool.holds_what_was_read = self._holds_what_was_read
        self._pool.check_unchanged()
        memo = {"version": _MEMO_VERSION, "stamps": self._stamps, "groups": sorted(self._groups)}
        if memo != self._old:
            self._memo_file.save({}, memo)
        self._report_unreadable()
        return sorted(self._parts, key=lambda part: part.numbers[0])

    def _report_unreadable(self) -> None:
        if not (unreadable := self.stats.unreadable):
            return
        row, reason = min(unreadable.items())
        where = self._pool.where(row)
        if not self._parts:
            raise InputError(f"No image of the {self._role} can be read. The first, {where}: {reason}.")
        console.warn(
            f"Unreadable images left out of the {self._role}: {len(unreadable):,}, "
            f"such as {where} ({reason})."
        )


def infer(
    rows: Dataset,
    role: str,
    model: DescribedModel,
    names: frozenset[str],
    runner: RayRunner,
    cache: Cache,
    shard_rows: int | None,
) -> tuple[Columns, InferenceStats]:
    """The model's outputs and the other named columns. `role` says what the rows are, such as "pool"."""
    inference = Inference(rows, role, Extraction(model.spec, names, cache.location), runner, cache)
    inference.plan(shard_rows or model.spec.file.shard_rows)
    columns = Columns(
        rows, inference.infer(), model.info.width, names, model.info.neurons, model.head, inferred=True
    )
    return columns, inference.stats
