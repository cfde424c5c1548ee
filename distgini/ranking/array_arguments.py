"""The arrays that a caller hands to `distgini.rank`, checked and turned into `Columns`.

`Columns` are named per-row arrays, the one form in which the ranking methods get their data. A method's
`entry` lists the arrays that it `needs`, and those that it `uses` if they are given.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.algorithms.outputs import class_count, probabilities
from distgini.algorithms.ties import scramble, tie_keys
from distgini.core.errors import InputError, format_list, format_shape
from distgini.core.types import (
    ACTIVATIONS,
    DROPOUT,
    EMBEDDINGS,
    FEATURES,
    OPINIONS,
    UNKNOWN,
    InMemory,
    SharedArrays,
)
from distgini.data.schema.output_columns import distinctive_parts
from distgini.execution.local import LocalRunner
from distgini.inference import output_kind
from distgini.inference.columns import Columns, from_arrays
from distgini.labels.known import KnownLabels
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import HEAD, TRAIN, Method
from distgini.ranking import frames
from distgini.tasks.base import Task
from distgini.tasks.classes import Classes, classes_of_outputs, distinct_labels, normalize_name


@dataclass(frozen=True)
class ArrayArguments:
    """The arrays as the caller gave them, of any framework. None stands for one that was not given."""

    probabilities: Any
    activations: Any
    features: Any
    embeddings: Any
    second_opinions: Any
    labels: Any
    predicted: Any
    ids: Any
    head: Any
    train_activations: Any
    train_features: Any
    train_embeddings: Any
    train_labels: Any


def as_array(value: Any) -> np.ndarray:
    """Convert a list, a data frame, or a tensor of any framework to a NumPy array."""
    if hasattr(value, "detach"):  # PyTorch, perhaps on a GPU or in bfloat16
        value = value.detach().cpu()
        value = value.float() if "bfloat16" in str(value.dtype) else value
    return np.asarray(value)


def _check_finite(name: str, matrix: np.ndarray) -> None:
    # A sum is finite only if every term is, and is several times quicker than asking each.
    if np.isfinite(np.einsum("ij->", matrix)):
        return
    broken_rows = np.flatnonzero(~np.isfinite(matrix).all(axis=1))
    if len(broken_rows):  # else only the sum has overflowed
        raise InputError(f"{name}: row {broken_rows[0]} holds NaN or infinite values.")


def _as_matrix(name: str, value: Any, rows: int | None = None, finite: bool = True) -> np.ndarray:
    """Convert an argument to a float matrix, and check its number of rows and that it is finite."""
    try:
        array = as_array(value)
        array = array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{name} is {format_shape(array.shape)}, but it must be rows × columns, and not empty."
        )
    if rows is not None and len(array) != rows:
        raise InputError(f"{name} has {len(array):,} rows, but {rows:,} were expected.")
    array = array.reshape(len(array), -1)
    if finite:
        _check_finite(name, array)
    return array


def _as_layers(name: str, value: Any, rows: int | None) -> list[np.ndarray]:
    value = value if isinstance(value, list | tuple) else [value]
    if not len(value):
        raise InputError(f"{name} is empty, but it takes one array per layer.")
    rows = len(_as_matrix(f"{name}[0]", value[0], rows, finite=False))
    return [_as_matrix(f"{name}[{index}]", layer, rows) for index, layer in enumerate(value)]


@dataclass(frozen=True)
class ArrayRows:
    """The `RowNames` of an argument: its rows' ids, and the hashes (tie keys) that order equal scores.

    Training rows have no ids, so their hashes go by position.
    """

    argument: str
    names: pa.Array | None = None

    has_id_column = False  # they can be had in any order

    def ids(self, rows: np.ndarray) -> pa.Array:
        return pa.array(rows).cast(pa.string()) if self.names is None else self.names.take(rows)

    def tie_keys(self, rows: np.ndarray, seed: int) -> np.ndarray:
        if self.argument == "train":
            return scramble(rows.astype(np.uint64))
        return tie_keys(self.ids(rows), seed)

    def attacks(self, rows: np.ndarray) -> None:
        return None

    def where(self, row: int) -> str:
        return f"{self.argument}: row {row}"


def _checked_ids(value: Any, rows: int) -> pa.Array | None:
    if value is None:
        return None
    names = value.tolist() if hasattr(value, "tolist") else value
    ids = pa.array([str(name) for name in names], pa.string())
    if len(ids) != rows or len(ids.unique()) != rows:
        raise InputError(
            f"ids has {len(ids):,} entries, {len(ids.unique()):,} of them distinct, "
            f"but there are {rows:,} rows."
        )
    return ids


def _as_sets(name: str, value: Any, classes: Classes) -> np.ndarray:
    """Convert labels of several classes a row to an (n, classes) matrix, or else to n cells."""
    if hasattr(value, "toarray"):  # a sparse matrix
        return as_array(value.toarray())
    if titles := frames.column_names(value):
        order = [classes.index_of_name(title) for title in titles]
        if classes.names and len(titles) == classes.count and set(order) == set(range(classes.count)):
            value = value.iloc[:, np.argsort(np.array(order))]
        elif len(titles) > 1 and any(index is not None for index in order):
            raise InputError(
                f"{name} has the columns {format_list(titles)}, but the classes are "
                f"{format_list(classes.titles)}."
            )
        return value.to_numpy(object, na_value=None)
    if not isinstance(value, list | tuple):
        return as_array(value)
    cells = np.empty(len(value), object)  # lists of equal length are lists all the same
    for row, cell in enumerate(value):
        cells[row] = cell
    return cells


def _class_indexes(name: str, value: Any, rows: int, task: Task) -> np.ndarray | None:
    if value is None:
        return None
    values = np.atleast_1d(
        as_array(value) if task.has_one_class_a_row else _as_sets(name, value, task.classes)
    )
    if len(values) != rows:
        raise InputError(f"{name} has {len(values):,} entries, but there are {rows:,} rows.")
    labels = task.parse_labels(values, lambda row: f"{name}: row {row}")
    return labels.astype(np.result_type(labels, np.int32))


def _wanted_arrays(
    method: Method, prefix: str, rows: int | None, **arguments: Any
) -> dict[str, list[np.ndarray]]:
    """Return those of the arguments that the method needs, or uses and was given, each as a list of layers.

    `prefix` is "" for the pool's arguments, and "train_" for those of the training rows.
    """
    entry = method.entry
    if DROPOUT in entry.needs:
        raise InputError(f"{method.name} runs the model itself, so it needs distgini.prioritize.")
    needs_these_rows = not prefix or TRAIN in entry.needs
    columns = {}
    for name, value in arguments.items():
        is_needed = needs_these_rows and name in entry.needs
        if is_needed and value is None:
            raise InputError(f"{method.name} needs {prefix}{name}=.")
        if value is None or not (is_needed or name in entry.uses):
            continue
        if name == ACTIVATIONS:
            columns[name] = _as_layers(prefix + name, value, rows)
        else:
            columns[name] = [_as_matrix(prefix + name, value, rows)]
    return columns


def _training_columns(
    method: Method, pool: dict[str, list[np.ndarray]], task: Task, labels: Any, **arguments: Any
) -> tuple[Columns | None, np.ndarray | None]:
    """Return the training rows' columns and classes, if the method uses any."""
    columns = _wanted_arrays(method, "train_", None, **arguments)
    if not columns:
        return None, None
    for name in columns.keys() & pool.keys():
        pool_widths = [layer.shape[1] for layer in pool[name]]
        train_widths = [layer.shape[1] for layer in columns[name]]
        if pool_widths != train_widths:
            raise InputError(f"{name} has {pool_widths} columns, but train_{name} has {train_widths}.")
    train = from_arrays(ArrayRows("train"), columns, task.classes.count, "train")
    if not columns.keys() & {FEATURES, EMBEDDINGS}:  # coverage needs no labels
        return train, None
    known = _class_indexes("train_labels", labels, len(train), task)
    if known is None or (known == UNKNOWN).any():
        raise InputError(
            f"{method.name} needs train_labels= for every training row. Predicted classes will do."
        )
    return train, known


