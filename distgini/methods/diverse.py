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

# Takes (m, classes) probabilities, (m, d) features, how many of their first rows are labelled,
# and how many of the others to choose. Returns the indexes of those chosen, the best first.
Picker = Callable[[np.ndarray, np.ndarray, int, int], np.ndarray]


def _select_rows(item: tuple[ShardRef, np.ndarray]) -> Arrays:
    stored, is_kept = item
    shard = stored.load()
    return {name: shard[name][is_kept] for name in ("outputs", FEATURES)}


def _read_rows(inputs: MethodInput, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities, rescaled by any threshold, and the features of `rows`, in that order."""
    pool = inputs.pool
    masks = pool.split(np.isin(np.arange(len(pool)), rows))
    items = zip(pool.shards, masks, strict=True)
    selected = concatenate(inputs.runner.map(_select_rows, items, cost="light"))
    positions = np.argsort(np.argsort(rows))  # of each row in `selected`, which keeps the pool's order
    p = probabilities(selected["outputs"][positions], inputs.logits)
    return inputs.single_label.rescale(p), selected[FEATURES][positions]


def _picked_first(inputs: MethodInput, max_candidates: int, max_labelled: int, pick: Picker) -> Scores:
    """Score the rows that `pick` chooses highest, in the order picked, and all others by their margin."""
    pool = inputs.pool
    score = concatenate(uncertainty.margin(inputs).shards)["score"]
    least_sure_first = np.lexsort([pool.ties, -score])  # `ties` are seeded hashes of the rows' ids
    is_labelled = np.zeros(len(pool), bool)
    if pool.labels is not None:
        is_labelled = pool.labels[least_sure_first] != UNKNOWN
    labelled = least_sure_first[is_labelled][:max_labelled]
    candidates = least_sure_first[~is_labelled][:max_candidates]
    if len(candidates):
        rows = np.r_[labelled, candidates]
        p, features = _read_rows(inputs, rows)
        n_picks = max(min(inputs.options.budget, len(candidates)), 1)
        picks = rows[pick(p, features, len(labelled), n_picks)]
        # These scores fall from 3 toward 2, above every margin score, which is at most 1.
        score[picks] = 3 - np.arange(len(picks)) / len(picks)
    return Scores(per_shard(pool, score=score))


def _cover(p: np.ndarray, features: np.ndarray, n_labelled: int, count: int) -> np.ndarray:
    return diversity.weighted_cover(impurity.margin(p).astype(np.float32), features, n_labelled, count)


def diverse(inputs: MethodInput) -> Scores:
    """Pick rows that stand for the unsure rows which no labelled row resembles yet."""
    max_candidates = min(_CANDIDATES_PER_PICK * max(inputs.options.budget, 1), _MAX_CANDIDATES)
    return _picked_first(inputs, max_candidates, _MAX_LABELLED, _cover)


def badge(inputs: MethodInput) -> Scores:
    """Pick rows whose gradients in the last layer are large and far from each other."""
    rng = np.random.default_rng(int(inputs.pool.ties.min()))  # these hashes carry the run's seed
    pick = partial(diversity.gradient_seeding, rng=rng)
    return _picked_first(inputs, _BADGE_CANDIDATES, max_labelled=0, pick=pick)
