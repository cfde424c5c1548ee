"""A pool's labelled mistakes in groups, for the report and for the labelling server.

A group's *lookalikes* are the unlabelled rows that resemble its mistakes. The model's arrays come
in *shards*, which are blocks of rows. A `Part` is a shard with each row's *pool index*, its
position among all inputs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distgini.algorithms import groups
from distgini.algorithms.groups import Group, GroupedRows
from distgini.algorithms.projection import narrowed
from distgini.core.types import EMBEDDINGS, FEATURES, UNKNOWN, Arrays, Runner, ShardRef, concatenate
from distgini.inference.columns import Part
from distgini.tasks.base import Task

MAX_CANDIDATES = 30_000  # rows among which lookalikes are sought
_MAX_MISTAKES = 3000


def _vectors_and_predictions(task: Task, are_logits: bool, shard: ShardRef) -> Arrays:
    """Represent each row by its features or, without any, by its outputs."""
    arrays = shard.load()
    vectors = arrays.get(FEATURES, arrays.get(EMBEDDINGS))
    if vectors is None:
        vectors = task.as_vectors(arrays["outputs"], are_logits)
    predictions = task.predictions(task.reduce_shard(arrays, are_logits))
    return {"vectors": narrowed(vectors), "predicted": predictions.group}


def _evenly_spaced(values: np.ndarray, limit: int) -> np.ndarray:
    """Keep at most `limit` of the values, at equal steps."""
    step = max(math.ceil(len(values) / limit), 1)
    return values[::step]


def group_mistakes(
    parts: Sequence[Part],
    *,
    task: Task,
    are_logits: bool,
    mistakes: np.ndarray,
    labels: np.ndarray,
    candidates: np.ndarray,
    runner: Runner,
) -> list[Group]:
    """Group the `mistakes`, which have these `labels`, and find lookalikes among the `candidates`.

    Rows are given and returned as pool indexes.
    """
    mistakes = _evenly_spaced(mistakes, _MAX_MISTAKES)
    labels = _evenly_spaced(labels, _MAX_MISTAKES)
    if len(mistakes) < 2:
        return []
    wanted = np.union1d(mistakes, _evenly_spaced(candidates, MAX_CANDIDATES))
    selected = []
    for part in parts:
        start, stop = np.searchsorted(wanted, [part.pool_indexes[0], part.pool_indexes[-1] + 1])
        is_wanted = np.isin(part.rows, wanted[start:stop])
        if is_wanted.any():
            selected.append(part.only(is_wanted))
    shards = [part.shard for part in selected]
    represent = partial(_vectors_and_predictions, task, are_logits)
    arrays = concatenate(runner.map(represent, shards, cost="light"))
    rows = np.concatenate([part.rows for part in selected])
    label_by_row = dict(zip(mistakes.tolist(), labels.tolist(), strict=True))
    known = np.array([label_by_row.get(row, UNKNOWN) for row in rows.tolist()])
    is_mistake = known != UNKNOWN
    grouped = GroupedRows(arrays["vectors"], arrays["predicted"], known, is_mistake, is_candidate=~is_mistake)
    return [
        replace(group, mistakes=rows[group.mistakes], lookalikes=rows[group.lookalikes])
        for group in groups.find_groups(grouped)
    ]
