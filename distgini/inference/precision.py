"""What --precision half does to a run: how far it moves the ranking, and whether it overflows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distgini.algorithms import weighing
from distgini.algorithms.outputs import Fault, output_stats
from distgini.core import console, processor
from distgini.core.errors import InputError
from distgini.core.types import Arrays, Runner, ShardRef
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import samples
from distgini.inference.columns import Columns, gather
from distgini.inference.samples import POOL_INDEXES
from distgini.models.base import ONNX_RUNTIME, ModelSpec
from distgini.storage.shards import Cache, cache_key
from distgini.tasks.base import Task

_SAMPLE_ROWS = 512
# Past these the user is warned: the correlation of the two rankings, the share of the first tenth that stays
# in it, and the share of predictions that change.
_LEAST_CORRELATION, _LEAST_KEPT, _MOST_CHANGED = 0.99, 0.9, 0.01


def full_outputs(spec: ModelSpec, pool: Dataset, runner: RayRunner, cache: Cache) -> Arrays:
    """Return the `outputs` and `pool_indexes` of a sample of the pool, in full precision."""
    spec = replace(spec, precision="full")
    file = cache.file(cache_key("full precision", spec.identity(), pool.identity))
    if not file.is_intact():
        actors = runner.actors(len(pool), spec.runtime)
        [(_, arrays, _)] = actors.map(partial(samples.outputs, spec), [samples.spread(pool, _SAMPLE_ROWS)])
        file.save(arrays, by_row=spec.file.has_regions)
    return file.load()


def _first_not_finite(shard: ShardRef) -> Fault | None:
    return output_stats(shard.load()).not_finite


def refuse_overflow(columns: Columns, runner: Runner) -> None:
    """Refuse values that are not finite as the fault of half precision, which is likelier than the row's."""
    faults = runner.map(_first_not_finite, columns.shards, cost="light")
    for part, fault in zip(columns.parts, faults, strict=True):
        if fault:
            where = columns.row_names.where(int(part.pool_indexes[fault.row]))
            raise InputError(
                f"The model's values for {where} are not finite in half precision, whose float16 ends at "
                "65,504. Use --precision full, which also shows whether that row is sound."
            )


def warn_if_emulated(spec: ModelSpec, devices: list[dict[str, Any]]) -> None:
    """Warn if half precision ran on a processor, or in an engine, that only emulates it."""
    ran_on_cpu = any(worker["device"] == "CPU" for worker in devices)
    if ran_on_cpu and (spec.runtime == ONNX_RUNTIME or processor.lacks_bfloat16()):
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
    # The full predictions serve as labels, so that a box which has only moved a little counts as the same.
    full_predictions = task.predict(in_full, are_logits)
    changed = float(task.compare(task.predict(in_half, are_logits), full_predictions.key).is_mistake.mean())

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
