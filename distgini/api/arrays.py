"""`distgini.rank` and `distgini.apfd`, which work on arrays and store nothing."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.evaluation import DetectionCurve
from distgini.algorithms.outputs import class_count
from distgini.core.errors import InputError, format_shape
from distgini.core.types import FEATURES
from distgini.data.schema.classes import Classes
from distgini.execution.local import LocalRunner
from distgini.inference import output_kind
from distgini.inference.columns import from_arrays
from distgini.labels.known import KnownLabels
from distgini.methods import catalogue
from distgini.methods.catalogue import FAISS, HEAD
from distgini.ranking import frames
from distgini.ranking.array_arguments import (
    ArrayRows,
    as_array,
    as_matrix,
    checked_head,
    checked_ids,
    checked_options,
    class_indexes,
    opinion_arrays,
    training_columns,
    wanted_arrays,
)
from distgini.ranking.comparison import compare
from distgini.ranking.method_input import build_method_input
from distgini.ranking.ranker import Ranker
from distgini.tasks.single_label import SingleLabel

if TYPE_CHECKING:
    import pandas as pd


def rank(
    method: Any = "deepgini",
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
    random_share: float = 0.1,
    margin: float | None = None,
) -> "pd.DataFrame":
    """Rank rows by one method, from arrays of any framework. Loads neither Ray nor a framework.

    Data frames and series are matched to a data frame of `probabilities` by their index, and classes by the
    titles of their columns. Arrays go by position.

    Args:
        method: a name that `distgini methods` lists, such as "deepgini" or "kmnc-1000-cam". It may be left
            out: `rank(p)` means `rank("deepgini", p)`.
        probabilities: (n, classes) outputs. Values outside 0..1 are taken as logits.
        activations, train_activations: one (rows, neurons) array per layer, for coverage.
        features, train_features: (rows, features) arrays, for surprise and the neighbour methods.
        train_labels: the class index of each training row.
        head: the (features, classes) kernel and the bias of the last dense layer, for "fast".
        labels: the class of each row that is labelled already, else -1. Those rows leave the ranking.
        ids: a distinct name for each row. Default: its number.
        seed: with the ids, decides ties.
        outputs: what `probabilities` holds, where "auto" goes by the values.
        approximate: whether neighbours are searched approximately. Default: in a pool of over 50,000 rows.
        second_opinions: other classifiers' (n, classes) outputs, for the same rows and classes.
        embeddings, train_embeddings: (rows, width) vectors from an encoder. They also stand in for missing
        features.
        budget, random_share: the length of the queue that "diverse", "badge" and "adaptive" plan for, and
            the share of it that "adaptive" draws at random.
        margin: the half width, in percentage points, to which the accuracy is wanted. Until it is reached,
            the first `budget` rows are random draws, which the seed and the ids fix. It implies "adaptive",
            except with "disagreement", where it is for the difference from each second opinion.

    Returns:
        In rank order: `rank` (from 1), `id`, `row` (from 0), `score` (higher means label sooner),
        `predicted` and `confidence`. Its `attrs` hold `coverage`, `saturated_at` and `notes`, and the
        `estimate` of "adaptive" or the `comparison` of "disagreement".

    Raises:
        InputError: if an array is wrong, or one that the method needs is missing.
    """
    if not isinstance(method, str):
        if probabilities is not None:
            raise InputError("The method's name comes first, as in rank('consensus', probabilities).")
        method, probabilities = "deepgini", method
    options = checked_options(outputs, approximate, budget, random_share, margin)
    chosen = catalogue.parse(method)
    if margin and chosen.name != "disagreement":
        chosen = catalogue.parse("adaptive")
    if probabilities is None:
        raise InputError("rank needs probabilities=, the model's outputs.")
    if FAISS in chosen.entry.needs:
        neighbours.require(chosen.name)
    values = as_matrix("probabilities", probabilities, finite=False)
    count, width = values.shape
    names = frames.column_names(probabilities)
    has_class_names = width > 1 and not any(name.isdecimal() for name in names)
    classes = Classes(class_count(width), names if has_class_names else ())
    features = frames.align_rows("features", features, probabilities)
    embeddings = frames.align_rows("embeddings", embeddings, probabilities)
    labels = frames.align_rows("labels", labels, probabilities)
    ids = frames.align_rows("ids", ids, probabilities)
    train_features = frames.align_columns("train_features", train_features, features)
    train_embeddings = frames.align_columns("train_embeddings", train_embeddings, embeddings)
    training_rows = train_embeddings if train_features is None else train_features
    train_embeddings = frames.align_rows("train_embeddings", train_embeddings, training_rows)
    train_labels = frames.align_rows("train_labels", train_labels, training_rows)
    if isinstance(activations, list | tuple):
        activations = [frames.align_rows("activations", layer, probabilities) for layer in activations]
    if features is None:
        features = embeddings
        train_features = train_embeddings if train_features is None else train_features
    arrays = wanted_arrays(
        chosen, "", count, activations=activations, features=features, embeddings=embeddings
    )
    others = opinion_arrays(chosen, second_opinions, probabilities, classes)
    rows = ArrayRows("probabilities", checked_ids(ids, count))
    pool = replace(
        from_arrays(rows, arrays | others | {"outputs": [values]}, width, "pool"), opinions=tuple(others)
    )
    if HEAD in chosen.entry.needs:
        pool = replace(pool, head=checked_head(chosen, head, arrays[FEATURES][0].shape[1], width))
    train, train_classes = training_columns(
        chosen,
        arrays,
        classes,
        train_labels,
        activations=train_activations,
        features=train_features,
        embeddings=train_embeddings,
    )
    known = KnownLabels(
        SingleLabel(classes), collected=class_indexes("labels", labels, count, classes), train=train_classes
    )

    runner = LocalRunner()
    logits = output_kind.are_logits(pool, runner, outputs)
    inputs = build_method_input(
        pool, train, known, are_logits=logits, runner=runner, seed=int(seed), options=options
    )
    with closing(Ranker(pool, known, inputs, int(seed))) as ranker:
        table, stats = ranker.table(chosen)
        comparison = {"comparison": compare(ranker)} if chosen.name == "disagreement" else {}
    ranking, scores = table.to_pandas(), stats.scores
    ranking.attrs = {"coverage": scores.coverage, "saturated_at": scores.saturated_at, "notes": scores.notes}
    ranking.attrs |= scores.details | comparison
    return ranking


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
