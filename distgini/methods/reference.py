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


def derive(evidence: Evidence, rows: Rows, name: str, builder: Builder) -> Stored:
    """Rows are grouped by their training label, or by the model's prediction where they have none."""
    known = rows.labels if rows is evidence.train else None
    labels = np.full(len(rows), UNKNOWN, np.int32) if known is None else known
    approximate, grouping = evidence.options.approximate, xxhash.xxh3_128_hexdigest(labels.tobytes())
    build = partial(_build, builder, rows.shards, rows.ties, labels, evidence.logits, approximate)
    return evidence.runner.derive(f"{name} {rows.identity} {grouping} {evidence.logits} {approximate}", build)