def _checked_head(method: Method, value: Any, features: int, width: int) -> InMemory:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{method.name} needs head=(kernel, bias), the weights of the last dense layer.")
    kernel = _as_matrix("head's kernel", value[0])
    bias = _as_matrix("head's bias", value[1], width).ravel()
    if kernel.shape != (features, width):
        raise InputError(
            f"head's kernel is {format_shape(kernel.shape)}, "
            f"but must be features × outputs: {features}×{width}."
        )
    return InMemory(SharedArrays(kernel=kernel, bias=bias))


def checked_options(
    outputs: str, approximate: bool | None, budget: int, random_share: float | None, margin: float | None
) -> MethodOptions:
    if outputs not in ("auto", "probabilities", "logits"):
        raise InputError(f"outputs is {outputs!r}, but must be 'auto', 'probabilities' or 'logits'.")
    if budget < 1:
        raise InputError(f"budget is {budget}, but must be a number of rows from 1.")
    if random_share is not None and not 0 <= random_share <= 1:
        raise InputError(f"random_share is {random_share}, but must be from 0 to 1.")
    if margin is not None and not (isinstance(margin, Real) and 0 < float(margin) < 50):
        raise InputError(f"margin is {margin!r}, but must be percentage points between 0 and 50, such as 3.")
    # No size of coverage profiles reaches `cam_bytes`, so they are never spread over Ray's actors.
    return MethodOptions(
        approximate, cam_bytes=2**62, budget=int(budget), random_share=random_share, margin=margin
    )


