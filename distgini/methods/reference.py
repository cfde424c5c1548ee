"""What pool rows are compared with: arrays built once from a whole set of rows, by a worker."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xxhash

from distgini.methods.evidence import UNKNOWN, Arrays, Evidence, Rows, Stored, column
from distgini.methods.outputs import probabilities

# (features, probabilities, labels, tie keys, approximate?) → arrays
Builder = Callable[[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray, bool], Arrays]


def _build(
    builder: Builder,
    shards: Sequence[Stored],
    ties: np.ndarray,
    labels: np.ndarray,
    logits: bool,
    approximate: bool,
) -> Arrays:
    # In tie order, so that the result depends neither on the files' order nor on how they were sharded.
    by_tie = np.argsort(ties)
    p, labels = None, labels[by_tie]
    if "outputs" in shards[0].load():
        p = probabilities(column(shards, "outputs")[by_tie], logits)
        labels = np.where(labels == UNKNOWN, p.argmax(axis=1), labels)
    return builder(column(shards, "features")[by_tie], p, labels, ties[by_tie], approximate)


def _labels(evidence: Evidence, rows: Rows) -> np.ndarray:
    known = rows.labels if rows is evidence.train else None
    return np.full(len(rows), UNKNOWN, np.int32) if known is None else known


def identity(evidence: Evidence, rows: Rows) -> str:
    """All that anything built from these rows depends on."""
    grouping = xxhash.xxh3_128_hexdigest(_labels(evidence, rows).tobytes())
    return f"{rows.identity} {grouping} {evidence.logits} {evidence.options.approximate}"


def derive(evidence: Evidence, rows: Rows, name: str, builder: Builder) -> Stored:
    """Rows are grouped by their training label, or by the model's prediction where they have none."""
    labels, approximate = _labels(evidence, rows), evidence.options.approximate
    build = partial(_build, builder, rows.shards, rows.ties, labels, evidence.logits, approximate)
    return evidence.runner.derive(f"{name} {identity(evidence, rows)}", build)
