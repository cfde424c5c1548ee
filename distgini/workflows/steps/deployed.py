"""Making a job's outputs those of the deployed classifiers: the model's, and each second opinion's.

A *second opinion* is another classifier of the same rows, whose probabilities are a column of the pool.
"""

from dataclasses import replace

import numpy as np

from distgini.core import console
from distgini.core.types import UNKNOWN
from distgini.data import row_matching
from distgini.data.schema.file_schema import NONE
from distgini.inference import joining, output_kind, saved_predictions
from distgini.inference.columns import Columns, from_files
from distgini.tasks.base import Task, predictions_column
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import DecisionRule
from distgini.workflows.steps import decisions, multi_label
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job
from distgini.workflows.steps.labels import JobLabels
from distgini.workflows.steps.opinions import OtherModel, SavedOpinion


def _saved_by_opinion(inputs: Inputs, job: Job, opinion: SavedOpinion, task: Task) -> np.ndarray | None:
    """Return the saved predictions of a second opinion in the pool's order, if it has any."""
    outputs = opinion.outputs
    if inputs.options.prediction_column == NONE or not saved_predictions.likely_titles(outputs):
        return None
    columns, class_names = from_files(outputs, None), outputs.sources[0].class_names
    with console.muted():  # the same has been said when its outputs were joined to the pool
        order = joining.class_order(opinion.title, class_names, columns.width, task.classes)
        rows = row_matching.align_rows(outputs, inputs.pool)
        are_logits = output_kind.are_logits(columns, job.runner, "auto")
    selector = joining.ColumnSelector("outputs", are_logits, tuple(order.tolist()))
    in_class_order = joining.join_columns(columns, columns, ["outputs"], selector, opinion.title)
    found = decisions.saved_rule(outputs, in_class_order, task, are_logits=False)
    if found is None:
        return None
    _, predicted = found
    return predicted if rows is None else predicted[rows]


def _own_rule(opinion: OtherModel, classes: Classes) -> DecisionRule | None:
    """Return a second opinion's own threshold, in terms of the model's `classes`."""
    rule = decisions.rule_of_model(opinion.spec.file)
    if rule is None or rule.positive is None or classes.count != 2:
        return None
    order = joining.class_order(opinion.title, opinion.class_names, 2, classes).tolist()
    threshold = rule.thresholds[rule.positive]
    return DecisionRule.for_two_classes("model", threshold, order.index(rule.positive), rule.is_strict)


def _with_opinions_predictions(inputs: Inputs, job: Job, pool: Columns, task: Task) -> Columns:
    """Add the predictions of each second opinion that does not decide by the model's own rule.

    It goes by its own threshold or saved predictions, else by --threshold, else by its likeliest class.
    """
    for name, opinion in zip(pool.opinions, inputs.second_opinions, strict=True):
        rule = _own_rule(opinion, task.classes) if isinstance(opinion, OtherModel) else None
        saved = _saved_by_opinion(inputs, job, opinion, task) if isinstance(opinion, SavedOpinion) else None
        if rule is None and saved is None and not task.thresholds:
            continue
        if rule is None:
            rule = task.rule if task.rule and task.rule.source == "option" else DecisionRule("model")
        if saved is None:
            console.say(f"For {opinion.title}, the prediction is {rule.describe(task.classes.titles)}.")
        predicted = np.full(len(inputs.pool), UNKNOWN, task.label_type)
        for part in pool.parts:
            predicted[part.rows] = rule.decide(part.shard.load()[name])
        if saved is not None:
            predicted = np.where(saved == UNKNOWN, predicted, saved)
        parts = saved_predictions.with_column(pool.parts, predictions_column(name), predicted)
        pool = replace(pool, parts=parts)
    return pool


def as_deployed(
    inputs: Inputs, job: Job, pool: Columns, labels: JobLabels, are_logits: bool
) -> tuple[Columns, JobLabels]:
    """Return the pool with any saved predictions, and the labels with the task that follows those.

    A model's own `predict` is checked against that task, and outputs of several labels a row are refused.
    """
    task = labels.known.task
    if not task.has_one_class_a_row:  # thresholds alone decide
        return pool, labels
    multi_label.refuse_columns_of_labels(inputs.files, inputs.options, task.classes, are_logits)
    if inputs.model:
        decisions.check_against_predict(inputs.model, inputs.pool, pool, task, are_logits)
    else:
        task, pool = decisions.follow_saved_predictions(inputs.pool, pool, task, are_logits, inputs.options)
    pool = _with_opinions_predictions(inputs, job, pool, task)
    return pool, replace(labels, known=replace(labels.known, task=task))
