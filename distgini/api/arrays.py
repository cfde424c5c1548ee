"""`distgini.rank` and `distgini.apfd`, which work on arrays and store nothing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.evaluation import DetectionCurve
from distgini.api import defaults, region_objects
from distgini.core.errors import InputError, format_shape
from distgini.methods import catalogue
from distgini.methods.catalogue import FAISS
from distgini.ranking.array_arguments import (
    ArrayArguments,
    as_array,
    as_columns,
    checked_options,
    saved_predictions,
)
from distgini.tasks.base import Task
from distgini.tasks.catalogue import TASKS
from distgini.workflows.rank_arrays import rank_arrays

if TYPE_CHECKING:
    import pandas as pd


def _kind_of_task(task: str, probabilities: Any) -> type[Task]:
    """Return the task of that name, unless it or the outputs are those of boxes or spans."""
    task = region_objects.task_of_predictions(probabilities) or task
    if task not in TASKS:
        raise InputError(f"task is {task!r}, but must be 'single-label' or 'multi-label'.")
    if TASKS[task].has_regions:
        raise InputError(
            f"rank takes one row of probabilities for each input, which the task {task!r} does not have. "
            f"Call distgini.prioritize(predictions=…, task={task!r}), whose `ranking` is the same table."
        )
    return TASKS[task]


def rank(
    method: Any = defaults.METHOD,
    probabilities: Any = None,
    *,
    activations: Sequence[Any] | None = None,
    train_activations: Sequence[Any] | None = None,
    features: Any = None,
    train_features: Any = None,
    train_labels: Any = None,
    head: tuple[Any, Any] | None = None,
    labels: Any = None,
    ids: Any = None,
    seed: int = 0,
    outputs: Literal["auto", "probabilities", "logits"] = "auto",
    approximate: bool | None = None,
    second_opinions: Sequence[Any] = (),
    embeddings: Any = None,
    train_embeddings: Any = None,
    budget: int = 100,
    random_share: float = defaults.RANDOM_SHARE,
    margin: float | None = None,
    threshold: Any = None,
    predicted: Any = None,
    task: Literal["single-label", "multi-label"] = "single-label",
) -> "pd.DataFrame":
    """Rank rows by one method, from arrays of any framework. Loads neither Ray nor a framework.

    Data frames and series are matched to a data frame of `probabilities` by their index, and classes by the
    titles of their columns. Arrays go by position.

    Args:
        method: a name that `distgini methods` lists, such as "deepgini" or "kmnc-1000-cam". It may be left
            out: `rank(p)` means `rank("deepgini", p)`, or "expected-errors" for a multi-label model.
        probabilities: (n, classes) outputs. Values outside 0..1 are taken as logits.
        activations, train_activations: one (rows, neurons) array per layer, for coverage.
        features, train_features: (rows, features) arrays, for surprise and the neighbour methods.
        train_labels: the class index of each training row.
        head: the (features, classes) kernel and the bias of the last dense layer, for "fast".
        labels: the class of each row that is labelled already, else -1. Those rows leave the ranking.
            For multi-label, a list of classes for each row, else None; or a matrix of 0 and 1, with -1 or
            NaN throughout a row that has no label.
        ids: a distinct name for each row. Default: its number.
        seed: with the ids, decides ties.
        outputs: what `probabilities` holds, where "auto" goes by the values.
        approximate: whether neighbours are searched approximately. Default: in a pool of over 50,000 rows.
        second_opinions: other classifiers' (n, classes) outputs, for the same rows and classes.
        embeddings, train_embeddings: (rows, width) vectors from an encoder. They also stand in for
            missing features.
        budget, random_share: the length of the queue that "diverse", "badge" and "adaptive" plan for, and
            the share of it that is drawn at random. Unless the share is given, only "adaptive" draws.
        margin: the half width, in percentage points, to which the accuracy is wanted. Until it is reached,
            the first `budget` rows are random draws, which the seed and the ids fix. It implies "adaptive",
            except with "disagreement", where it is for the difference from each second opinion.
        threshold: the probability from which the model predicts the second of two classes, or one for each
            class as a list, a dict or a file. It holds for the second opinions too. For multi-label, one
            number serves every class.
        predicted: in place of `threshold`, the class that the model has predicted for each row.
        task: "multi-label" if a row may have any number of classes, each with a probability of its own.
            For boxes or spans, call `prioritize`.

    Returns:
        In rank order: `rank` (from 1), `id`, `row` (from 0), `score` (higher means label sooner),
        `predicted` and `confidence`; for multi-label, `predicted_name` lists the classes in `predicted`.
        Its `attrs` hold `coverage`, `saturated_at` and `notes`, any
        `decision_rule`, and the `estimate` of a ranking with draws or the `comparison` of "disagreement".
        Nothing is remembered between calls, so both take it that the model has not learnt the `labels`.

    Raises:
        InputError: if an array is wrong, or one that the method needs is missing.
    """
    if not isinstance(method, str):
        if probabilities is not None:
            raise InputError("The method's name comes first, as in rank('consensus', probabilities).")
        method, probabilities = defaults.METHOD, method
    kind = _kind_of_task(task, probabilities)
    options = checked_options(outputs, approximate, budget, defaults.named_share(random_share), margin)
    chosen = catalogue.parse(kind.default_method if method is defaults.METHOD else method)
    if margin and chosen.name != "disagreement":
        chosen = catalogue.parse("adaptive")
    chosen.check_serves(kind)
    if probabilities is None:
        raise InputError("rank needs probabilities=, the model's outputs.")
    if FAISS in chosen.entry.needs:
        neighbours.require(chosen.name)

    arguments = ArrayArguments(
        probabilities=probabilities,
        activations=activations,
        features=features,
        embeddings=embeddings,
        second_opinions=second_opinions,
        labels=labels,
        predicted=predicted,
        ids=ids,
        head=head,
        train_activations=train_activations,
        train_features=train_features,
        train_embeddings=train_embeddings,
        train_labels=train_labels,
    )
    pool, train, known = as_columns(arguments, chosen, kind)
    decided = saved_predictions(arguments, known.task)
    return rank_arrays(
        chosen,
        pool,
        train,
        known,
        threshold=threshold,
        predicted=decided,
        outputs_kind=outputs,
        seed=int(seed),
        options=options,
    )


def apfd(order: Any, misclassified: Any, normalize: bool = False) -> float | None:
    """The average percentage of faults detected: 1 − Σo / (k·n) + 1 / (2n), for k mistakes at positions o.

    Args:
        order: every row's number once, best first, such as a ranking's `row` column.
        misclassified: for each row, whether the model is wrong on it.
        normalize: rescale so that the worst order gives 0 and the best 1, as the DeepGini paper does.

    Returns:
        A number from 0 to 1. None if no row is misclassified or, with `normalize`, if every row is.
    """
    rows, wrong = as_array(order), as_array(misclassified)
    if wrong.ndim != 1 or not np.isin(wrong, (0, 1)).all():
        raise InputError("misclassified must hold True or False for each row, as `predicted != truth` gives.")
    if rows.shape != wrong.shape:
        raise InputError(f"order has {format_shape(rows.shape)} entries, but misclassified has {len(wrong)}.")
    if len(rows) and (rows.dtype.kind not in "iu" or not np.array_equal(np.sort(rows), np.arange(len(rows)))):
        raise InputError(f"order must hold each row number from 0 to {len(rows) - 1} once.")
    curve = DetectionCurve(len(rows))
    curve.add(wrong[rows.astype(np.intp)])
    return curve.apfd(normalize)
