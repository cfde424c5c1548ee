"""Finding out how the deployed classifier decides: by a threshold, or as its saved predictions say.

--threshold comes first. Otherwise a model has its own threshold, and saved outputs may have a column of the
classes that were predicted. Failing those, the prediction is the likeliest class.
"""

import shlex
from dataclasses import replace

import numpy as np

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError, format_list, one_line
from distgini.core.types import UNKNOWN
from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import NONE
from distgini.inference import own_predict, saved_predictions
from distgini.inference.columns import Columns
from distgini.inference.own_predict import OwnPredictions
from distgini.models.base import ModelFile, ModelSpec
from distgini.models.python import file as python_file
from distgini.models.python.thresholds import own_rule
from distgini.options import thresholds
from distgini.options.ranking import QueueOptions
from distgini.tasks.base import SAVED_PREDICTIONS, Task
from distgini.tasks.decision_rule import DecisionRule
from distgini.tasks.fitted_rule import FittedRule, fit_rule

# A column that nobody has named is not of these outputs if it fails both of these. One that mixes several
# thresholds, say one for each country, fails only the first.
_MOST_UNEXPLAINED = 0.2  # of the rows
_LEAST_CORRELATION = 0.3


def _is_estimator(model: ModelFile | None) -> bool:
    return model is not None and model.kind == "predict_proba"


def rule_of_model(model: ModelFile | None) -> DecisionRule | None:
    """Return the threshold that a model declares, if it does."""
    if model is None or not _is_estimator(model):
        return None
    return own_rule(python_file.load_object(model)[0])


def implied_class_count(model: ModelFile | None, options: QueueOptions) -> int:
    """Return the number of classes that a threshold implies before the model has run, or else 0."""
    if options.threshold is not None:
        given = thresholds.read(options.threshold)
        are_only_numbered = all(name.isdecimal() for name in given.names)
        return max(len(given.values), 2) if are_only_numbered else 0
    return 2 if rule_of_model(model) else 0


def with_threshold(task: Task, model: ModelFile | None, options: QueueOptions) -> Task:
    """Give a task the rule of --threshold, or else the model's own. This needs no outputs."""
    titles = task.classes.titles
    rule = rule_of_model(model) if task.classes.count == 2 and task.has_one_class_a_row else None
    if options.threshold is not None:
        overruled = " That overrules the model's own threshold." if rule else ""
        rule = thresholds.read(options.threshold).rule_for(task)
        described = rule.describe(titles, task.thresholds_apply_to)
        console.say(f"By --threshold, the prediction is {described}.{overruled}")
    elif rule:
        console.say(f"By the model's own threshold, the prediction is {rule.describe(titles)}.")
    return task.with_rule(rule)


def _read_column(outputs: Dataset, task: Task, name: str | None) -> tuple[str, np.ndarray] | None:
    """Return the title and the classes of the column `name`, or else of one named like predictions."""
    if name is not None:
        title = saved_predictions.named_title(outputs, name)
        return title, saved_predictions.read(outputs, title, task.classes)
    reasons = []
    for title in saved_predictions.likely_titles(outputs):
        try:
            return title, saved_predictions.read(outputs, title, task.classes)
        except InputError as error:
            reasons.append(f"The column {title!r} is not taken for the predictions. {error}")
    if reasons:
        console.warn(reasons[0])
    return None


def _explain_column(subject: str, fitted: FittedRule, task: Task) -> None:
    explanation = f"{subject} gives the prediction. That is {fitted.rule.describe(task.classes.titles)}"
    if not fitted.n_unexplained:
        console.say(f"{explanation}.")
        return
    console.warn(
        f"{explanation}, except in {fitted.n_unexplained:,} of {pluralize(fitted.n_rows, 'row')}, which no "
        "threshold explains. Mistakes go by that column, unless you pass `--prediction-column none`."
    )