def _opinion_arrays(
    method: Method, value: Any, reference: Any, classes: Classes
) -> dict[str, list[np.ndarray]]:
    """Return each second opinion's probabilities, under its column's name."""
    if not isinstance(value, list | tuple):
        value = [] if value is None else [value]
    columns = {}
    if OPINIONS in method.entry.needs and not value:
        raise InputError(f"{method.name} needs second_opinions=, a list of other classifiers' outputs.")
    for index, outputs in enumerate(value):
        name = f"second_opinions[{index}]"
        outputs = frames.align_classes(name, frames.align_rows(name, outputs, reference), reference)
        values = _as_matrix(name, outputs, len(reference), finite=False)
        if class_count(values.shape[1]) != classes.count:
            raise InputError(
                f"{name} has {class_count(values.shape[1])} classes, but probabilities has {classes.count}."
            )
        opinion = from_arrays(ArrayRows(name), {"outputs": [values]}, values.shape[1], name)
        logits = output_kind.are_logits(opinion, LocalRunner(), "auto")
        columns[f"second opinion {index + 1}"] = [probabilities(values, logits).astype(np.float32)]
    return columns


def _aligned(arguments: ArrayArguments) -> ArrayArguments:
    """Put every data frame and series in the order of the rows and columns that it belongs to."""
    outputs = arguments.probabilities
    features = frames.align_rows("features", arguments.features, outputs)
    embeddings = frames.align_rows("embeddings", arguments.embeddings, outputs)
    train_features = frames.align_columns("train_features", arguments.train_features, features)
    train_embeddings = frames.align_columns("train_embeddings", arguments.train_embeddings, embeddings)
    training_rows = train_embeddings if train_features is None else train_features
    activations = arguments.activations
    if isinstance(activations, list | tuple):
        activations = [frames.align_rows("activations", layer, outputs) for layer in activations]
    return replace(
        arguments,
        activations=activations,
        features=features,
        embeddings=embeddings,
        labels=frames.align_rows("labels", arguments.labels, outputs),
        ids=frames.align_rows("ids", arguments.ids, outputs),
        train_features=train_features,
        train_embeddings=frames.align_rows("train_embeddings", train_embeddings, training_rows),
        train_labels=frames.align_rows("train_labels", arguments.train_labels, training_rows),
    )


