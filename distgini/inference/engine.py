"""Choosing between a model's own framework and ONNX Runtime, and converting the model for the latter.

Whichever of the two runs the model is its *engine*, and the model's own framework is the *native* one. Cached
results (shards) belong to one engine, so a change of engine runs the model on every row again.
"""

from collections.abc import Collection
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
from distgini.inference import conversion, converted_store, cost, description, extraction, samples
from distgini.inference.description import DescribedModel
from distgini.models import backends, batch_sizes, loaded_files
from distgini.models.base import NATIVE, ONNX_RUNTIME, ModelSpec
from distgini.storage.shards import ArrowFile, Cache, cache_key

# Input values for each core, from which converting repays its few seconds: on two cores, 33,000 images of
# 32×32 or 660 of 224×224. See benchmarks/engines.py.
_VALUES_TO_REPAY = 5e7
_USUAL_IMAGE = (224, 224, 3)
_LEAST_SPEEDUP = 0.9  # below 1, since its workers also save importing the framework
# A converted model is compared with the original on about this many input values, in so many rows.
_CHECKED_VALUES = 1 << 19
_FEWEST_CHECKED, _MOST_CHECKED = 4, 64
_CONVERTERS = {"keras": "tf2onnx", "torch": "onnx", "transformers": "onnx"}


@dataclass(frozen=True)
class EngineChoice:
    name: str
    reason: str
    model: DescribedModel | None = None  # the converted one


class _StaysNative(Exception):
    """The model is not converted. The message gives the reason, worded to follow "…, since"."""


@dataclass(frozen=True)
class EngineChooser:
    spec: ModelSpec
    pool: Dataset
    wanted: Collection[str]  # the columns that the methods need or use
    runner: RayRunner
    cache: Cache

    def choose(self, asked: str, engine_before: str | None) -> EngineChoice:
        """Follow --engine. `engine_before` is that of the last run in the folder, if there was one."""
        if self.spec.file.backend == "onnx":
            return EngineChoice(ONNX_RUNTIME, "it is an ONNX model")
        if asked == NATIVE:
            return EngineChoice(NATIVE, "--engine is native")
        try:
            return self._onnx_runtime(is_required=asked == ONNX_RUNTIME, engine_before=engine_before)
        except _StaysNative as reason:
            if asked == ONNX_RUNTIME:
                raise InputError(
                    f"{self.spec.file}: cannot run with --engine onnxruntime, since {reason}. Leave that out."
                ) from None
            return EngineChoice(NATIVE, str(reason))

    def _check_possible(self) -> None:
        spec = self.spec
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

    def _check_worthwhile(self, is_cached: bool) -> None:
        file = self.spec.file
        if file.backend == "python":
            raise _StaysNative("a Python object is converted only on request")
        if file.takes_text or file.is_transformer:
            raise _StaysNative(
                "matrix products, of which a transformer consists, are no faster in ONNX Runtime"
            )
        if is_cached:
            return
        if not is_image(self._row_shape):
            raise _StaysNative("only models of images gain from ONNX Runtime")
        if len(self.pool) * batch_sizes.row_values(self._row_shape) < _VALUES_TO_REPAY * cores():
            raise _StaysNative("the pool is too small to repay converting the model")

    def _onnx_runtime(self, is_required: bool, engine_before: str | None) -> EngineChoice:
        """Return the converted model, or raise `_StaysNative`."""
        self._check_possible()
        # Speed decides only if neither --engine nor the shards of the last run do.
        goes_by_speed = not is_required and engine_before != ONNX_RUNTIME
        if goes_by_speed and engine_before == NATIVE:
            raise _StaysNative("the last run in this folder did, and its shards are reused")
        spec = replace(self.spec, engine=ONNX_RUNTIME, engine_versions=backends.converter_versions())
        file = self.cache.existing(cache_key("converted", spec.identity(frozenset([ACTIVATIONS, FEATURES]))))
        facts = self._stored_facts(file)
        if goes_by_speed:
            self._check_worthwhile(is_cached=bool(facts))
            if self.runner.may_use_gpus():
                raise _StaysNative("ONNX Runtime has not been measured to be faster on a GPU")
        facts = facts or self._convert(file)
        if facts["failure"]:
            raise self._announced(facts["failure"], is_required)
        if FEATURES in self.wanted and facts["info"]["features"] and not facts["gives_features"]:
            raise self._announced(
                "a method uses features, which the converted model does not give", is_required
            )
        if goes_by_speed and facts["speedup"] < _LEAST_SPEEDUP:
            raise self._announced(f"ONNX Runtime had only {facts['speedup']:.2f} of its speed", is_required)
        reason = (
            f"on {facts['rows_checked']} rows it is within {facts['deviation']:.1g} of the native outputs"
        )
        console.say(f"The model runs in ONNX Runtime: {reason}.")
        spec = replace(spec, converted=self.cache.file(file.name).location)
        return EngineChoice(ONNX_RUNTIME, reason, description.from_stored(spec, facts, file, self.cache))

    @staticmethod
    def _announced(reason: str, is_required: bool) -> _StaysNative:
        """Tell the user why the model stays native, unless an error will, and return the exception."""
        if not is_required:
            console.say(f"The model runs in its own framework, since {reason}.")
        return _StaysNative(reason)

    @staticmethod
    def _stored_facts(file: ArrowFile) -> dict[str, Any] | None:
        """Return what an earlier conversion found, in this folder or another, if that is still valid."""
        facts = file.metadata()
        if not facts and converted_store.fetch(file):
            facts = file.metadata()
        return facts if facts and loaded_files.are_unchanged(facts["loaded_files"]) else None

    def _convert(self, file: ArrowFile) -> dict[str, Any]:
        """Convert the model in another process, while whatever will run it gets ready."""
        if self.spec.file.takes_text:
            n_rows = _MOST_CHECKED // 4
        else:
            n_rows = _CHECKED_VALUES // batch_sizes.row_values(self._row_shape)
        sample = samples.draw(self.pool, min(max(n_rows, _FEWEST_CHECKED), _MOST_CHECKED))
        console.say("Converting the model to ONNX, once.")

        def start_actors() -> None:
            seconds = cost.guess_seconds(self.spec, self.pool)
            actors = self.runner.actors(len(self.pool), ONNX_RUNTIME, seconds)
            if self.runner.is_in_process:
                extraction.import_engine(None)
            else:
                actors.warm(extraction.import_engine, None)

        try:
            self.runner.in_new_process(partial(conversion.convert, self.spec, sample, file), start_actors)
        except ChildProcessError as error:
            return {"failure": f"converting it failed ({error})"}
        converted_store.keep(file)
        facts: dict[str, Any] = file.metadata()
        return facts
