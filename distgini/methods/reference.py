"""Building arrays that pool rows are compared with, such as an index, once from a whole set of rows.

The rows arrive in slices (shards), and are put into *tie order*: that of their `ties`, the
seeded hashes of their ids.
"""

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
    labels: np.ndarray  # the training label, or the likeliest class where there is none
    ties: np.ndarray
    approximate: bool


def _build(
    builder: Callable[[Reference], Arrays],
    shards: Sequence[ShardRef],
    ties: np.ndarray,
    labels: np.ndarray,
    logits: bool,
    approximate: bool,
    feature_column: str,
) -> Arrays:
    """Load all shards, sort their rows into tie order, and hand them to `builder`."""
    by_tie = np.argsort(ties)
    loaded = [shard.load() for shard in shards]

    def column(name: str) -> np.ndarray:
        return np.concatenate([shard[name] for shard in loaded])[by_tie]

    labels = labels[by_tie]
    p = None
    if "outputs" in loaded[0]:
        p = probabilities(column("outputs"), logits)
        labels = np.where(labels == UNKNOWN, p.argmax(axis=1), labels)
    return builder(Reference(column(feature_column), p, labels, ties[by_tie], approximate))


def _labels(inputs: MethodInput, rows: ShardedRows) -> np.ndarray:
    """Return the training rows' labels. The pool's are ignored, so that new labels cause no new build."""
    if rows is inputs.train and rows.labels is not None:
        return rows.labels
    return np.full(len(rows), UNKNOWN, np.int32)


def identity(inputs: MethodInput, rows: ShardedRows, approximate: bool) -> str:
    """Return a key for everything that an array built from these rows depends on."""
    labels_hash = xxhash.xxh3_128_hexdigest(_labels(inputs, rows).tobytes())
    search = "by a graph of cells" if approximate else "False"  # the words that existing caches hold
    return f"{rows.identity} {labels_hash} {inputs.logits} {search}"


def derive(
    inputs: MethodInput,
    rows: ShardedRows,
    name: str,
    builder: Callable[[Reference], Arrays],
    approximate: bool | None = None,
    column: str = FEATURES,
) -> SharedRef:
    """Return what `builder` makes from the rows, cached. By default it approximates only on request."""
    if approximate is None:
        approximate = bool(inputs.options.approximate)
    labels = _labels(inputs, rows)
    build = partial(_build, builder, rows.shards, rows.ties, labels, inputs.logits, approximate, column)
    return inputs.runner.derive(f"{name} {identity(inputs, rows, approximate)}", build)
