"""Measuring on a sample how far half precision moves the ranking."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms import weighing
from distgini.algorithms.outputs import probabilities
from distgini.core import console
from distgini.core.types import Arrays
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import samples
from distgini.inference.columns import Columns, gather
from distgini.inference.samples import POOL_INDEXES, Sample
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.storage.shards import Cache, cache_key

_SAMPLE_ROWS = 512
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


def lacks_half_instructions() -> bool:
    """Return whether this machine's processor is known to have no bfloat16 arithmetic."""
    try:
        return "bf16" not in Path("/proc/cpuinfo").read_text()
    except OSError:
        return False


def compare(full: Arrays, columns: Columns, are_logits: bool) -> dict[str, Any] | None:
    """Compare DeepGini's order of the sample in both precisions, and warn if they are far apart."""
    if len(full.get(POOL_INDEXES, ())) < 2:
        return None
    half_outputs = gather(columns.parts, "outputs", full[POOL_INDEXES])
    p_full, p_half = (probabilities(outputs, are_logits) for outputs in (full["outputs"], half_outputs))
    before, after = (weighing.ranks(1 - np.square(p, dtype=np.float64).sum(axis=1)) for p in (p_full, p_half))
    n_first = max(len(p_full) // 10, 1)
    first_before, first_after = (np.argsort(-ranks, kind="stable")[:n_first] for ranks in (before, after))
    are_all_tied = not (np.ptp(before) and np.ptp(after))
    correlation = float(np.array_equal(before, after) if are_all_tied else np.corrcoef(before, after)[0, 1])
    kept = len(np.intersect1d(first_before, first_after)) / n_first
    changed = float(np.mean(p_full.argmax(axis=1) != p_half.argmax(axis=1)))
    figures = (
        f"on {len(p_full):,} rows, the rank correlation with full precision is {correlation:.4f}, {kept:.0%} "
        "of "
        f"the first tenth stay in it, and {changed:.1%} of the predictions change"
    )
    if correlation < _LEAST_CORRELATION or kept < _LEAST_KEPT or changed > _MOST_CHANGED:
        console.warn(f"Half precision moves the ranking far: {figures}. Use --precision full.")
    else:
        console.say(f"Half precision: {figures}.")
    return {
        "rows": len(p_full),
        "rank_correlation": correlation,
        "first_tenth_kept": kept,
        "predictions_changed": changed,
    }
