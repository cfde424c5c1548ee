"""Giving a digest to labels that were stored without one, such as those of the first two releases.

The run that showed a row proves what its content was. That proof is copied to a file beside the journal
before the run can be replaced, and becomes a digest once a pool is found to have that content. The journal is
never changed.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa

from distgini.data.dataset import Dataset
from distgini.data.row_digests import NO_DIGEST, format_digest, parse_digest, read_digests
from distgini.labels import json_lines
from distgini.labels.matching import find_recorded_rows
from distgini.labels.records import LabelRecord
from distgini.runs.content_proofs import ContentProof, ProofChecker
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
        proof = entry.get("proof")
        proof = proof and ContentProof(**proof | {"old_digests": frozenset(proof["old_digests"])})
        return cls(parse_digest(entry.get("digest")), proof, entry["is_proved"])

    def to_json(self) -> dict[str, Any]:
        proof = self.proof and asdict(self.proof) | {"old_digests": sorted(self.proof.old_digests)}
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

    def _set(self, record: LabelRecord, binding: _Binding) -> None:
        self._bindings[record.id, record.shown_at] = self._unsaved[record.id, record.shown_at] = binding

    def collect_proofs(self, records: Sequence[LabelRecord]) -> None:
        """Take each label's proof from the last run before it was shown, or else from the first one after."""
        unknown = [r for r in records if r.needs_binding and (r.id, r.shown_at) not in self._bindings]
        if not unknown:
            return
        run_times = [run.timestamp for run in self._runs]
        witnesses = (np.searchsorted(run_times, [record.shown_at for record in unknown], "right") - 1).clip(0)
        for witness in np.unique(witnesses) if self._runs else ():
            run = self._runs[witness]
            if not run.manifest.inputs:
                continue  # saved outputs have no content
            shown = [record for record, index in zip(unknown, witnesses, strict=True) if index == witness]
            rows = RankedRows(run)
            run_indexes = rows.run_indexes(rows.find(pa.array([record.id for record in shown], pa.string())))
            for record, run_index, proof in zip(
                shown, run_indexes, rows.content_proofs(run_indexes), strict=True
            ):
                is_proved = run.timestamp <= record.shown_at
                if run_index < 0 or proof is None:
                    self._set(record, _Binding())
                elif proof.row_digest is None:
                    self._set(record, _Binding(proof=proof, is_proved=is_proved))
                else:
                    self._set(record, _Binding(digest=proof.row_digest, is_proved=is_proved))

    def _check_against(self, pool: Dataset, records: Sequence[LabelRecord]) -> None:
        """Give each of these labels its row's digest, unless its proof says that the row has changed."""
        rows = find_recorded_rows(pool, records)
        by_row = [(int(rows[index]), records[index]) for index in np.argsort(rows) if rows[index] >= 0]
        digests = read_digests(pool, np.array([row for row, _ in by_row], int))
        checker = ProofChecker(pool)
        for (row, record), digest in zip(by_row, digests.tolist(), strict=True):
            binding = self._bindings.get((record.id, record.shown_at), _Binding())
            if binding.proof is None or checker.holds(row, binding.proof):
                was_written_before = pool.file_of(row).modified / 1e9 < record.shown_at
                is_proved = binding.is_proved or (binding.proof is not None and was_written_before)
                self._set(record, _Binding(digest=digest, is_proved=is_proved))

    def bind(self, records: Sequence[LabelRecord], pool: Dataset) -> list[LabelRecord]:
        """Return the records with a digest in place of each missing one, for a pool of a model's inputs."""
        self.collect_proofs(records)

        def binding_of(record: LabelRecord) -> _Binding:
            return self._bindings.get((record.id, record.shown_at), _Binding())

        self._check_against(pool, [r for r in records if r.needs_binding and not binding_of(r).digest])
        return [
            replace(
                record,
                digest=binding_of(record).digest or _OTHER_CONTENT,
                is_unproved=not binding_of(record).is_proved,
            )
            if record.needs_binding
            else record
            for record in records
        ]

    def save(self) -> None:
        entries = []
        for (row_id, shown_at), binding in self._unsaved.items():
            if binding.proof and len(binding.proof.old_digests) > 1:
                # The first release's proof lists a whole run, which is too much to keep for every label.
                binding = _Binding(digest=_OTHER_CONTENT, is_proved=binding.is_proved)
            entries.append({"id": row_id, "shown_at": shown_at} | binding.to_json())
        if entries:
            json_lines.append_entries(self._folder / _LOG, entries)
            self._unsaved = {}