def _with_embeddings_as_features(arguments: ArrayArguments) -> ArrayArguments:
    if arguments.features is not None:
        return arguments
    train_features = (
        arguments.train_embeddings if arguments.train_features is None else arguments.train_features
    )
    return replace(arguments, features=arguments.embeddings, train_features=train_features)


def _check_several_classes(arguments: ArrayArguments, width: int, kind: type[Task]) -> None:
    """Refuse the arguments that have a meaning only with one class a row."""
    if width == 1:
        raise InputError(f"The task is {kind.name}, but probabilities has one column. Leave task= out.")
    opinions = arguments.second_opinions
    given = {
        "predicted": arguments.predicted is not None,
        "second_opinions": opinions is not None and len(opinions) > 0,
    }
    for name, is_given in given.items():
        if is_given:
            raise InputError(f"{name}= needs one class for each row, but the task is {kind.name}.")


def _task_of(arguments: ArrayArguments, width: int, kind: type[Task]) -> Task:
    """Return the task, whose classes are named by the titles of a data frame, as those of a file are."""
    titles, count = frames.column_names(arguments.probabilities), class_count(width)
    if not kind.has_one_class_a_row:
        _check_several_classes(arguments, width, kind)
    if len(titles) != count:
        return kind(Classes(count))

    def has_label_zero() -> bool:
        if not kind.has_one_class_a_row:  # whose 0 may say that a class is absent
            return False
        given = (arguments.labels, arguments.train_labels, arguments.predicted)
        arrays = [as_array(labels) for labels in given if labels is not None]
        return any("0" in map(normalize_name, distinct_labels(array)[0]) for array in arrays)

    classes = classes_of_outputs(count, (), titles, "probabilities", has_label_zero)
    return kind(replace(classes, aliases=tuple(distinctive_parts(titles))))


def as_columns(
    arguments: ArrayArguments, method: Method, kind: type[Task]
) -> tuple[Columns, Columns | None, KnownLabels]:
    """Check the arrays that a method takes. Return the pool's columns, the training rows', and the labels."""
    outputs = _as_matrix("probabilities", arguments.probabilities, finite=False)
    n_rows, width = outputs.shape
    task = _task_of(arguments, width, kind)
    method = replace(method, entry=replace(method.entry, uses=method.uses(kind)))
    arguments = _with_embeddings_as_features(_aligned(arguments))

    arrays = _wanted_arrays(
        method,
        "",
        n_rows,
        activations=arguments.activations,
        features=arguments.features,
        embeddings=arguments.embeddings,
    )
    opinions = _opinion_arrays(method, arguments.second_opinions, arguments.probabilities, task.classes)
    row_names = ArrayRows("probabilities", _checked_ids(arguments.ids, n_rows))
    pool = from_arrays(row_names, arrays | opinions | {"outputs": [outputs]}, width, "pool")
    pool = replace(pool, opinions=tuple(opinions))
    if HEAD in method.entry.needs:
        [features] = arrays[FEATURES]
        pool = replace(pool, head=_checked_head(method, arguments.head, features.shape[1], width))

    train, train_labels = _training_columns(
        method,
        arrays,
        task,
        arguments.train_labels,
        activations=arguments.train_activations,
        features=arguments.train_features,
        embeddings=arguments.train_embeddings,
    )
    collected = _class_indexes("labels", arguments.labels, n_rows, task)
    return pool, train, KnownLabels(task, collected=collected, train=train_labels)


def saved_predictions(arguments: ArrayArguments, task: Task) -> np.ndarray | None:
    """Return the (n,) classes that the caller says were predicted, if any, in the order of the outputs."""
    predictions = frames.align_rows("predicted", arguments.predicted, arguments.probabilities)
    return _class_indexes("predicted", predictions, len(arguments.probabilities), task)
