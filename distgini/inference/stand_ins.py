"""Checking, in every run, whatever takes the place of the user's model against the model itself.

There are two such *stand-ins*: outputs that an earlier run has stored in *shards*, and a copy of the model
that was converted to ONNX. No hash covers all that a model's outputs depend on, so a few rows go through the
model again, and other rows in each run. A `Part` is a shard with its rows' indexes in the pool.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import RunError
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import agreement, converted_store, cost, generations, region_agreement, samples
from distgini.inference.agreement import Agreement
from distgini.inference.columns import Part, gather
from distgini.inference.served import ServedInference
from distgini.models.base import ModelSpec
from distgini.models.prompt import Server
from distgini.storage.shards import ArrowFile, Cache

STORED_OUTPUTS, CONVERTED_COPY = "reused outputs", "converted copy"
# A check takes about this long on one core, as far as these numbers of rows allow.
_SECONDS, _FEWEST_ROWS, _MOST_ROWS = 0.25, 8, 128
# The rows are chosen among so many: stored outputs are quick to read, and inputs are not.
_MOST_PARTS, _MOST_STORED_ROWS, _CANDIDATES_PER_ROW = 8, 4096, 8


class OutOfDate(Exception):
    """A stand-in differs from the model. The user has been told, and the cache no longer offers it."""


def rows_to_check(spec: ModelSpec, pool: Dataset) -> int:
    """Return how many rows make a check: the cheaper the model, the more."""
    row_seconds = cost.guess_seconds(spec, pool) / len(pool)
    return int(np.clip(_SECONDS / max(row_seconds, 1e-9), _FEWEST_ROWS, _MOST_ROWS))


def candidates(pool: Dataset, n_rows: int) -> samples.Sample:
    """Return random rows, from which so many that are unlike each other can be chosen."""
    return samples.at_random(pool, _CANDIDATES_PER_ROW * n_rows)


def _varied_rows(parts: Sequence[Part], n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose rows whose stored outputs are unlike each other. Return their ascending indexes and outputs."""
    random = np.random.default_rng()
    some_parts = [parts[index] for index in random.permutation(len(parts))[:_MOST_PARTS]]
    rows = random.permutation(np.concatenate([part.rows for part in some_parts]))
    rows = np.sort(rows[:_MOST_STORED_ROWS])
    outputs = gather(some_parts, "outputs", rows)
    points = region_agreement.as_points(outputs) if outputs.dtype == object else outputs
    chosen = samples.unlike_each_other(points, n_rows)
    return rows[chosen], outputs[chosen]


@dataclass
class StandInChecks:
    """The checks of one run. Each raises `OutOfDate` if it fails."""

    runner: RayRunner
    cache: Cache
    entries: list[dict[str, Any]] = field(default_factory=list)  # for the summary

    @property
    def are_skipped(self) -> bool:
        """Whether this is a night without new rows, on which no model has to be loaded."""
        return any(entry["result"] == "skipped" for entry in self.entries)

    @property
    def has_any_failed(self) -> bool:
        return any(entry["result"] == "differs" for entry in self.entries)

    def _add(self, what: str, spec: ModelSpec, result: str, n_rows: int, difference: float | None) -> None:
        if difference is not None and not np.isfinite(difference):  # which JSON cannot hold
            difference = None
        entry = {"what": what, "model": str(spec.file), "rows": n_rows, "largest_difference": difference}
        self.entries.append(entry | {"result": result})

    def note_conversion(self, spec: ModelSpec, found: Agreement) -> None:
        """Record the comparison that was made when the model was converted in this run."""
        self._add(CONVERTED_COPY, spec, found.result, found.n_rows, found.largest_difference)

    def skip(self, spec: ModelSpec) -> None:
        """Say that stored outputs are used unchecked."""
        if not self.are_skipped:
            console.say("No row is new, so no model is run, and the stored outputs are used unchecked.")
        self._add(STORED_OUTPUTS, spec, "skipped", 0, None)

    def _judge(self, what: str, spec: ModelSpec, pool: Dataset, found: Agreement) -> None:
        self._add(what, spec, found.result, found.n_rows, found.largest_difference)
        if found.result == "agrees":
            return
        if found.result == "varies":
            console.warn(
                f"{spec.file} gives other outputs each time for the same rows, by up to "
                f"{found.largest_difference:.2g}: it is random, or a batch's rows affect each other. The "
                "outputs that were stored first are kept. If that is not meant, turn off its dropout."
            )
            return
        stand_in = "The outputs that an earlier run stored differ"
        if what == CONVERTED_COPY:
            stand_in = "The copy that was converted to ONNX differs"
        console.warn(
            f"{stand_in} from what {spec.file} gives now. Among {pluralize(found.n_rows, 'row')} that were "
            f"checked, the largest difference is {found.largest_difference:.2g}, at "
            f"{pool.where(found.worst_row)}. Something that the model depends on may have changed, such as a "
            "file, a package or a setting. All that was stored of it is dropped, and it runs on every row."
        )
        generations.begin_next(spec, self.cache, copy_differed=what == CONVERTED_COPY)
        if what == CONVERTED_COPY and spec.converted:
            converted_store.forget(ArrowFile(spec.converted))
        self.runner.shutdown()  # its actors may be too few for the whole pool
        raise OutOfDate

    def _check_stored_answers(
        self, spec: ModelSpec, server: Server, pool: Dataset, parts: Sequence[Part]
    ) -> None:
        """Ask a server again about a few rows, but only if the user wants that, since requests cost money."""
        if not server.checks_answers:
            return
        rows, stored = _varied_rows(parts, _FEWEST_ROWS)
        if found := ServedInference(pool, "pool", spec.file, self.cache).check(rows, stored):
            self._judge(STORED_OUTPUTS, spec, pool, found)

    def check_stored_outputs(self, spec: ModelSpec, pool: Dataset, parts: Sequence[Part]) -> None:
        """Compare reused shards with the model. If that is a converted copy, it has been checked itself."""
        if not parts:
            return
        if spec.file.server:
            self._check_stored_answers(spec, spec.file.server, pool, parts)
            return
        rows, stored = _varied_rows(parts, rows_to_check(spec, pool))
        compare = partial(agreement.of_stored_outputs, spec, rows, stored)
        actors = self.runner.actors(len(rows), spec.runtime)
        [(_, found, _)] = actors.map(compare, [samples.of_rows(pool, rows)])
        self._judge(STORED_OUTPUTS, spec, pool, found)

    def check_converted_copy(self, spec: ModelSpec, pool: Dataset, meanwhile: Callable[[], None]) -> None:
        """Compare a converted copy with the original, which is loaded in a process of its own."""
        n_rows = rows_to_check(spec, pool)
        compare = partial(agreement.of_converted_copy, spec, candidates(pool, n_rows), n_rows)
        try:
            found = self.runner.in_new_process(compare, meanwhile)
        except ChildProcessError as error:
            raise RunError(
                f"{spec.file} failed when its converted copy was to be compared with it ({error}). "
                "Run the command again, or with --engine native."
            ) from None
        self._judge(CONVERTED_COPY, spec, pool, found)
