"""deepgini, entropy, margin and least-confidence: a formula on each row's output.

Under a decision threshold, the first three are highest on the decision boundary, from both of its sides.
least-confidence stays the probability of a mistake, so it starts with the rows that only just pass it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from distgini.algorithms import impurity
from distgini.algorithms.outputs import probabilities
from distgini.core.types import Arrays, ShardRef
from distgini.methods.base import MethodInput, Scores
from distgini.tasks.base import Task
from distgini.tasks.single_label import SingleLabel

Formula = Callable[[np.ndarray], np.ndarray]


def _score(formula: Formula, task: SingleLabel, logits: bool, shard: ShardRef) -> Arrays:
    p = probabilities(shard.load()["outputs"], logits)
    return {"score": formula(task.rescale(p))}


def _method_from(formula: Formula) -> Callable[[MethodInput], Scores]:
    def method(inputs: MethodInput) -> Scores:
        score = partial(_score, formula, inputs.single_label, inputs.logits)
        return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))

    return method


def _uncertainty(task: Task, logits: bool, shard: ShardRef) -> Arrays:
    return {"score": task.uncertainty(shard.load()["outputs"], logits)}


def deepgini(inputs: MethodInput) -> Scores:
    """Score by the task's own uncertainty, which for one class a row is the Gini impurity."""
    score = partial(_uncertainty, inputs.task, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


def _doubt(task: SingleLabel, logits: bool, shard: ShardRef) -> Arrays:
    arrays = shard.load()
    p = probabilities(arrays["outputs"], logits)
    return {"score": impurity.least_confidence(p, task.predicted_classes(arrays, logits, p))}


def least_confidence(inputs: MethodInput) -> Scores:
    """Score by 1 − the probability of the predicted class."""
    score = partial(_doubt, inputs.single_label, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


entropy = _method_from(impurity.entropy)
margin = _method_from(impurity.margin)
