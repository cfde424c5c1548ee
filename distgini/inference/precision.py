"""Measuring on a sample how far half precision moves the ranking."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms import weighing
from distgini.core import console
from distgini.core.types import Arrays
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import samples
from distgini.inference.columns import Columns, gather
from distgini.inference.samples import POOL_INDEXES, Sample
from distgini.models import backends
from distgini.models.base import ONNX_RUNTIME, ModelSpec
from distgini.storage.shards import Cache, cache_key
from distgini.tasks.base import Task

_SAMPLE_ROWS = 512
# Past these the user is warned: the correlation of the two rankings, the share of the first tenth that stays
# in it, and the share of predictions that change.
_LEAST_CORRELATION, _LEAST_KEPT, _MOST_CHANGED = 0.99, 0.9, 0.01


def _outputs(spec: ModelSpec, sample: Sample) -> Arrays:
    return samples.predict(spec, backends.predictor(spec), sample, frozenset())


def full_outputs(spec: ModelSpec, pool: Dataset, runner: RayRunner, cache: Cache) -> Arrays:
    """Return the `outputs` and `pool_indexes` of a sample of the pool, in full precision."""
    spec = replace(spec, precision="full")
    file = cache.file(cache_key("full precision", spec.identity(), pool.identity))
    if not file.is_intact():
        actors = runner.actors(len(pool), spec.runtime)
        [(_, arrays, _)] = actors.map(partial(_outputs, spec), [samples.draw(pool, _SAMPLE_ROWS)])
        file.save(arrays)
    return file.load()


def _lacks_half_instructions() -> bool:
    """Return whether this machine's processor is known to have no bfloat16 arithmetic."""
    try:
        return "bf16" not in Path("/proc/cpuinfo").read_text()
    except OSError:
        return False


def warn_if_emulated(spec: ModelSpec, devices: list[dict[str, Any]]) -> None:
    """Warn if half precision ran on a processor, or in an engine, that only emulates it."""
    ran_on_cpu = any(worker["device"] == "CPU" for worker in devices)
    if ran_on_cpu and (spec.runtime == ONNX_RUNTIME or _lacks_half_instructions()):
        console.warn("Half precision was emulated on this CPU, which is slower than --precision full.")


def _rank_correlation(ranks: np.ndarray, other_ranks: np.ndarray) -> float:
    """Return Spearman's correlation. Where all rows tie it is undefined, and 1 stands for equal ranks."""
    if np.ptp(ranks) == 0 or np.ptp(other_ranks) == 0:
        return float(np.array_equal(ranks, other_ranks))
    return float(np.corrcoef(ranks, other_ranks)[0, 1])


def _first_tenth(ranks: np.ndarray) -> np.ndarray:
    return np.argsort(-ranks, kind="stable")[: max(len(ranks) // 10, 1)]


def compare(full: Arrays, columns: Columns, task: Task, are_logits: bool) -> dict[str, Any] | None:
    """Compare the sample's order of uncertainty in both precisions, and warn if they are far apart."""
    n_rows = len(full.get(POOL_INDEXES, ()))
    if n_rows < 2:
        return None
    in_full = full["outputs"]
    in_half = gather(columns.parts, "outputs", full[POOL_INDEXES])

    ranks_in_full = weighing.ranks(task.uncertainty(in_full, are_logits))
    ranks_in_half = weighing.ranks(task.uncertainty(in_half, are_logits))
    correlation = _rank_correlation(ranks_in_full, ranks_in_half)
    kept = float(np.isin(_first_tenth(ranks_in_full), _first_tenth(ranks_in_half)).mean())
    changed = float(task.predict(in_full, are_logits).differ_from(task.predict(in_half, are_logits)).mean())

    figures = (
        f"on {n_rows:,} rows, the rank correlation with full precision is {correlation:.4f}, "
        f"{kept:.0%} of the first tenth stay in it, and {changed:.1%} of the predictions change"
    )
    if correlation < _LEAST_CORRELATION or kept < _LEAST_KEPT or changed > _MOST_CHANGED:
        console.warn(f"Half precision moves the ranking far: {figures}. Use --precision full.")
    else:
        console.say(f"Half precision: {figures}.")
    return {
        "rows": n_rows,
        "rank_correlation": correlation,
        "first_tenth_kept": kept,
        "predictions_changed": changed,
    }
