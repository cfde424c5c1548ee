"""The arrays that a caller hands to `distgini.rank`, checked and turned into `Columns`."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.algorithms.outputs import class_count, probabilities
from distgini.algorithms.ties import scramble, tie_keys
from distgini.core.errors import InputError, format_shape
from distgini.core.types import ACTIVATIONS, DROPOUT, EMBEDDINGS, FEATURES, OPINIONS, InMemory, SharedArrays
from distgini.data.schema.classes import Classes
from distgini.execution.local import LocalRunner
from distgini.inference import output_kind
from distgini.inference.columns import Columns, from_arrays
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import TRAIN, Method
from distgini.ranking import frames


def as_array(value: Any) -> np.ndarray:
    """Convert a list, a data frame, or a tensor of any framework to a NumPy array."""
    if hasattr(value, "detach"):  # PyTorch, perhaps on a GPU or in bfloat16
        value = value.detach().cpu()
        value = value.float() if "bfloat16" in str(value.dtype) else value
    return np.asarray(value)


def as_matrix(name: str, value: Any, rows: int | None = None, finite: bool = True) -> np.ndarray:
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
    # A sum is finite only if every term is, and is several times quicker than asking each.
    if (
        finite
        and not np.isfinite(np.einsum("ij->", array))
        and not (good := np.isfinite(array).all(axis=1)).all()
    ):
        raise InputError(f"{name}: row {good.argmin()} holds NaN or infinite values.")
    return array


def _as_layers(name: str, value: Any, rows: int | None) -> list[np.ndarray]:
    value = value if isinstance(value, list | tuple) else [value]
    if not len(value):
        raise InputError(f"{name} is empty, but it takes one array per layer.")
    rows = len(as_matrix(f"{name}[0]", value[0], rows, finite=False))
    return [as_matrix(f"{name}[{index}]", layer, rows) for index, layer in enumerate(value)]


@dataclass(frozen=True)
class ArrayRows:
    """The `RowNames` of an argument. Training rows have no ids, so their ties go by position."""

    argument: str
    names: pa.Array | None = None

    has_id_column = False  # they can be had in any order

    def ids(self, rows: np.ndarray) -> pa.Array:
        return pa.array(rows).cast(pa.string()) if self.names is None else self.names.take(rows)

    def tie_keys(self, rows: np.ndarray, seed: int) -> np.ndarray:
        return (
            scramble(rows.astype(np.uint64)) if self.argument == "train" else tie_keys(self.ids(rows), seed)
        )

    def attacks(self, rows: np.ndarray) -> None:
        return None

    def where(self, row: int) -> str:
        return f"{self.argument}: row {row}"


def checked_ids(value: Any, rows: int) -> pa.Array | None:
    if value is None:
        return None
    ids = pa.array(
        [str(name) for name in (value.tolist() if hasattr(value, "tolist") else value)], pa.string()
    )
    if len(ids) != rows or len(ids.unique()) != rows:
        raise InputError(
            f"ids has {len(ids):,} entries, {len(ids.unique()):,} of them distinct, but "
            f"there are {rows:,} rows."
        )
    return ids


def class_indexes(name: str, value: Any, rows: int, classes: Classes) -> np.ndarray | None:
    if value is None:
        return None
    if len(values := np.atleast_1d(as_array(value))) != rows:
        raise InputError(f"{name} has {len(values):,} entries, but there are {rows:,} rows.")
    return classes.indexes(values, lambda row: f"{name}: row {row}").astype(np.int32)


def wanted_arrays(
    method: Method, prefix: str, rows: int | None, **arguments: Any
) -> dict[str, list[np.ndarray]]:
    """Return those of the activations and features that the method needs, or uses and was given."""
    entry, columns = method.entry, {}
    if DROPOUT in entry.needs:
        raise InputError(f"{method.name} runs the model itself, so it needs distgini.prioritize.")
    for name, value in arguments.items():
        needed = name in entry.needs and (not prefix or TRAIN in entry.needs)
        if needed and value is None:
            raise InputError(f"{method.name} needs {prefix}{name}=.")
        if needed or (name in entry.uses and value is not None):
            columns[name] = (
                _as_layers(prefix + name, value, rows)
                if name == ACTIVATIONS
                else [as_matrix(prefix + name, value, rows)]
            )
    return columns


def training_columns(
    method: Method, pool: dict[str, list[np.ndarray]], classes: Classes, labels: Any, **arguments: Any
) -> tuple[Columns | None, np.ndarray | None]:
    """Return the training rows' columns and classes, if the method uses any."""
    if not (columns := wanted_arrays(method, "train_", None, **arguments)):
        return None, None
    for name in columns.keys() & pool.keys():
        pool_widths, train_widths = ([layer.shape[1] for layer in arrays[name]] for arrays in (pool, columns))
        if pool_widths != train_widths:
            raise InputError(f"{name} has {pool_widths} columns, but train_{name} has {train_widths}.")
    rows = len(next(iter(columns.values()))[0])
    known = (
        class_indexes("train_labels", labels, rows, classes)
        if columns.keys() & {FEATURES, EMBEDDINGS}
        else None
    )
    if columns.keys() & {FEATURES, EMBEDDINGS} and (known is None or (known < 0).any()):
        raise InputError(
            f"{method.name} needs train_labels= for every training row. Predicted classes will do."
        )
    return from_arrays(ArrayRows("train"), columns, classes.count, "train"), known


