"""Choosing between a model's own framework and ONNX Runtime, by converting the model and timing both.

Whichever of the two runs the model is its *engine*, and the model's own framework is the *native* one.
Results are cached in *shards*, which are blocks of rows.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.shapes import is_image
from distgini.core.threads import cores
from distgini.core.types import ACTIVATIONS, DROPOUT, FEATURES
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import (
    conversion,
    converted_store,
    cost,
    description,
    extraction,
    generations,
    stand_ins,
)
from distgini.inference.agreement import Agreement
from distgini.inference.description import DescribedModel
from distgini.models import backends, batch_sizes
from distgini.models.base import NATIVE, ONNX_RUNTIME, ModelSpec
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, Cache

# Input values for each core, from which converting a model of images repays its few seconds: on two cores,
# 33,000 images of 32×32 or 660 of 224×224. See benchmarks/engines.py.
_VALUES_TO_REPAY = 5e7
# The guessed seconds for each core from which any other model is tried: 3,000 sentences for DistilBERT.
_SECONDS_TO_REPAY = 40
_USUAL_IMAGE = (224, 224, 3)
_IMPORT_SECONDS = 3  # that a worker saves by not importing the framework
# With so few workers, importing the framework in each would slow the conversion by more than they could gain.
_TOO_FEW_TO_WORK_MEANWHILE = 2
_CONVERTERS = {"keras": "tf2onnx", "torch": "onnx", "transformers": "onnx"}


@dataclass(frozen=True)
class EngineChoice:
    name: str
    reason: str
    model: DescribedModel | None = None  # the converted one
    row_seconds: float | None = None  # on one core, if that has been measured
    fresh_check: Agreement | None = None  # of the converted model with the original, if it was made just now


class _StaysNative(Exception):
    """The model is not converted. The message gives the reason, worded to follow "…, since"."""


def _one_after_another(*steps: Callable[[], None]) -> None:
    for step in steps:
        step()


@dataclass(frozen=True)
class EngineChooser:
    spec: ModelSpec
    pool: Dataset
    wanted: Collection[str]  # the columns that the methods need or use
    runner: RayRunner
    cache: Cache
    engine_before: str | None  # that of the last run in the folder, if it had this model
    n_rows_to_run: int  # roughly those that the last run did not have
    # Runs the native model over the pool until a file exists, to use the time that the conversion takes.
    run_natively_until: Callable[[Location], None] | None = None
    # More work for the converting process, which has the model loaded, and whether that repays converting.
    after_converting: Callable[[], None] | None = None
    is_worth_converting: bool = False

    def choose(self, asked: str) -> EngineChoice:
        """Follow --engine."""
        if self.spec.file.backend == "onnx":
            return EngineChoice(ONNX_RUNTIME, "it is an ONNX model")
        if asked == NATIVE:
            return EngineChoice(NATIVE, "--engine is native")
        try:
            return self._onnx_runtime(is_required=asked == ONNX_RUNTIME)
        except _StaysNative as reason:
            if asked == ONNX_RUNTIME:
                raise InputError(
                    f"{self.spec.file}: cannot run with --engine onnxruntime, since {reason}. Leave that out."
                ) from None
            return EngineChoice(NATIVE, str(reason))

    def _check_possible(self) -> None:
        spec = self.spec
        if spec.file.prompt:
            raise _StaysNative("a language model is not converted")
        if spec.file.has_regions:
            raise _StaysNative("a detector or a tagger is not converted")
        if spec.file.is_called or (spec.file.held and spec.file.held.pickled is None):
            raise _StaysNative("only a PyTorch, Transformers or Keras network that can be saved is converted")
        if spec.precision != "full":
            raise _StaysNative("half precision runs in the model's own framework")
        if lacking := sorted({ACTIVATIONS, DROPOUT}.intersection(self.wanted)):
            raise _StaysNative(f"a method needs {lacking[0]}, which a converted model does not give")
        for package in ("onnxruntime", _CONVERTERS[spec.file.framework]):
            if not find_spec(package):
                raise _StaysNative(f"{package} is not installed (see the `onnx` extra)")

    @property
    def _row_shape(self) -> tuple[int | None, ...]:
        """The shape of the model's rows, as far as that is known before it is loaded."""
        spec, first = self.spec, self.pool.sources[0]
        declared_shape = spec.row_shape if spec.is_shape_given else spec.file.input_shape
        if declared_shape:
            return declared_shape
        return _USUAL_IMAGE if first.is_encoded or spec.file.preprocesses else first.data.shape[1:]

    def _repays_converting(self) -> bool:
        n_rows = self.n_rows_to_run / cores()
        if is_image(self._row_shape) and not self.spec.file.takes_text:
            return n_rows * batch_sizes.row_values(self._row_shape) >= _VALUES_TO_REPAY
        return n_rows * cost.guess_seconds(self.spec, self.pool) / len(self.pool) >= _SECONDS_TO_REPAY

    def _check_worthwhile(self, is_cached: bool) -> None:
        if generations.has_copy_differed(self.spec, self.cache):
            raise _StaysNative("a converted copy of it once gave other outputs")
        if not self.is_worth_converting:
            if self.spec.file.backend == "python":
                raise _StaysNative("a Python object is converted only on request")
            if self.engine_before == NATIVE and not self._repays_converting():
                raise _StaysNative("the last run in this folder did, and its shards are reused")
            if not is_cached and not self._repays_converting():
                raise _StaysNative("the pool is too small to repay converting the model")
        if self.runner.may_use_gpus():
            raise _StaysNative("ONNX Runtime has not been measured to be faster on a GPU")

    def _check_faster(self, row_seconds: dict[str, float]) -> None:
        seconds_lost = (row_seconds[ONNX_RUNTIME] - row_seconds[NATIVE]) * self.n_rows_to_run / cores()
        if seconds_lost > _IMPORT_SECONDS:
            share = row_seconds[NATIVE] / row_seconds[ONNX_RUNTIME]
            raise self._announced(f"ONNX Runtime had only {share:.2f} of its speed", is_required=False)

    def _onnx_runtime(self, is_required: bool) -> EngineChoice:
        """Return the converted model, or raise `_StaysNative`."""
        self._check_possible()
        spec = replace(self.spec, engine=ONNX_RUNTIME, engine_versions=backends.converter_versions())
        file = converted_store.file_for("converted", spec, self.cache)
        stored_facts = converted_store.valid_facts(file)
        # Speed decides only if neither --engine nor the shards of the last run do.
        goes_by_speed = not is_required and self.engine_before != ONNX_RUNTIME
        if goes_by_speed:
            self._check_worthwhile(is_cached=bool(stored_facts))
        facts = stored_facts or self._convert(file, is_required)
        if facts["failure"]:
            raise self._announced(facts["failure"], is_required)
        if FEATURES in self.wanted and facts["info"]["features"] and not facts["gives_features"]:
            raise self._announced(
                "a method uses features, which the converted model does not give", is_required
            )
        row_seconds = facts["row_seconds"]
        if goes_by_speed:
            self._check_faster(row_seconds)

        speedup = row_seconds[NATIVE] / row_seconds[ONNX_RUNTIME]
        reason = (
            f"it measured {speedup:.1f} times the native speed, and on {facts['rows_checked']} rows it is "
            f"within {facts['deviation']:.1g} of the native outputs"
        )
        console.say(f"The model runs in ONNX Runtime: {reason}.")
        spec = replace(spec, converted=self.cache.file(file.name).location)
        model = description.from_stored(spec, facts, file, self.cache)
        model = replace(model, reuses_native_shards=not is_required)
        check = None if stored_facts else Agreement("agrees", facts["rows_checked"], facts["deviation"])
        return EngineChoice(ONNX_RUNTIME, reason, model, row_seconds[ONNX_RUNTIME], check)

    @staticmethod
    def _announced(reason: str, is_required: bool) -> _StaysNative:
        """Tell the user why the model stays native, unless an error will, and return the exception."""
        if not is_required:
            console.say(f"The model runs in its own framework, since {reason}.")
        return _StaysNative(reason)

    def _while_converting(self, file: ArrowFile, is_required: bool) -> None:
        """Start whatever will run the model. If that is many workers, they begin with the native one."""
        seconds = cost.guess_seconds(self.spec, self.pool)
        actors = self.runner.actors(len(self.pool), ONNX_RUNTIME, seconds)
        has_many_workers = self.runner.workers > _TOO_FEW_TO_WORK_MEANWHILE
        if self.runner.is_in_process:
            extraction.import_engine(None)
        elif self.run_natively_until and has_many_workers and not is_required:
            self.run_natively_until(file.location)
        else:
            actors.warm(extraction.import_engine, None)

    def _convert(self, file: ArrowFile, is_required: bool) -> dict[str, Any]:
        """Convert the model in another process, and return what that has found."""
        console.say("Converting the model to ONNX, once.")
        n_rows = stand_ins.rows_to_check(self.spec, self.pool)
        candidates = stand_ins.candidates(self.pool, n_rows)
        steps: list[Callable[[], None]] = [partial(conversion.convert, self.spec, candidates, n_rows, file)]
        if self.after_converting:
            steps.append(self.after_converting)
        file.location.delete()  # an outdated one would be taken for the end of the conversion
        try:
            meanwhile = partial(self._while_converting, file, is_required)
            self.runner.in_new_process(partial(_one_after_another, *steps), meanwhile)
        except ChildProcessError as error:
            if not file.is_intact():
                return {"failure": f"converting it failed ({error})"}
        converted_store.keep(file)
        facts: dict[str, Any] = file.metadata()
        return facts
