"""Which of two models is better. Only the rows on which they disagree can tell."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms import estimate
from distgini.algorithms.outputs import probabilities
from distgini.core import text
from distgini.core.types import UNKNOWN, Arrays, ShardRef, joined
from distgini.data.labels import Labels
from distgini.methods.base import MethodInput
from distgini.pipeline.columns import Columns

NAME = "worse.csv"


def _votes(opinions: Sequence[str], logits: bool, shard: ShardRef) -> Arrays:
    arrays = shard.load()
    own = {"model": probabilities(arrays["outputs"], logits)} | {name: arrays[name] for name in opinions}
    return {name: p.argmax(axis=1).astype(np.int32) for name, p in own.items()}


def _difference(
    ours: np.ndarray, theirs: np.ndarray, labels: np.ndarray, ties: np.ndarray, rows: int
) -> dict[str, Any]:
    """For the rows on which they disagree, of `rows` in all."""
    known, better, worse = labels != UNKNOWN, labels == ours, labels == theirs
    counts = {
        "disagreements": len(labels),
        "labelled": int(known.sum()),
        "better": int(better.sum()),
        "worse": int(worse.sum()),
    }
    if not len(labels):
        return counts | {"difference": 0.0, "difference_interval": [0.0, 0.0]}
    # A row scores 1 if only the model is right, 0 if only the other is, and ½ if neither.
    scores = np.where(known, (1 + better.astype(float) - worse) / 2, np.nan)[estimate.sample_order(ties)]
    found = estimate.total(scores, np.full(len(scores), 0.5), np.ones(len(scores)))
    middle, *bounds = ((2 * one - len(scores)) / rows for one in (found.estimate, found.low, found.high))
    return counts | {"difference": middle if found.sample else None, "difference_interval": bounds}


def write(stage: Path, pool: Columns, labels: Labels, inputs: MethodInput) -> list[dict[str, Any]] | None:
    """The summary's entry for each second opinion. The rows that only it gets right go to a file."""
    if not pool.opinions:
        return None
    votes = joined(
        inputs.runner.map(partial(_votes, pool.opinions, inputs.logits), pool.shards, cost="light")
    )
    rows = np.concatenate([part.rows for part in pool.parts])
    titles = labels.classes.titles
    known = np.full(len(rows), UNKNOWN)
    ours = votes["model"]
    entries = []
    lines = []
    for own in (labels.truth, labels.collected):
        known = known if own is None else np.where(own[rows] == UNKNOWN, known, own[rows])
    for name in pool.opinions:
        theirs, title = votes[name], name.removeprefix("second opinion ")
        differ = ours != theirs
        figures = _difference(
            ours[differ], theirs[differ], known[differ], inputs.pool.ties[differ], len(rows)
        )
        entries.append({"second_opinion": title} | figures)
        worse = np.flatnonzero(differ & (known == theirs))
        worse = worse[np.argsort(rows[worse])]
        for one, place in zip(pool.row_names.ids(rows[worse]).to_pylist(), worse, strict=True):
            lines.append((one, titles[known[place]], titles[ours[place]], title))
    text.write_csv(stage / NAME, ("id", "label", "predicted", "second_opinion"), lines)
    return entries
