"""Recognising a column that holds the true labels, which must never become metadata."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.types import UNKNOWN
from distgini.data.schema import names
from distgini.tasks.classes import Classes

_LABEL_WORDS = {"label", "labels", "truth", "gold", "gt", "correct", "wrong", "misclassified"}
_FEWEST_LABELS = 20
_MOST_LABELS = 5000
_SAME = 0.97  # the share of rows on which a copy agrees with the labels, a few of which may be wrong


def is_named_like_labels(name: str) -> bool:
    # `names.role` knows the usual titles of labels. One of them, "category", is as usual for metadata.
    has_role = names.role(name) == "labels" and name.lower() != "category"
    return has_role or bool(_LABEL_WORDS & set(names.words(name)))


def are_class_names(values: list[str], classes: Classes) -> bool:
    """Return whether two or more values all name classes. File names count without their extension."""
    return len(values) > 1 and all(
        classes.index_of(value) is not None or classes.index_of(value.rpartition(".")[0] or value) is not None
        for value in values
    )


def _agreement(column: pa.Array, labels: np.ndarray) -> float | None:
    """Return how nearly a column's values and the labels stand for each other, or None with too few labels.

    It is the share of rows that the best translation gets right, in the worse of the two directions.
    """
    rows = np.flatnonzero(labels != UNKNOWN)
    rows = rows[:: 1 + len(rows) // _MOST_LABELS]
    if len(rows) < _FEWEST_LABELS:
        return None
    codes = pc.dictionary_encode(column.take(rows).cast(pa.string()), null_encoding="encode").indices
    _, label_codes = np.unique(labels[rows], return_inverse=True)  # a label may be a very large number
    pairs, sizes = np.unique(np.c_[codes.to_numpy(), label_codes], axis=0, return_counts=True)
    if len(rows) - np.bincount(label_codes).max() < max(5, len(rows) / 10):
        return None  # nearly all have one class, so any constant column would agree
    if len(np.unique(pairs[:, 1])) > len(rows) / 2:
        return None  # nearly all have a class of their own, so any column of ids would agree
    # The best translation maps each value to its commonest label, or each label to its commonest value.
    shares = []
    for keys in pairs.T:
        commonest = np.zeros(keys.max() + 1)
        np.maximum.at(commonest, keys, sizes)
        shares.append(commonest.sum() / len(rows))
    return min(shares)


def why_it_gives_labels_away(
    name: str, column: pa.Array, classes: Classes, labels: np.ndarray | None
) -> str | None:
    """Return why a column seems to hold the labels, or None. `labels` are the known classes of its rows."""
    if is_named_like_labels(name):
        return "it is named like labels"
    agreement = None if labels is None else _agreement(column, labels)
    if agreement is not None:
        return "it repeats the labels" if agreement >= _SAME else None
    if pa.types.is_dictionary(column.type) and len(column.dictionary) <= classes.count:
        values = column.dictionary.to_pylist()
        are_numbers = any(value.partition(".")[0].isdecimal() for value in values)
        if not are_numbers and are_class_names(values, classes):
            return "its values are the names of classes"
    return None
