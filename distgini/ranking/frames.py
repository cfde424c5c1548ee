"""Lining up the data frames that a caller hands to `distgini.rank` by their labels, not their positions."""

from typing import Any

import numpy as np

from distgini.core.errors import InputError, format_list
from distgini.inference.joining import class_order
from distgini.tasks.classes import Classes


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def _counts_from_zero(labels: Any) -> bool:
    return list(labels) == list(range(len(labels)))


def _positions(wanted: Any, actual: Any) -> np.ndarray | None:
    """Return where each wanted label is among the actual ones, or None unless they are the same labels."""
    if len(wanted) != len(actual) or not (wanted.is_unique and actual.is_unique):
        return None
    positions: np.ndarray = actual.get_indexer(wanted)
    return positions if (positions >= 0).all() else None


def column_names(frame: Any) -> tuple[str, ...]:
    """Return a data frame's column titles. An array has none, nor has a frame that only numbers them."""
    if not hasattr(frame, "columns") or _counts_from_zero(frame.columns):
        return ()
    return tuple(map(str, frame.columns))


def align_rows(name: str, value: Any, reference: Any) -> Any:
    """Put a data frame or a series in the order of the reference's index. Anything else goes by position."""
    if not (is_pandas(value) and is_pandas(reference)) or value.index.equals(reference.index):
        return value
    positions = _positions(reference.index, value.index)
    if positions is not None:
        return value.iloc[positions]
    if _counts_from_zero(value.index) or _counts_from_zero(reference.index):
        return value  # one of them has no index of its own
    raise InputError(
        f"{name} has another index ({format_list(value.index[:3])}, …) than the rows that it belongs to "
        f"({format_list(reference.index[:3])}, …). "
        "Give both the same index, or pass arrays to go by position."
    )


def align_columns(name: str, value: Any, reference: Any) -> Any:
    """Put a data frame's columns in the order of the reference's, if both have titles."""
    if not (column_names(value) and column_names(reference)) or value.columns.equals(reference.columns):
        return value
    positions = _positions(reference.columns, value.columns)
    if positions is None:
        raise InputError(
            f"{name} has the columns {format_list(value.columns, 6)}, but the pool's are "
            f"{format_list(reference.columns, 6)}."
        )
    return value.iloc[:, positions]


def align_classes(name: str, outputs: Any, reference: Any) -> Any:
    """Put a data frame of another classifier's outputs in the order of the reference's classes."""
    are_both_frames = hasattr(outputs, "columns") and hasattr(reference, "columns")
    if not are_both_frames or min(outputs.shape[1], reference.shape[1]) < 2:
        return outputs
    classes = Classes(reference.shape[1], tuple(map(str, reference.columns)))
    return outputs.iloc[:, class_order(name, list(map(str, outputs.columns)), outputs.shape[1], classes)]
