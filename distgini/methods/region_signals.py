"""The signals from which `adaptive` learns for a detector or a tagger. They all come from its outputs.

The model's own probability of any error is a product over all of a row's decisions, and is next to 1 for most
images. So the odds of a mistake start as the number of errors that the model expects. Before any label, the
order is then that of `expected-errors`.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from distgini.core import ragged
from distgini.core.types import Arrays, ShardRef, concatenate
from distgini.methods.base import MethodInput
from distgini.methods.measurements import OUTPUT
from distgini.methods.signals import SIGNAL_PRIOR, Signals, regression_features
from distgini.tasks.base import Predictions
from distgini.tasks.regions import Decided, RegionTask

_LEAST_DOUBT = 1e-4  # keeps the logarithm finite for a row without any decision
_CLEAR_DOUBT = 0.1  # below which a decision is, for a detector, mostly one of many faint boxes


def _measure(decided: Decided) -> Arrays:
    doubts, n_decisions = decided.doubts, decided.n_decisions
    largest_doubts = np.zeros(len(n_decisions))
    np.maximum.at(largest_doubts, ragged.row_of_each_item(n_decisions), doubts)
    clear_doubts = ragged.sum_by_row(doubts * (doubts > _CLEAR_DOUBT), n_decisions)
    features = [
        np.log(largest_doubts + _LEAST_DOUBT),
        np.log1p(clear_doubts),
        np.log1p(n_decisions),
        np.log1p(decided.regions.counts),
    ]
    return {
        "expected errors": decided.expected_errors,
        "features": np.stack(features, axis=1).astype(np.float32),
    }


def _signals(predictions: Predictions, measured: Arrays, rows: np.ndarray) -> Signals:
    odds = measured["expected errors"][rows]
    error_probability = odds / (1 + odds)
    columns = [(values, SIGNAL_PRIOR) for values in measured["features"][rows].T]
    evidence = regression_features(error_probability, columns)
    return Signals(predictions, error_probability, evidence, {OUTPUT: 1.0})


def _measure_and_predict(task: RegionTask, shard: ShardRef) -> Arrays:
    decided = task.decide(shard.load()["outputs"])
    reduced = task.reduce_decided(decided)
    # The regions themselves stay behind, since the ranker has brought them to the task's table.
    return _measure(decided) | {name: reduced[name] for name in task.ranking_columns}


def compute(inputs: MethodInput, task: RegionTask, rows: np.ndarray) -> Signals:
    """Return the signals of a pool's `rows`, which are indexes in shard order."""
    measure = partial(_measure_and_predict, task)
    measured = concatenate(inputs.runner.map(measure, inputs.pool.shards, cost="light"))
    return _signals(task.predictions(measured)[rows], measured, rows)


def from_shards(
    task: RegionTask, predictions: Predictions, shards: Iterable[ShardRef], pool_indexes: np.ndarray
) -> Signals:
    """Return the signals of a stored run, whose shards hold the rows `pool_indexes`, in the pool's order."""
    measured = concatenate(_measure(task.decide(shard.load()["outputs"])) for shard in shards)
    return _signals(predictions, measured, np.argsort(pool_indexes))
