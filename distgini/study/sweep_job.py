"""The steps of `distgini retrain`: the rows that each trial adds, the trials, and their best model.

T is the part of the pool from which rows may be added. Each trial adds a *prefix*, which is the first so many
per cent of one method's ranking of T. A *sweep* is the trials of all methods, prefixes and seeds.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from distgini.core import console
from distgini.execution.runner import RayRunner
from distgini.methods.catalogue import Method
from distgini.ranking.ranker import Ranker
from distgini.storage.shards import Cache
from distgini.study.retraining import UNTRAINED, Sweep, Trial, quality


def _order(ranker: Ranker, method: Method) -> np.ndarray:
    ranking, _ = ranker.table(method)
    return np.asarray(ranking["row"])


def prefixes(
    make_ranker: Callable[[int], Ranker], methods: Sequence[Method], percents: Sequence[float], seeds: range
) -> dict[Trial, np.ndarray]:
    """Return the rows that each trial adds. Only the random order is drawn anew for each seed."""
    added = {}
    progress = console.progress("Ranking T", len(methods), "methods")
    with closing(make_ranker(seeds[0])) as ranker, progress as advance:
        for method in methods:
            order = _order(ranker, method)
            for seed in seeds:
                if method.name == "random" and seed != seeds[0]:
                    with closing(make_ranker(seed)) as reseeded:
                        order = _order(reseeded, method)
                for percent in sorted(percents):
                    n_rows = max(1, round(len(order) * percent / 100))
                    added[Trial(method.name, percent, seed)] = order[:n_rows]
            advance(1)
    return added


def run(sweep: Sweep, runner: RayRunner, cache: Cache, stage: Path) -> dict[str, Any]:
    """Run the trials that have no stored result, stage the best model, and return the summary's entries."""
    missing = [trial for trial in sweep.added if not sweep.record(trial).is_intact()]
    if missing:
        runner.sweep(sweep, sweep.configs(missing), len(missing), sweep.scratch)
    results = {trial: sweep.record(trial).metadata() for trial in sweep.added}

    retrained = [trial for trial in results if trial.method != UNTRAINED]
    best = max(retrained, key=lambda trial: quality(results[trial]))
    model = sweep.model(best)
    if not model.is_intact():  # it was not the best of the sweep in which it ran, so it runs again
        runner.sweep(sweep, [asdict(best) | {"keep": True}], 1, sweep.scratch)
        results[best] = sweep.record(best).metadata()
    name = f"best{model.metadata()['suffix']}"
    (stage / name).write_bytes(model.load()["content"].tobytes())
    cache.used |= {file.name for file in (model, *sweep.files())}

    # The first trial of a sweep measures the model before retraining.
    before, *trials = (asdict(trial) | result for trial, result in results.items())
    return {
        "before": {key: before[key] for key in ("accuracy", "clean_accuracy")},
        "trials": trials,
        "trials_reused": len(results) - len(missing),
        "best": asdict(best) | results[best] | {"model": name},
    }
