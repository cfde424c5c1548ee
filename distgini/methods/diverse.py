"""diverse and badge (Ash et al., ICLR 2020): rows that are unsure and unlike each other, to train on.

Both pick `budget` rows among the least sure ones. The rest of the ranking follows by margin.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from distgini.algorithms import diversity, impurity
from distgini.algorithms.outputs import probabilities
from distgini.core.types import FEATURES, UNKNOWN, Arrays, ShardRef, concatenate
from distgini.methods import uncertainty
from distgini.methods.base import MethodInput, Scores, per_shard

_CANDIDATES_PER_PICK = 3
_MAX_CANDIDATES = 8192  # their similarities are held as a matrix
_MAX_LABELLED = 4096
_BADGE_CANDIDATES = 50_000


def _select_rows(item: tuple[ShardRef, np.ndarray]) -> Arrays:
    shard, kept = item[0].load(), item[1]
    return {name: shard[name][kept] for name in ("outputs", FEATURES)}


def _picked_first(
    inputs: MethodInput,
    max_candidates: int,
    max_labelled: int,
    pick: Callable[[np.ndarray, np.ndarray, int, int], np.ndarray],
) -> Scores:
    """Score the rows that `pick` chooses highest, in the order picked, and all others by their margin.

    `pick` gets probabilities and features, how many of their first rows are labelled, and how many to choose.
    """
    pool = inputs.pool
    margin = concatenate(uncertainty.margin(inputs).shards)["score"]
    order = np.lexsort([pool.ties, -margin])
    labelled = np.zeros(len(order), bool) if pool.labels is None else pool.labels[order] != UNKNOWN
    known = order[labelled][:max_labelled]
    candidates = order[~labelled][:max_candidates]
    score = margin.copy()
    if len(candidates):
        rows = np.r_[known, candidates]
        masks = pool.split(np.isin(np.arange(len(pool)), rows))
        selected = concatenate(
            inputs.runner.map(_select_rows, zip(pool.shards, masks, strict=True), cost="light")
        )
        restore_order = np.argsort(np.argsort(rows))
        p = probabilities(selected["outputs"][restore_order], inputs.logits)
        count = min(inputs.options.budget, len(candidates))
        picks = rows[pick(p, selected[FEATURES][restore_order], len(known), max(count, 1))]
        score[picks] = 3 - np.arange(len(picks)) / len(picks)
    return Scores(per_shard(pool, score=score))


def _cover(p: np.ndarray, features: np.ndarray, n_labelled: int, count: int) -> np.ndarray:
    return diversity.weighted_cover(impurity.margin(p).astype(np.float32), features, n_labelled, count)


def diverse(inputs: MethodInput) -> Scores:
    max_candidates = min(_CANDIDATES_PER_PICK * max(inputs.options.budget, 1), _MAX_CANDIDATES)
    return _picked_first(inputs, max_candidates, _MAX_LABELLED, _cover)


def badge(inputs: MethodInput) -> Scores:
    rng = np.random.default_rng(int(inputs.pool.ties.min()))
    return _picked_first(inputs, _BADGE_CANDIDATES, 0, partial(diversity.gradient_seeding, rng=rng))