def checked_head(method: Method, value: Any, features: int, width: int) -> InMemory:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{method.name} needs head=(kernel, bias), the weights of the last dense layer.")
    kernel = as_matrix("head's kernel", value[0])
    bias = as_matrix("head's bias", value[1], width).ravel()
    if kernel.shape != (features, width):
        raise InputError(
            f"head's kernel is {format_shape(kernel.shape)}, but must be features × "
            f"outputs: {features}×{width}."
        )
    return InMemory(SharedArrays(kernel=kernel, bias=bias))


def checked_options(
    outputs: str, approximate: bool | None, budget: int, random_share: float, margin: float | None
) -> MethodOptions:
    if outputs not in ("auto", "probabilities", "logits"):
        raise InputError(f"outputs is {outputs!r}, but must be 'auto', 'probabilities' or 'logits'.")
    if budget < 1 or not 0 <= random_share <= 1:
        raise InputError(
            f"budget is {budget} and random_share {random_share}, but they must be from 1, and from 0 to 1."
        )
    if margin is not None and not (isinstance(margin, Real) and 0 < float(margin) < 50):
        raise InputError(f"margin is {margin!r}, but must be percentage points between 0 and 50, such as 3.")
    return MethodOptions(
        approximate, cam_bytes=2**62, budget=int(budget), random_share=random_share, margin=margin
    )


def opinion_arrays(
    method: Method, value: Any, reference: Any, classes: Classes
) -> dict[str, list[np.ndarray]]:
    """Return each second opinion's probabilities, under its column's name."""
    value = value if isinstance(value, list | tuple) else [value] * (value is not None)
    columns = {}
    if OPINIONS in method.entry.needs and not value:
        raise InputError(f"{method.name} needs second_opinions=, a list of other classifiers' outputs.")
    for index, outputs in enumerate(value):
        name = f"second_opinions[{index}]"
        outputs = frames.align_classes(name, frames.align_rows(name, outputs, reference), reference)
        values = as_matrix(name, outputs, len(reference), finite=False)
        if class_count(values.shape[1]) != classes.count:
            raise InputError(
                f"{name} has {class_count(values.shape[1])} classes, but probabilities has {classes.count}."
            )
        opinion = from_arrays(ArrayRows(name), {"outputs": [values]}, values.shape[1], name)
        logits = output_kind.are_logits(opinion, LocalRunner(), "auto")
        columns[f"second opinion {index + 1}"] = [probabilities(values, logits).astype(np.float32)]
    return columns
