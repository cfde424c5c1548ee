"""Converting a model to ONNX and checking it on real rows. It runs once, in a process of its own."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from distgini.core.errors import InputError, RunError, one_line
from distgini.core.types import FEATURES, Arrays
from distgini.inference import samples
from distgini.inference.samples import POOL_INDEXES, Batches, Sample
from distgini.models import backends
from distgini.models.base import NATIVE, ONNX_RUNTIME, ModelInfo, ModelSpec
from distgini.models.export import NotConvertible
from distgini.models.predictor import Predictor
from distgini.storage.shards import ArrowFile

# The most by which an output of the converted model may differ from that of the native (original) one, or
# else this share of the largest output, which for logits of 15 allows 3e-4.
TOLERANCE, _SHARE_OF_LARGEST = 1e-4, 2e-5


def seconds_per_row(predictor: Predictor, row_batches: Batches) -> float:
    """Time one full batch of a model that has run before, and return the best time for a row.

    It measures processor time, which does not grow when Ray starts on the same cores.
    """
    by_length = sorted((rows for _, rows in row_batches), key=lambda rows: rows.shape[1:])
    rows = by_length[len(by_length) // 2]  # texts of a middling length
    rows = rows[np.arange(predictor.rows_per_batch(rows)) % len(rows)]  # repeated until they fill a batch
    timings: list[float] = []
    while sum(timings) < 0.05 and len(timings) < 5:
        start_time = time.process_time()
        predictor.predict(rows)
        timings.append(time.process_time() - start_time)
    return max(min(timings), 1e-9) / len(rows)


def _has_same_features(expected: Arrays, actual: Arrays) -> bool:
    if FEATURES not in expected.keys() & actual.keys() or expected[FEATURES].shape != actual[FEATURES].shape:
        return False
    scale = max(float(np.abs(expected[FEATURES]).max()), 1)
    return bool(np.abs(expected[FEATURES] - actual[FEATURES]).max() <= TOLERANCE * scale)


def _convert(
    spec: ModelSpec, native: Predictor, info: ModelInfo, candidates: Sample, n_rows: int
) -> tuple[bytes, dict[str, Any]]:
    """Return the ONNX graph and the facts about it, or raise `NotConvertible` if its outputs differ."""
    from distgini.models.onnx.converted import ConvertedModel

    row_batches = samples.most_varied(samples.batches(spec, native, candidates), n_rows)
    expected = samples.predict(native, row_batches, frozenset([FEATURES] if info.features else []))
    if not expected:
        raise RunError("none of the rows on which to check it can be read")
    exported = native.model.export()
    model = ConvertedModel(str(spec.file), exported, info)
    converted = Predictor(model)
    # The copy reads the rows for itself, since it also has a copy of the preprocessing.
    own_batches = samples.batches(spec, converted, samples.narrowed(candidates, expected[POOL_INDEXES]))
    actual = samples.predict(converted, own_batches, frozenset([FEATURES] if model.gives_features else []))
    if actual["outputs"].shape != expected["outputs"].shape:
        raise NotConvertible("the converted model gives outputs of another shape")
    deviation = float(np.abs(actual["outputs"] - expected["outputs"]).max())
    tolerance = max(TOLERANCE, _SHARE_OF_LARGEST * float(np.abs(expected["outputs"]).max()))
    if not np.isfinite(deviation) or deviation > tolerance:
        raise NotConvertible(
            f"the converted model's outputs differ by {deviation:.2g}, more than {tolerance:.2g}"
        )
    facts = {
        "exported": exported.settings,
        "gives_features": _has_same_features(expected, actual),
        "deviation": deviation,
        "rows_checked": len(actual["outputs"]),
        "row_seconds": {
            NATIVE: seconds_per_row(native, row_batches),
            ONNX_RUNTIME: seconds_per_row(converted, row_batches),
        },
    }
    return exported.graph, facts


def convert(spec: ModelSpec, candidates: Sample, n_rows: int, file: ArrowFile) -> None:
    """Save the model's description, with the converted model or else the reason for the `failure`.

    The two are compared and timed on `n_rows` of the candidates that are unlike each other.
    """
    loaded = backends.loaded_model(replace(spec.native, batch_size=None))
    info, head = loaded.predictor.model.describe()  # `head` is the weights of the last dense layer
    facts: dict[str, Any] = {"info": asdict(info), "loaded_files": loaded.files, "failure": None}
    graph = b""
    try:
        graph, conversion_facts = _convert(spec, loaded.predictor, info, candidates, n_rows)
        facts |= conversion_facts
    except NotConvertible as reason:
        facts["failure"] = str(reason)
    except (InputError, RunError, OSError, MemoryError):  # these are no verdict on the model
        raise
    except Exception as error:
        facts["failure"] = f"converting it failed ({type(error).__name__}: {one_line(error)})"
    file.save({"graph": np.frombuffer(graph, np.uint8), **head}, facts)
