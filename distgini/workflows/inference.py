"""From a pool to its shards, running the model only on rows that have none yet.

Shards are named by their input's content, which only workers read. So that a later run need not read
everything again, a memo notes which content each file held at the time stamp that it had.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distgini import console
from distgini.engine.runner import RayRunner
from distgini.errors import InputError
from distgini.inputs.pool import ImageFiles, Piece, Pool, image_groups, image_piece
from distgini.methods.evidence import Stored
from distgini.model.spec import Card, ModelSpec
from distgini.store.location import File
from distgini.store.shards import Cache, Derived, Shard, fingerprint
from distgini.workflows import extraction
from distgini.workflows.extraction import Extraction, Record

SHARD_ROWS = 4096
Numbers = range | np.ndarray  # rows of the pool, rising


@dataclass(frozen=True)
class Part:
    """A shard, and which rows of the pool it holds."""

    shard: Stored
    numbers: Numbers

    @property
    def rows(self) -> np.ndarray:
        numbers = self.numbers
        return np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers

    def only(self, kept: np.ndarray) -> "Part":
        """Those of its rows that a mask keeps."""
        assert isinstance(self.shard, Shard)
        places = np.flatnonzero(kept) if self.shard.take is None else self.shard.take[kept]
        return Part(replace(self.shard, take=places), self.rows[kept])


@dataclass
class Inferred:
    pool: Pool
    parts: list[Part] = field(default_factory=list)
    rows_inferred: int = 0
    seconds: float = 0  # from handing out the first piece to getting the last one back
    unreadable: dict[int, str] = field(default_factory=dict)
    highest: float | None = None  # the largest input value that is not uint8

    def __len__(self) -> int:
        return sum(len(part.numbers) for part in self.parts)


def model_card(spec: ModelSpec, runner: RayRunner, cache: Cache, rows: int) -> tuple[Card, Stored | None]:
    """What the model is, and its head. They are stored, so that a run with nothing new loads no model."""
    file = cache.file(
        fingerprint("card", spec.identity(frozenset(["activations", "features"])), spec.row_shape)
    )
    if (facts := file.facts()) is None:
        crew = runner.crew(rows)
        crew.warm(extraction.load_model, spec)
        [(_, (facts, head), _)] = crew.map(extraction.describe, [spec])
        file.save(head, facts)
    card = Card(**facts | {"input_shape": tuple(facts["input_shape"])})
    return card, Derived(file) if card.has_head else None


def _stamp(file: File, *more: object) -> str:
    return fingerprint(file.location.uri, file.size, file.stamp, *more)


class Inference:
    """One pool's way to its shards: `plan` finds those that exist, `infer` makes the rest."""

    def __init__(self, pool: Pool, role: str, job: Extraction, runner: RayRunner, cache: Cache) -> None:
        self._pool, self._role, self._job, self._runner, self._cache = pool, role, job, runner, cache
        self._memo_file = cache.file(fingerprint("memo", role))
        self._old: dict[str, Any] = self._memo_file.facts() or {"stamps": {}, "groups": []}
        self._stamps: dict[str, str] = {}
        self._groups: set[str] = set()  # the content of each shard of image files
        self._missing: list[tuple[Numbers, Piece]] = []
        self._result = Inferred(pool)

    def _piece_stamp(self, numbers: Numbers, piece: Piece) -> str:
        return _stamp(piece.file, self._pool.locate(numbers[0])[0].key, piece.start, piece.stop)

    def _find(self, contents: Sequence[str]) -> Iterator[Record | None]:
        present = set(self._cache.location.children())
        files = (
            [f for f in self._job.candidates(content) if f.location.name in present] for content in contents
        )
        return map(extraction.first_whole, files)

    def _use(self, record: Record, numbers: Numbers, places: np.ndarray | None = None) -> None:
        """Take rows of the pool from a shard: from `places` of its input, or from all of it."""
        result, shard = self._result, Shard(self._cache.file(record.name))
        if places is not None or record.unreadable:
            places = np.arange(len(numbers)) if places is None else places
            bad, rows = np.isin(places, list(record.unreadable)), np.asarray(numbers)
            result.unreadable |= {
                int(r): record.unreadable[p] for r, p in zip(rows[bad], places[bad], strict=True)
            }
            take = places[~bad] - np.searchsorted(sorted(record.unreadable), places[~bad])
            shard, numbers = replace(shard, take=take), rows[~bad]
        if len(numbers):
            result.parts.append(Part(shard, numbers))
        result.rows_inferred += len(numbers) * record.inferred
        if record.highest is not None:
            result.highest = max(record.highest, result.highest or 0)

    def _plan_arrays(self, shard_rows: int) -> None:
        pieces = [
            (range(first, first + len(piece)), piece)
            for first, piece in self._pool.pieces(shard_rows, images=False)
        ]
        stamps = [self._piece_stamp(numbers, piece) for numbers, piece in pieces]
        records = self._find([self._old["stamps"].get(stamp, "") for stamp in stamps])
        for (numbers, piece), stamp, record in zip(pieces, stamps, records, strict=True):
            if record is None:
                self._missing.append((numbers, piece))
            else:
                self._stamps[stamp] = record.content
                self._use(record, numbers)

    def _plan_images(self, shard_rows: int) -> None:
        """An image stays in the shard that it first went into, so that files added around it move nothing."""
        files = {
            int(start) + row: file
            for start, source in zip(self._pool.starts, self._pool.sources, strict=False)
            if isinstance(source.data, ImageFiles)
            for row, file in enumerate(source.data.files)
        }
        records = [record for record in self._find(self._old["groups"]) if record]
        homes = {
            member: (record.name, place) for record in records for place, member in enumerate(record.members)
        }
        digests = {row: self._old["stamps"].get(_stamp(file)) for row, file in files.items()}
        if homes.keys() - digests.values():  # known images have gone, or were only touched, copied or renamed
            groups = list(
                image_groups(files, [row for row, known in digests.items() if not known], shard_rows)
            )
            pieces = [image_piece([files[row] for row in group]) for group in groups]
            for group, found in zip(
                groups, self._runner.map(extraction.image_digests, pieces) if pieces else (), strict=True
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
        for group in image_groups(
            files, [row for row, known in digests.items() if known not in homes], shard_rows
        ):
            self._missing.append((np.array(group), image_piece([files[row] for row in group])))

    def plan(self, shard_rows: int) -> None:
        self._plan_arrays(shard_rows)
        self._plan_images(shard_rows)

    def _note(self, numbers: Numbers, piece: Piece, record: Record) -> None:
        if isinstance(piece.data, ImageFiles):
            self._stamps.update(zip(map(_stamp, piece.data.files), record.members, strict=True))
            self._groups.add(record.content)
        else:
            self._stamps[self._piece_stamp(numbers, piece)] = record.content

    def infer(self) -> Inferred:
        if total := sum(len(piece) for _, piece in self._missing):
            crew, began = self._runner.crew(total), time.perf_counter()
            with console.progress(f"Running the model on the {self._role}", total) as advance:
                for number, record, worker in crew.map(self._job, [piece for _, piece in self._missing]):
                    numbers, piece = self._missing[number]
                    self._use(record, numbers)
                    self._note(numbers, piece, record)
                    if record.inferred:
                        worker.update(device=record.device, rows=worker["rows"] + len(piece))
                    advance(len(piece))
            self._result.seconds = time.perf_counter() - began
        self._pool.check_unchanged()
        memo = {"stamps": self._stamps, "groups": sorted(self._groups)}
        if memo != self._old:
            self._memo_file.save({}, memo)
        result = self._result
        result.parts.sort(key=lambda part: part.numbers[0])
        if not result.parts:
            row, reason = min(result.unreadable.items())
            raise InputError(
                f"No image of the {self._role} can be read. The first, {self._pool.where(row)}: {reason}."
            )
        return result
