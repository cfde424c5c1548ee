"""deepgini, entropy, margin and least-confidence: a formula on each row's output."""

from collections.abc import Callable
from functools import partial

import numpy as np

from distgini.algorithms import impurity
from distgini.algorithms.outputs import probabilities
from distgini.core.types import Arrays, ShardRef
from distgini.methods.base import MethodInput, Scores
from distgini.tasks.base import Task

Formula = Callable[[np.ndarray], np.ndarray]


def _score(formula: Formula, logits: bool, shard: ShardRef) -> Arrays:
    return {"score": formula(probabilities(shard.load()["outputs"], logits))}


def _method_from(formula: Formula) -> Callable[[MethodInput], Scores]:
    def method(inputs: MethodInput) -> Scores:
        score = partial(_score, formula, inputs.logits)
        return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))

    return method


def _uncertainty(task: Task, logits: bool, shard: ShardRef) -> Arrays:
    return {"score": task.uncertainty(shard.load()["outputs"], logits)}


def deepgini(inputs: MethodInput) -> Scores:
    """Score by the task's own uncertainty, which for one class a row is the Gini impurity."""
    score = partial(_uncertainty, inputs.task, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


entropy = _method_from(impurity.entropy)
margin = _method_from(impurity.margin)
least_confidence = _method_from(impurity.least_confidence)
