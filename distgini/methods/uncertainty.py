"""deepgini, entropy, margin, least-confidence and the expected errors: a formula on each row's output.

Under a decision threshold, all four start at its boundary. deepgini and least-confidence then score by the
probability of a mistake, so they start on the side of the less likely class. entropy and margin take both.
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
    if inputs.task.has_one_class_a_row and inputs.task.has_unequal_thresholds:
        return expected_errors(inputs)  # the same score, which also follows any saved predictions
    score = partial(_uncertainty, inputs.task, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


def _expected_errors(task: Task, logits: bool, shard: ShardRef) -> Arrays:
    return {"score": task.expected_errors(shard.load(), logits)}


def expected_errors(inputs: MethodInput) -> Scores:
    """Score by the number of a row's decisions that the model itself expects to be wrong."""
    score = partial(_expected_errors, inputs.task, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


def _errors_per_effort(task: Task, logits: bool, shard: ShardRef) -> Arrays:
    return {"score": task.expected_errors_per_effort(shard.load(), logits)}


def errors_per_effort(inputs: MethodInput) -> Scores:
    """Divide the expected errors by the effort of labelling the row, which grows with its boxes or words."""
    score = partial(_errors_per_effort, inputs.task, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


least_confidence = expected_errors  # of one class a row: 1 − the probability of the predicted class
entropy = _method_from(impurity.entropy)
margin = _method_from(impurity.margin)
