"""Whether some outputs are those that a model gives. All of this runs where the model is loaded.

A *stand-in* is whatever takes the model's place: outputs that an earlier run has stored, or a copy of the
model that was converted to ONNX.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from distgini.core.types import Arrays
from distgini.inference import region_agreement, samples
from distgini.inference.samples import POOL_INDEXES, Batches, Sample
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.models.predictor import Predictor

# By how much rounding may move an output, as a share of the largest one. Kernels sum in another order for
# another batch or processor, and a GPU may convolve with a mantissa of ten bits.
_CPU_TOLERANCE, _GPU_TOLERANCE, _HALF_TOLERANCE = 3e-4, 3e-3, 5e-2
_LOGIT_SIZE = 4  # as far as it bears on a detector's or a tagger's probabilities, which are what is compared
_NOISE_FACTOR = 4  # by which a random model's stored outputs may be farther from a pass than another pass is


@dataclass(frozen=True)
class Agreement:
    """The result is "varies" if the outputs differ, but no more than the model differs from itself."""

    result: Literal["agrees", "differs", "varies"]
    n_rows: int
    largest_difference: float = 0
    worst_row: int = 0  # its index in the pool


def _differences(spec: ModelSpec, outputs: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the (n,) largest difference in each row of two sets of outputs. It is ∞ for another width."""
    if spec.file.has_regions:
        return region_agreement.differences(spec.file.task, outputs, others)
    if outputs.shape != others.shape:
        return np.full(len(outputs), np.inf)
    is_same = (outputs == others) | (np.isnan(outputs) & np.isnan(others))
    with np.errstate(invalid="ignore"):
        differences = np.where(is_same, 0, np.abs(outputs - others))
    return np.where(np.isnan(differences), np.inf, differences).max(axis=1)


def _tolerance(spec: ModelSpec, predictor: Predictor, outputs: np.ndarray) -> float:
    share = _CPU_TOLERANCE if predictor.device == "CPU" else _GPU_TOLERANCE
    if spec.precision == "half" or predictor.model.has_half_weights:
        share = _HALF_TOLERANCE
    if spec.file.has_regions:
        return share * (1 if share == _HALF_TOLERANCE else _LOGIT_SIZE)
    return share * float(np.abs(outputs[np.isfinite(outputs)]).max(initial=1))


def _in_halves(row_batches: Batches) -> Batches:
    """Split each batch in two, so that its rows get other neighbours."""
    halves = []
    for pool_indexes, rows in row_batches:
        middle = len(rows) // 2
        halves += [(pool_indexes[:middle], rows[:middle]), (pool_indexes[middle:], rows[middle:])]
    return [(pool_indexes, rows) for pool_indexes, rows in halves if len(rows)]


def compare(spec: ModelSpec, predictor: Predictor, row_batches: Batches, stand_in: np.ndarray) -> Agreement:
    """Run a model on some rows, and compare a stand-in's outputs, which are in the pool's order."""
    results = samples.predict(predictor, row_batches)
    own = results["outputs"]
    differences, tolerance = _differences(spec, own, stand_in), _tolerance(spec, predictor, own)
    figures = len(own), float(differences.max()), int(results[POOL_INDEXES][differences.argmax()])
    if differences.max() <= tolerance:
        return Agreement("agrees", *figures)

    # A model that is random, or whose rows affect each other, does not agree with itself either.
    noise = _differences(spec, own, samples.predict(predictor, _in_halves(row_batches))["outputs"])
    is_noise = noise.max() > tolerance / _NOISE_FACTOR and differences.mean() <= _NOISE_FACTOR * noise.mean()
    return Agreement("varies" if is_noise else "differs", *figures)


def of_stored_outputs(
    spec: ModelSpec, pool_indexes: np.ndarray, stored: np.ndarray, sample: Sample
) -> Agreement:
    """Compare the `stored` outputs of a sample's ascending `pool_indexes` with those that the model gives."""
    predictor = backends.predictor(spec)
    row_batches = samples.batches(spec, predictor, sample)
    if not row_batches:
        return Agreement("agrees", 0)
    is_readable = np.isin(pool_indexes, np.concatenate([indexes for indexes, _ in row_batches]))
    return compare(spec, predictor, row_batches, stored[is_readable])


def _by_copy(spec: ModelSpec, candidates: Sample, n_rows: int) -> Arrays:
    """Run a converted copy on `n_rows` of the candidates that are unlike each other, and free it again."""
    copy = Predictor(backends.load(spec))
    return samples.predict(copy, samples.most_varied(samples.batches(spec, copy, candidates), n_rows))


def of_converted_copy(spec: ModelSpec, candidates: Sample, n_rows: int) -> Agreement:
    """Compare a converted copy with the original, on `n_rows` of the candidates.

    Each reads the rows for itself, since the copy also has a copy of the preprocessing.
    """
    by_copy = _by_copy(spec, candidates, n_rows)
    if not by_copy:
        return Agreement("agrees", 0)
    native = backends.loaded_model(spec.native).predictor
    row_batches = samples.batches(spec, native, samples.narrowed(candidates, by_copy[POOL_INDEXES]))
    return compare(spec, native, row_batches, by_copy["outputs"])
