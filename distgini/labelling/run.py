"""A finished run, opened for labelling with neither the model nor Ray.

A *place* is a row's index in these arrays.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.algorithms import groups, weighing
from distgini.algorithms.groups import Group
from distgini.algorithms.outputs import probabilities
from distgini.algorithms.ties import tie_keys
from distgini.core import console
from distgini.core.errors import InputError, RunError, reading
from distgini.core.types import UNKNOWN
from distgini.data import matching, previews
from distgini.data.classes import Classes
from distgini.data.previews import Preview
from distgini.execution.local import LocalRunner
from distgini.methods.signals import SIGNAL, Signals, evidence_of
from distgini.pipeline import mistakes, stored
from distgini.report import queue_file
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.workspace import MANIFEST

_LIKELIEST = 30  # classes that the page knows for each row
_MOST_OTHER_RANKINGS = 8
_REMEMBERED_PREVIEWS = 4000


class StoredRun:
    def __init__(self, run: Folder, inputs: Sequence[str], trust: bool) -> None:
        self._run, self.summary, self.notes = run, run.read(SUMMARY), list[str]()
        self.classes = Classes(len(self.summary["classes"]), tuple(self.summary["classes"]))
        table = self._table(f"rankings/{next(iter(self.summary['methods']))}.parquet").select(
            ["id", "row", "predicted", "confidence"]
        )
        ranked = table["row"].to_numpy()
        table = table.append_column("label", [np.full(len(table), UNKNOWN, np.int32)])
        if (run.location / stored.LABELLED).file():
            table = pa.concat_tables([table, self._table(stored.LABELLED)])
        table = table.sort_by("row")
        self.ids, self.rows = table["id"].combine_chunks(), table["row"].to_numpy()
        self.predicted, self._confidence, self.labels = (
            table[name].to_numpy() for name in ("predicted", "confidence", "label")
        )
        queue = queue_file.read(run)
        is_drawn = (
            queue["random"].to_numpy(zero_copy_only=False)
            if "random" in queue.column_names
            else np.zeros(len(queue), bool)
        )
        first = queue["row"].to_numpy()[~is_drawn]
        self.order = self.places(np.r_[first, ranked[~np.isin(ranked, queue["row"].to_numpy())]])
        self.ties = tie_keys(self.ids, self.summary["settings"]["seed"])
        self.signals = self._stored_signals() or self._signals_of_rankings()
        self._parts = stored.parts_of(run, trust)
        self._logits = self.summary["outputs"] == "logits"
        self._part_of = np.zeros(len(self.rows), np.int32)
        for number, part in enumerate(self._parts):
            self._part_of[self.places(part.rows)] = number
        if not self._parts:
            self.notes.append(
                "This run's outputs are no longer at hand, so only its predictions show. Run it again to "
                "get more."
            )
        self._previews = dict[tuple[int, int], Preview]()
        self._open_inputs(inputs, trust)

    def _table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        with reading(file := self._run.location / name, "Parquet"), file.open() as stream:
            return pq.ParquetFile(stream).read(columns)

    def places(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.rows, rows)

    def _stored_signals(self) -> Signals | None:
        file = self._run.cache.existing(self._run.read(MANIFEST).get("signals") or "")
        if not file.is_intact():
            return None
        arrays = file.load()
        order = np.argsort(arrays["rows"])
        return Signals(arrays["predicted"][order], arrays["doubt"][order], arrays["evidence"][order])

    def _signals_of_rankings(self) -> Signals:
        """The output's own doubt, and where each method has put the row."""
        columns = []
        for method in [name for name in self.summary["methods"] if name != "random"][:_MOST_OTHER_RANKINGS]:
            table = self._table(f"rankings/{method}.parquet", ["row", "score"])
            column = np.ones(len(self.rows))
            column[self.places(table["row"].to_numpy())] = weighing.ranks(table["score"].to_numpy())
            columns.append((column, SIGNAL))
        return Signals(self.predicted, 1 - self._confidence, evidence_of(1 - self._confidence, columns))

    def _open_inputs(self, moved: Sequence[str], trust: bool) -> None:
        """Files may have come and gone since the run. Then its rows are found again by id."""
        self._inputs = stored.inputs_of(self._run, moved, trust)
        self._input_rows = self.rows
        if self._inputs is None:
            self.notes.append(
                "This run ranked saved outputs, so only ids show. Pass the rows themselves as --inputs."
            )
        elif self._inputs.identity != self._run.read(MANIFEST).get("pool", {}).get("identity"):
            self._input_rows = matching.by_id(self._inputs, self.ids)[0]
            if (
                (self._input_rows < 0).all()
                and len(self._inputs) == self.summary["rows"]
                and not self._run.read(MANIFEST)["inputs"]
            ):
                console.warn(
                    "--inputs has other ids than the saved outputs, so their rows are matched by position."
                )
                self._input_rows = self.rows
            elif (self._input_rows < 0).all():
                raise InputError(
                    f"No row of the run, such as {self.ids[0].as_py()!r}, is in {self._inputs.uris[0]}. "
                    "Pass the pool as --inputs."
                )

    @cached_property
    def can_be_shown(self) -> np.ndarray:
        return self._input_rows >= 0

    def id_of(self, place: int) -> str:
        return str(self.ids[place].as_py())

    def previews(self, places: np.ndarray, side: int) -> dict[int, Preview]:
        """They are remembered, since a compressed file is slow to read at random."""
        known, places = self._previews, places[self.can_be_shown[places]]
        found = {place: one for place in places.tolist() if (one := known.get((place, side)))}
        missing = {int(self._input_rows[place]): place for place in places.tolist() if place not in found}
        if self._inputs and missing:
            for row, preview in previews.of(self._inputs, np.array(list(missing)), side):
                found[missing[row]] = known[missing[row], side] = preview
            for key in list(known)[:-_REMEMBERED_PREVIEWS]:
                known.pop(key, None)
        return found

    def likeliest(self, place: int) -> list[tuple[int, float]]:
        """Classes with their probabilities."""
        with suppress(RunError, InputError, OSError):  # a later run may have removed the shard
            if self._parts:
                part = self._parts[self._part_of[place]]
                outputs = part.shard.load()["outputs"][np.searchsorted(part.rows, self.rows[place])]
                p = probabilities(outputs, self._logits)
                return [(int(one), float(p[one])) for one in np.argsort(-p, kind="stable")[:_LIKELIEST]]
        return [(int(self.predicted[place]), float(self._confidence[place]))]

    def groups(self, labels: np.ndarray, others: np.ndarray) -> list[Group]:
        """By place. Without the shards, a row is known by its prediction and its signals alone."""
        wrong = np.flatnonzero((labels != UNKNOWN) & (labels != self.predicted))
        with suppress(RunError, InputError, OSError):
            if self._parts:
                found = mistakes.grouped(
                    self._parts,
                    self._logits,
                    self.rows[wrong],
                    labels[wrong],
                    self.rows[others],
                    LocalRunner(),
                )
                return [
                    replace(one, mistakes=self.places(one.mistakes), lookalikes=self.places(one.lookalikes))
                    for one in found
                ]
        is_open = np.isin(np.arange(len(labels)), others)
        return [
            one
            for one in groups.find(self.signals.evidence, self.predicted, labels, is_open)
            if not one.is_cluster
        ]
