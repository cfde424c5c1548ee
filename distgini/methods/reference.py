"""Building arrays that pool rows are compared with, such as an index, once from a whole set of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xxhash

from distgini.algorithms.outputs import probabilities
from distgini.core.types import FEATURES, UNKNOWN, Arrays, ShardRef, SharedRef
from distgini.methods.base import MethodInput, ShardedRows


@dataclass(frozen=True)
class Reference:
    """A set of rows in tie order, so that no result depends on the files' order or on their shards."""

    features: np.ndarray
    probabilities: np.ndarray | None  # None for training rows whose outputs were not given
    labels: np.ndarray  # the training label, or the model's prediction where there is none
    ties: np.ndarray
    approximate: bool


def _build(
    builder: Callable[[Reference], Arrays],
    shards: Sequence[ShardRef],
    ties: np.ndarray,
    labels: np.ndarray,
    logits: bool,
    approximate: bool,
    features: str,
) -> Arrays:
    by_tie, loaded = np.argsort(ties), [shard.load() for shard in shards]

    def column(name: str) -> np.ndarray:
        return np.concatenate([shard[name] for shard in loaded])[by_tie]

    p, labels = None, labels[by_tie]
    if "outputs" in loaded[0]:
        p = probabilities(column("outputs"), logits)
        labels = np.where(labels == UNKNOWN, p.argmax(axis=1), labels)
    return builder(Reference(column(features), p, labels, ties[by_tie], approximate))


def _labels(inputs: MethodInput, rows: ShardedRows) -> np.ndarray:
    known = rows.labels if rows is inputs.train else None
    return np.full(len(rows), UNKNOWN, np.int32) if known is None else known


def identity(inputs: MethodInput, rows: ShardedRows, approximate: bool) -> str:
    """Return a key for everything that an array built from these rows depends on."""
    grouping = xxhash.xxh3_128_hexdigest(_labels(inputs, rows).tobytes())
    return f"{rows.identity} {grouping} {inputs.logits} {approximate and 'by a graph of cells'}"


def derive(
    inputs: MethodInput,
    rows: ShardedRows,
    name: str,
    builder: Callable[[Reference], Arrays],
    approximate: bool | None = None,
    column: str = FEATURES,
) -> SharedRef:
    """Return what `builder` makes from the rows, cached. By default it approximates only on request."""
    approximate = bool(inputs.options.approximate) if approximate is None else approximate
    build = partial(
        _build, builder, rows.shards, rows.ties, _labels(inputs, rows), inputs.logits, approximate, column
    )
    return inputs.runner.derive(f"{name} {identity(inputs, rows, approximate)}", build)
