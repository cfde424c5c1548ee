"""Making the cheap copies of a model that a CPU can run, and timing them. It has a process of its own.

One copy is the model's ONNX graph in int8. The other is the model in its own framework, in bfloat16.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from distgini.core import processor
from distgini.core.errors import one_line
from distgini.inference import conversion, samples
from distgini.inference.samples import Batches, Sample
from distgini.models import backends
from distgini.models.base import NATIVE, ONNX_RUNTIME, ModelInfo, ModelSpec
from distgini.models.export import Exported, NotConvertible
from distgini.models.predictor import Predictor
from distgini.storage.shards import ArrowFile, digest

INT8, BFLOAT16 = "int8", "bfloat16"
# A copy whose outputs follow the model's less closely than this would leave too many rows to the model.
_LEAST_CORRELATION = 0.9


class _Useless(Exception):
    """A copy cannot serve. The message gives the reason."""


def _timed(copy: Predictor, row_batches: Batches, expected: np.ndarray) -> float:
    """Return a copy's seconds for a row, if its outputs are roughly the `expected` ones."""
    outputs = samples.predict(copy, row_batches)["outputs"]
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(outputs.ravel(), expected.ravel())[0, 1]
    if not correlation >= _LEAST_CORRELATION:  # which is also so for NaN
        raise _Useless("its outputs are too far from the model's")
    return conversion.seconds_per_row(copy, row_batches)


def _full_graph(spec: ModelSpec, native: Predictor, converted: ArrowFile) -> Exported:
    """Return an ONNX model's own graph, or that which the conversion has stored."""
    if spec.file.backend == "onnx":
        return native.model.export()
    facts = converted.metadata()
    if not facts or facts["failure"]:
        raise _Useless(facts["failure"] if facts else "the model is not converted to ONNX")
    return Exported(converted.load()["graph"].tobytes(), **facts["exported"])


def _in_int8(name: str, full: Exported, info: ModelInfo, row_batches: Batches) -> tuple[Exported, Predictor]:
    from distgini.models.onnx.converted import ConvertedModel
    from distgini.models.onnx.int8 import to_int8

    def feeds() -> Iterator[dict[str, np.ndarray]]:  # a generator, since a transformer needs none
        model = ConvertedModel(name, full, info)
        yield from chain.from_iterable(model.feeds(rows) for _, rows in row_batches)

    exported = replace(full, graph=to_int8(full.graph, feeds()))
    return exported, Predictor(ConvertedModel(name, exported, info))


def _in_bfloat16(spec: ModelSpec) -> Predictor:
    if spec.file.backend == "onnx":
        raise _Useless("ONNX Runtime has none on a CPU")
    if spec.file.is_changed_by_half_precision:
        raise _Useless("it would change the Keras object itself")
    if not processor.has_bfloat16():
        raise _Useless("this processor has no instructions for it")
    return backends.loaded_model(replace(spec, precision="half")).predictor


def _reason(error: Exception) -> str:
    if isinstance(error, _Useless | NotConvertible):
        return str(error)
    return f"making it failed ({type(error).__name__}: {one_line(error)})"


def try_copies(
    spec: ModelSpec,
    candidates: Sample,
    n_rows: int,
    converted: ArrowFile,
    file: ArrowFile,
    least_seconds: float,
) -> None:
    """Save the graph in int8, and each copy's `row_seconds` or else the reason for its `failure`.

    Nothing is tried for a model whose conversion has shown that a row takes less than `least_seconds`.
    """
    row_seconds = dict((converted.metadata() or {}).get("row_seconds", {}))
    if row_seconds and min(row_seconds.values()) < least_seconds:
        return
    spec = replace(spec.native, batch_size=None)
    loaded = backends.loaded_model(spec)
    native = loaded.predictor
    info, _ = native.model.describe()
    row_batches = samples.most_varied(samples.batches(spec, native, candidates), n_rows)
    if not row_batches:
        return
    expected = samples.predict(native, row_batches)["outputs"]
    if not row_seconds:
        engine = ONNX_RUNTIME if spec.file.backend == "onnx" else NATIVE
        row_seconds[engine] = conversion.seconds_per_row(native, row_batches)

    facts: dict[str, Any] = {"info": asdict(info), "loaded_files": loaded.files, "failures": {}}
    graph = b""
    try:
        exported, copy = _in_int8(str(spec.file), _full_graph(spec, native, converted), info, row_batches)
        row_seconds[INT8] = _timed(copy, row_batches, expected)
        graph = exported.graph
        facts |= {"exported": exported.settings, "graph_digest": digest(graph)}
    except Exception as error:
        facts["failures"][INT8] = _reason(error)
    try:
        row_seconds[BFLOAT16] = _timed(_in_bfloat16(spec), row_batches, expected)
    except Exception as error:
        facts["failures"][BFLOAT16] = _reason(error)
    file.save({"graph": np.frombuffer(graph, np.uint8)}, facts | {"row_seconds": row_seconds})
