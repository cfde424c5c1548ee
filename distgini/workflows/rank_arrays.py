"""Ranking per-row arrays that are in memory by one method, without Ray, a folder or a report."""

from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distgini.core.errors import InputError
from distgini.execution.local import LocalRunner
from distgini.inference import output_kind, saved_predictions
from distgini.inference.columns import Columns
from distgini.labels.known import KnownLabels
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import Method
from distgini.options import thresholds
from distgini.ranking.comparison import compare, find_dispute
from distgini.ranking.method_input import build_method_input
from distgini.ranking.ranker import Ranker
from distgini.tasks.base import SAVED_PREDICTIONS, Task

if TYPE_CHECKING:
    import pandas as pd


def _as_deployed(
    task: Task, pool: Columns, are_logits: bool, threshold: Any, predicted: np.ndarray | None
) -> tuple[Task, Columns]:
    """Return the task and the pool under the caller's threshold, or with the (n,) predicted classes."""
    if threshold is not None and predicted is not None:
        raise InputError("threshold= and predicted= both say what is predicted. Give one.")
    if threshold is not None:
        return task.with_rule(thresholds.read_value(threshold).rule_for(task)), pool
    if predicted is None:
        return task, pool
    rule = saved_predictions.fit(pool, predicted, are_logits).rule
    parts = saved_predictions.with_column(pool.parts, SAVED_PREDICTIONS, predicted)
    return task.with_rule(replace(rule, column="predicted")), replace(pool, parts=parts)


def rank_arrays(
    method: Method,
    pool: Columns,
    train: Columns | None,
    labels: KnownLabels,
    *,
    threshold: Any,
    predicted: np.ndarray | None,
    outputs_kind: str,
    seed: int,
    options: MethodOptions,
) -> "pd.DataFrame":
    """Return the ranking, with all else that the method reports in its `attrs`."""
    runner = LocalRunner()
    are_logits = output_kind.are_logits(pool, runner, outputs_kind, labels.task.has_one_class_a_row)
    task, pool = _as_deployed(labels.task, pool, are_logits, threshold, predicted)
    labels = replace(labels, task=task)
    method_input = build_method_input(
        pool, train, labels, are_logits=are_logits, runner=runner, seed=seed, options=options
    )
    with closing(Ranker(pool, labels, method_input, seed)) as ranker:
        table, stats = ranker.table(method)
        scores = stats.scores
        attrs: dict[str, Any] = {
            "coverage": scores.coverage,
            "saturated_at": scores.saturated_at,
            "notes": scores.notes,
        }
        attrs |= scores.details
        if task.rule:
            attrs["decision_rule"] = task.rule_summary
        if method.name == "disagreement":
            attrs["comparison"] = compare(ranker, find_dispute(ranker))
    ranking = table.to_pandas()
    if not task.has_one_class_a_row:  # whose `predicted` is no class's index
        ranking["predicted_name"] = task.describe_predictions(task.predictions_in(table))
    ranking.attrs = attrs
    return ranking
