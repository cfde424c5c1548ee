"""Giving a digest, a hash of the content that was labelled, to labels that were stored without one.

Those are labels typed into a queue whose column of digests was removed, and the labels of older releases. The
run that showed a row proves what its content was. That proof is copied to a file beside the journal before
the run can be replaced, and becomes a digest once a pool is found to have that content. The journal, the
file of the labels themselves, is never changed. What has been found for one label is its *binding*.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa

from distgini.data.dataset import Dataset
from distgini.data.row_digests import NO_DIGEST, format_digest, parse_digest, read_digests
from distgini.labels import json_lines
from distgini.labels.matching import find_recorded_rows
from distgini.labels.records import LabelRecord
from distgini.older_releases.content_proofs import ContentProof, ProofChecker
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location

_LOG = ".bindings.jsonl"
_OTHER_CONTENT = 1  # stands for the digest of a content that is known only to differ from the row's


@dataclass(frozen=True)
class _Binding:
    """What is known of the content that a label was given for: its digest, a proof, or neither."""

    digest: int = NO_DIGEST
    proof: ContentProof | None = None
    is_proved: bool = False  # if not, the content is only that of a later run, or of the pool

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        proof = ContentProof.from_json(entry["proof"]) if entry.get("proof") else None
        return cls(parse_digest(entry.get("digest")), proof, entry["is_proved"])

    def to_json(self) -> dict[str, Any]:
        proof = self.proof.to_json() if self.proof else None
        return {"proof": proof, "digest": format_digest(self.digest), "is_proved": self.is_proved}


class Bindings:
    """The bindings of the labels in one folder, by a label's id and the time at which its row was shown."""

    def __init__(self, label_folder: Location) -> None:
        self._folder = label_folder
        self._unsaved: dict[tuple[str, float], _Binding] = {}
        self._bindings = {
            (entry["id"], entry["shown_at"]): _Binding.from_json(entry)
            for entry in json_lines.read_entries(label_folder / _LOG)
        }

    @cached_property
    def _runs(self) -> list[Run]:
        return Run.all_in(self._folder.parent)

    def _get(self, record: LabelRecord) -> _Binding:
        return self._bindings.get((record.id, record.shown_at), _Binding())

    def _set(self, record: LabelRecord, binding: _Binding) -> None:
        self._bindings[record.id, record.shown_at] = binding
        self._unsaved[record.id, record.shown_at] = binding

    def _take_proofs_from(self, run: Run, records: Sequence[LabelRecord]) -> None:
        rows = RankedRows(run)
        run_indexes = rows.run_indexes(rows.find(pa.array([record.id for record in records], pa.string())))
        old_proofs = rows.old_content_proofs(run_indexes)
        for record, run_index, old_proof in zip(records, run_indexes.tolist(), old_proofs, strict=True):
            is_proved = run.timestamp <= record.shown_at
            if run_index >= 0 and rows.digests is not None:
                self._set(record, _Binding(digest=int(rows.digests[run_index]), is_proved=is_proved))
            elif run_index >= 0 and old_proof:
                self._set(record, _Binding(proof=old_proof, is_proved=is_proved))
            else:
                self._set(record, _Binding())

    def collect_proofs(self, records: Sequence[LabelRecord]) -> None:
        """Take each label's proof from the last run before it was shown, or else from the first one after."""
        unknown = [
            record
            for record in records
            if record.needs_binding and (record.id, record.shown_at) not in self._bindings
        ]
        if not unknown or not self._runs:
            return
        run_times = [run.timestamp for run in self._runs]
        records_by_run: dict[int, list[LabelRecord]] = {}
        for record in unknown:
            last_run_before = bisect_right(run_times, record.shown_at) - 1
            records_by_run.setdefault(max(last_run_before, 0), []).append(record)
        for index, shown in sorted(records_by_run.items()):
            if self._runs[index].manifest.inputs:  # saved outputs have no content
                self._take_proofs_from(self._runs[index], shown)

    def _check_against(self, pool: Dataset, records: Sequence[LabelRecord]) -> None:
        """Give each of these labels its row's digest, unless its proof says that the row has changed."""
        rows = find_recorded_rows(pool, records)
        in_pool_order = [index for index in np.argsort(rows).tolist() if rows[index] >= 0]
        digests = read_digests(pool, rows[in_pool_order])
        checker = ProofChecker(pool)
        for index, digest in zip(in_pool_order, digests.tolist(), strict=True):
            row, record = int(rows[index]), records[index]
            binding = self._get(record)
            if binding.proof is None or checker.holds(row, binding.proof):
                was_written_before = pool.file_of(row).modified / 1e9 < record.shown_at
                is_proved = binding.is_proved or (binding.proof is not None and was_written_before)
                self._set(record, _Binding(digest=digest, is_proved=is_proved))

    def _bound(self, record: LabelRecord) -> LabelRecord:
        if not record.needs_binding:
            return record
        binding = self._get(record)
        return replace(record, digest=binding.digest or _OTHER_CONTENT, is_unproved=not binding.is_proved)

    def bind(self, records: Sequence[LabelRecord], pool: Dataset) -> list[LabelRecord]:
        """Return the records with a digest in place of each missing one, for a pool of a model's inputs."""
        self.collect_proofs(records)
        without_digest = [
            record for record in records if record.needs_binding and not self._get(record).digest
        ]
        self._check_against(pool, without_digest)
        return [self._bound(record) for record in records]

    def save(self) -> None:
        entries = []
        for (row_id, shown_at), binding in self._unsaved.items():
            if binding.proof and binding.proof.covers_whole_run:  # which is too much to keep for every label
                binding = _Binding(digest=_OTHER_CONTENT, is_proved=binding.is_proved)
            entries.append({"id": row_id, "shown_at": shown_at} | binding.to_json())
        if entries:
            json_lines.append_entries(self._folder / _LOG, entries)
            self._unsaved = {}
