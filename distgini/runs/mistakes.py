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

from distgini.algorithms import groups, matching
from distgini.algorithms.groups import Group, GroupedRows
from distgini.algorithms.matching import Fate
from distgini.algorithms.projection import narrowed
from distgini.core.types import EMBEDDINGS, FEATURES, UNKNOWN, Arrays, Runner, ShardRef, concatenate
from distgini.inference.columns import Part
from distgini.tasks.base import Task
from distgini.tasks.regions import RegionTask

MAX_CANDIDATES = 30_000  # rows among which lookalikes are sought
_MAX_MISTAKES = 3000


def _vectors_and_predictions(task: Task, are_logits: bool, shard: ShardRef) -> Arrays:
    """Represent each row by its features or, without any, by its outputs."""
    arrays = shard.load()
    vectors = arrays.get(FEATURES, arrays.get(EMBEDDINGS))
    if vectors is None:
        vectors = task.as_vectors(arrays["outputs"], are_logits)
    predictions = task.predictions(task.reduce_shard(arrays, are_logits))
    return {"vectors": narrowed(vectors), "predicted": predictions.group, "key": predictions.key}


def _main_errors(task: RegionTask, keys: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return a number for each row's commonest error, such as a missed dog. A bare "wrong" has 0."""
    matches = task.match(keys, task.as_full_labels(labels))
    is_false = matching.is_error(matches.predicted_fates)
    false, missed = matches.predicted.only(is_false), matches.true.only(matches.true_fates == Fate.UNMATCHED)
    # A missed region takes the number of the one fate that no false one has.
    kinds = np.r_[matches.predicted_fates[is_false], np.full(len(missed.items), Fate.RIGHT)]
    errors = 1 + len(Fate) * np.r_[false.items["class_index"], missed.items["class_index"]] + kinds
    pairs, counts = np.unique(np.c_[np.r_[false.rows, missed.rows], errors], axis=0, return_counts=True)
    main_errors = np.zeros(len(keys), np.int64)
    for row, error in pairs[np.argsort(counts, kind="stable")].tolist():  # so that the commonest is the last
        main_errors[row] = error
    return np.where(task.lack_regions(labels), 0, main_errors)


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
    predicted = arrays["predicted"]
    if isinstance(task, RegionTask):  # no two such rows have one label, so their main errors group them
        known[is_mistake] = _main_errors(task, arrays["key"][is_mistake], known[is_mistake])
        predicted = np.zeros_like(predicted)
    grouped = GroupedRows(arrays["vectors"], predicted, known, is_mistake, is_candidate=~is_mistake)
    return [
        replace(group, mistakes=rows[group.mistakes], lookalikes=rows[group.lookalikes])
        for group in groups.find_groups(grouped)
    ]
