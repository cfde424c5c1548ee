"""Choosing the cheap copy of a model that --screen runs over the pool: int8, half precision, or none.

On a CPU the choice goes by timings of this model on this kind of processor, which are kept for later runs.
The *engine* is what runs the model itself: its own framework, or ONNX Runtime.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from distgini.algorithms.screening import LEAST_DEPTH
from distgini.core import console
from distgini.core.threads import cores
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import converted_store, copy_trial, cost, stand_ins
from distgini.inference.copy_trial import BFLOAT16, INT8
from distgini.inference.description import DescribedModel
from distgini.inference.engine import EngineChoice
from distgini.models.base import NATIVE, ModelSpec
from distgini.storage.shards import ArrowFile, Cache

# The seconds for each core from which a pool repays trying the copies: if they are only guessed, and the
# model has still to be loaded and converted; and if the conversion has measured them.
_GUESSED_SECONDS_TO_REPAY, _MEASURED_SECONDS_TO_REPAY = 20, 15
# About so many rows go through the model itself for each row of the queue. See benchmarks/screening.py.
_EXACT_ROWS_PER_QUEUED = {INT8: 10, BFLOAT16: 3}
_MOST_TIME = 0.85  # of that without a copy, for a copy to be used
_LEAST_SECONDS_SAVED = 5  # which the workers take to import a second runtime, and to load the model again


@dataclass(frozen=True)
class CopyChoice:
    name: str | None  # None if the model itself runs on every row
    reason: str
    model: DescribedModel | None = None


@dataclass(frozen=True)
class CopyChooser:
    spec: ModelSpec
    pool: Dataset
    budget: int  # the rows of the queue
    asked_engine: str  # under --engine native there is no ONNX graph, and so no copy in int8
    runner: RayRunner
    cache: Cache

    @cached_property
    def _file(self) -> ArrowFile:
        kind = "cheap copies without ONNX" if self.asked_engine == NATIVE else "cheap copies"
        return converted_store.file_for(kind, self.spec, self.cache)

    def _exact_share(self, copy: str) -> float:
        """Return roughly the share of the pool that the model itself has to see beside a copy."""
        return max(_EXACT_ROWS_PER_QUEUED[copy] * self.budget, LEAST_DEPTH) / len(self.pool)

    @property
    def _why_impossible(self) -> str | None:
        file = self.spec.file
        if file.prompt:
            return "none is made of a language model"
        if file.has_regions:
            return "none is made of a detector or a tagger"
        if file.is_called or (file.held and file.held.pickled is None):
            return "only a network that can be saved has one"
        if min(map(self._exact_share, _EXACT_ROWS_PER_QUEUED)) >= 1:
            return "most rows of so small a pool could reach the queue"
        return None

    @property
    def looks_worthwhile(self) -> bool:
        """Whether the pool seems to take long enough for a trial, before anything has been measured."""
        seconds = cost.guess_seconds(self.spec, self.pool) / cores()
        return not self._why_impossible and seconds >= _GUESSED_SECONDS_TO_REPAY

    @property
    def _least_row_seconds(self) -> float:
        return _MEASURED_SECONDS_TO_REPAY * cores() / len(self.pool)

    def trial(self) -> Callable[[], None] | None:
        """Return the function that makes and times the copies, unless there can be none."""
        if self._why_impossible:
            return None
        n_rows = stand_ins.rows_to_check(self.spec, self.pool)
        candidates = stand_ins.candidates(self.pool, n_rows)
        converted = converted_store.file_for("converted", self.spec, self.cache)
        return partial(
            copy_trial.try_copies,
            self.spec,
            candidates,
            n_rows,
            converted,
            self._file,
            self._least_row_seconds,
        )

    def _timings(self, engine: EngineChoice) -> dict[str, Any] | str:
        """Return what a trial has found, now or earlier, or else the reason why there was none."""
        if facts := converted_store.valid_facts(self._file):
            return facts
        is_worthwhile = self.looks_worthwhile
        if engine.row_seconds is not None:
            is_worthwhile = engine.row_seconds >= self._least_row_seconds
        trial = self.trial()
        too_quick = "the model gets through this pool too soon to repay making one"
        if not (is_worthwhile and trial):
            return too_quick
        console.say("Timing cheap copies of the model, once.")
        try:
            self.runner.in_new_process(trial, lambda: None)
        except ChildProcessError as error:
            return f"trying them failed ({error})"
        return converted_store.valid_facts(self._file) or too_quick

    def _in_int8(self, model: DescribedModel, facts: dict[str, Any]) -> DescribedModel:
        # Each trial calibrates on other rows, so the copy's outputs are cached under a hash of its graph.
        versions = (*model.spec.engine_versions, facts["graph_digest"])
        location = self.cache.file(self._file.name).location
        spec = replace(model.spec, precision=INT8, converted=location, engine_versions=versions)
        return DescribedModel(spec, model.info, model.head)

    @staticmethod
    def _in_half(model: DescribedModel) -> DescribedModel:
        return DescribedModel(replace(model.spec.native, precision="half"), model.info, model.head)

    def _fastest(self, model: DescribedModel, engine: EngineChoice, facts: dict[str, Any]) -> CopyChoice:
        row_seconds = facts["row_seconds"]
        own_seconds = row_seconds.get(engine.name) or max(row_seconds.values())
        shares, findings = {}, []  # of the time that the model alone would take
        for name in (INT8, BFLOAT16):
            if name in row_seconds:
                shares[name] = row_seconds[name] / own_seconds + self._exact_share(name)
                findings.append(f"{name} measured {own_seconds / row_seconds[name]:.1f} times its speed")
            else:
                findings.append(f"{name} is ruled out, since {facts['failures'][name]}")
        reason = ", and ".join(findings)
        best = min(shares, key=shares.__getitem__, default=None)
        seconds_without_copy = own_seconds * len(self.pool) / cores()
        most_share = min(_MOST_TIME, 1 - _LEAST_SECONDS_SAVED / seconds_without_copy)
        if best is None or shares[best] > most_share:
            return CopyChoice(None, f"none would save much on this pool: {reason}")
        return CopyChoice(best, reason, self._in_int8(model, facts) if best == INT8 else self._in_half(model))

    def choose(self, model: DescribedModel, engine: EngineChoice) -> CopyChoice:
        """Choose a copy of a model that `engine` runs."""
        if self._why_impossible:
            return CopyChoice(None, self._why_impossible)
        if self.runner.may_use_gpus():
            if self.spec.file.is_changed_by_half_precision:
                return CopyChoice(None, "half precision would change the Keras object itself")
            return CopyChoice("float16", "a GPU is fastest in half precision", self._in_half(model))
        facts = self._timings(engine)
        if isinstance(facts, str):
            return CopyChoice(None, facts)
        converted_store.keep(self.cache.file(self._file.name))
        return self._fastest(model, engine, facts)
