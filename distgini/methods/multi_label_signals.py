"""The signals from which `adaptive` learns for a multi-label model. They all come from its outputs."""

from functools import partial

import numpy as np

from distgini.algorithms.class_calibration import Decisions, decisions_of
from distgini.algorithms.logistic import sigmoid
from distgini.core.types import Arrays, ShardRef, concatenate
from distgini.methods.base import MethodInput
from distgini.methods.measurements import OUTPUT
from distgini.methods.signals import SIGNAL_PRIOR, Signals, regression_features
from distgini.tasks.base import Predictions
from distgini.tasks.multi_label import MultiLabel


def _decisions(task: MultiLabel, outputs: np.ndarray, are_logits: bool) -> Decisions:
    p = task.probabilities(outputs, are_logits)
    return decisions_of(p, task.decide(p))


def _measure_shard(task: MultiLabel, are_logits: bool, shard: ShardRef) -> Arrays:
    outputs = shard.load()["outputs"]
    return task.reduce(outputs, are_logits) | _decisions(task, outputs, are_logits).as_arrays()


def _signals(predictions: Predictions, decisions: Decisions) -> Signals:
    """Return the signals of n rows, whose error probability is that of any wrong decision."""
    p = sigmoid(decisions.logits)
    doubts = sigmoid(np.where(decisions.is_said, -decisions.logits, decisions.logits))
    # The decisions are seldom independent. Where every row has a class, for one, saying none is surely wrong.
    columns = [np.log(doubts.max(axis=1)), np.log(p.sum(axis=1)), (predictions.key == 0).astype(np.float32)]
    error_probability = 1 - predictions.confidence
    evidence = regression_features(error_probability, [(values, SIGNAL_PRIOR) for values in columns])
    return Signals(predictions, error_probability, evidence, weights={OUTPUT: 1.0}, decisions=decisions)


def compute(inputs: MethodInput, task: MultiLabel, rows: np.ndarray) -> Signals:
    """Return the signals of a pool's `rows`, which are indexes in shard order."""
    measure_shard = partial(_measure_shard, task, inputs.logits)
    arrays = concatenate(inputs.runner.map(measure_shard, inputs.pool.shards, cost="light"))
    decisions = Decisions.from_arrays(arrays, rows)
    assert decisions
    return _signals(task.predictions(arrays)[rows], decisions)


def from_outputs(
    task: MultiLabel, predictions: Predictions, outputs: np.ndarray, are_logits: bool
) -> Signals:
    """Return the signals of rows whose outputs are in memory."""
    return _signals(predictions, _decisions(task, outputs, are_logits))