def saved_rule(
    outputs: Dataset, columns: Columns, task: Task, are_logits: bool, name: str | None = None
) -> tuple[DecisionRule, np.ndarray] | None:
    """Return the rule and the (n,) classes of the saved predictions, or None if there are none to follow.

    `name` is the column that the user has named. Any other is checked against the outputs in `columns`.
    """
    found = None if name == NONE else _read_column(outputs, task, name)
    if found is None:
        return None
    title, predicted = found
    subject = f"The column {title!r} of {format_list(outputs.files, 2)}"
    fitted = saved_predictions.fit(columns, predicted, are_logits)
    if not fitted.n_rows:
        console.warn(f"{subject} is empty, so the prediction is the likeliest class.")
        return None
    is_explained = fitted.n_unexplained <= _MOST_UNEXPLAINED * fitted.n_rows
    if name is None and not is_explained and fitted.correlation < _LEAST_CORRELATION:
        console.warn(
            f"{subject} is not taken for the predictions, since it does not follow from the outputs in "
            f"{fitted.n_unexplained:,} of {pluralize(fitted.n_rows, 'row')}. If it holds what the deployed "
            "model predicted, check --classes, and name it with --prediction-column."
        )
        return None

    _explain_column(subject, fitted, task)
    if n_blank := int(np.sum(predicted == UNKNOWN)):
        console.warn(
            f"{subject} is empty in {pluralize(n_blank, 'row')}. There the prediction is taken to be "
            f"{fitted.rule.describe(task.classes.titles)}."
        )
    return replace(fitted.rule, column=title), predicted


def _warn_about_unnoticed(outputs: Dataset, columns: Columns, task: Task, are_logits: bool) -> None:
    for title, rule in saved_predictions.unnoticed_columns(outputs, columns, task.classes, are_logits):
        console.warn(
            f"The prediction is taken to be the likeliest class, but the column {title!r} holds "
            f"{rule.describe(task.classes.titles)}. If that is what the deployed model predicted, pass "
            f"--prediction-column {shlex.quote(title)}, and otherwise `--prediction-column none`."
        )


def follow_saved_predictions(
    outputs: Dataset, columns: Columns, task: Task, are_logits: bool, options: QueueOptions
) -> tuple[Task, Columns]:
    """Return the task and the columns of saved outputs, with their saved predictions if they have any."""
    if options.threshold is not None:
        for title in saved_predictions.likely_titles(outputs)[:1]:
            console.say(f"The column {title!r} is not used, since --threshold decides.")
        return task, columns
    found = saved_rule(outputs, columns, task, are_logits, options.prediction_column)
    if found is None:
        if options.prediction_column is None:
            _warn_about_unnoticed(outputs, columns, task, are_logits)
        return task, columns
    rule, predicted = found
    parts = saved_predictions.with_column(columns.parts, SAVED_PREDICTIONS, predicted)
    return task.with_rule(rule), replace(columns, parts=parts)


def with_same_column(outputs: Dataset, columns: Columns, task: Task) -> Columns:
    """Add to other saved outputs their own predictions, from the column that the task follows.

    A file without that column is left to the task's thresholds.
    """
    assert task.rule and task.rule.column
    predicted = saved_predictions.read(outputs, task.rule.column, task.classes)
    return replace(columns, parts=saved_predictions.with_column(columns.parts, SAVED_PREDICTIONS, predicted))


def _remedy(own: OwnPredictions) -> str:
    """Say how to rank by what the model's `predict` says."""
    fitted = fit_rule(own.p, own.by_model)
    rule = fitted.rule
    if rule.thresholds and not fitted.n_unexplained:
        values = rule.thresholds if rule.positive is None else rule.thresholds[1:]
        written = ",".join(f"{value:.6g}" for value in values)
        return f"On these rows it acts like --threshold {written}. Pass its exact threshold in that way."
    return (
        "No threshold explains that. Save its probabilities beside its predictions, and pass those as "
        "--probabilities and --prediction-column."
    )


def check_against_predict(
    model: ModelSpec, pool: Dataset, columns: Columns, task: Task, are_logits: bool
) -> None:
    """Warn if an estimator's own `predict` gives other classes than the task does, on a sample of rows."""
    is_overruled = task.rule is not None and task.rule.source == "option"
    if is_overruled or not _is_estimator(model.file):
        return
    if not hasattr(python_file.load_object(model.file)[0], "predict"):
        return
    try:
        own = own_predict.ask(model, pool, columns, task, are_logits)
    except Exception as error:  # the ranking does not need `predict`, which is the user's own code
        console.warn(
            f"The model's own predict failed ({type(error).__name__}: {one_line(error)}), so it is not "
            "checked whether that has a threshold. If it has, pass it as --threshold."
        )
        return
    differs = own.by_model != own.by_task
    if not differs.any():
        return
    described = (task.rule or DecisionRule("model")).describe(task.classes.titles)
    remedy = "It gives values that are no classes." if UNKNOWN in own.by_model else _remedy(own)
    console.warn(
        f"The model's own predict differs from the prediction used here in {int(differs.sum()):,} of the "
        f"{pluralize(len(differs), 'row')} that were checked, such as "
        f"{pool.id_of(int(own.pool_indexes[differs][0]))!r}. Here the prediction is {described}, and the "
        f"mistakes go by that. {remedy}"
    )
