"""diverse and badge (Ash et al., ICLR 2020): rows that are unsure and unlike each other, to train on.

Both pick `budget` rows among the least sure ones. The rest of the ranking follows by margin.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from distgini.algorithms import diversity, impurity
from distgini.algorithms.outputs import probabilities
from distgini.core.types import FEATURES, UNKNOWN, Arrays, ShardRef, joined
from distgini.methods import uncertainty
from distgini.methods.base import MethodInput, Scores, per_shard

_CANDIDATES_PER_PICK = 3
_MOST_CANDIDATES = 8192  # their similarities are held as a matrix
_MOST_LABELLED = 4096
_BADGE_CANDIDATES = 50_000


def _take(item: tuple[ShardRef, np.ndarray]) -> Arrays:
    shard, kept = item[0].load(), item[1]
    return {name: shard[name][kept] for name in ("outputs", FEATURES)}


def _picked_first(
    inputs: MethodInput,
    most: int,
    most_labelled: int,
    pick: Callable[[np.ndarray, np.ndarray, int, int], np.ndarray],
) -> Scores:
    """`pick` gets probabilities and features, how many of them are labelled rows, and how many to choose."""
    pool = inputs.pool
    margin = joined(uncertainty.margin(inputs).shards)["score"]
    order = np.lexsort([pool.ties, -margin])
    labelled = np.zeros(len(order), bool) if pool.labels is None else pool.labels[order] != UNKNOWN
    known = order[labelled][:most_labelled]
    candidates = order[~labelled][:most]
    score = margin.copy()
    if len(candidates):
        rows = np.r_[known, candidates]
        masks = pool.split(np.isin(np.arange(len(pool)), rows))
        found = joined(inputs.runner.map(_take, zip(pool.shards, masks, strict=True), cost="light"))
        back = np.argsort(np.argsort(rows))
        p = probabilities(found["outputs"][back], inputs.logits)
        count = min(inputs.options.budget, len(candidates))
        picks = rows[pick(p, found[FEATURES][back], len(known), max(count, 1))]
        score[picks] = 3 - np.arange(len(picks)) / len(picks)
    return Scores(per_shard(pool, score=score))


def _cover(p: np.ndarray, features: np.ndarray, given: int, count: int) -> np.ndarray:
    return diversity.weighted_cover(impurity.margin(p).astype(np.float32), features, given, count)


def diverse(inputs: MethodInput) -> Scores:
    most = min(_CANDIDATES_PER_PICK * max(inputs.options.budget, 1), _MOST_CANDIDATES)
    return _picked_first(inputs, most, _MOST_LABELLED, _cover)


def badge(inputs: MethodInput) -> Scores:
    random = np.random.default_rng(int(inputs.pool.ties.min()))
    return _picked_first(inputs, _BADGE_CANDIDATES, 0, partial(diversity.gradient_seeding, random=random))
