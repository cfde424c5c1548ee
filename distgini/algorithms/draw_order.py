"""Weighted sampling without replacement, as an order of the rows whose labelled start is the sample.

Each row waits an exponential time at the rate of its weight, and the rows are drawn as they arrive
(Efraimidis and Spirakis, 2006). Whatever rows are taken out of such an order without regard to their times,
the rest is still one.
"""

import numpy as np

from distgini.algorithms.ties import scramble

# The sample reaches past an unlabelled row only for more than this many labelled ones.
_COST_OF_A_GAP, _COST_OF_A_SKIPPED_DRAW = 2, 0.25
SHARE_LABELLED_IN_ORDER = 0.98  # of the rows that somebody who follows the order labels


def random_order(keys: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Order rows by −ln(1 − u) / weight, where u is a uniform hash of each (n,) uint64 key.

    Each next row is then drawn from those left in proportion to its weight.
    """
    uniform = (scramble(keys) >> np.uint64(11)).astype(np.float64) / 2**53  # a float64 holds 53 bits
    waits = -np.log1p(-uniform)
    return np.argsort(waits / weights)


def sample_size(is_labelled: np.ndarray, was_drawn: np.ndarray | None = None) -> int:
    """Return how many rows at the start of the order make up the sample, from (n,) masks in that order.

    It is the length with the most labelled rows, less a cost for each unlabelled one, since those widen the
    interval. The sample ends only at a row that `was_drawn`, so that labels which were chosen in another way
    never make one. Without that mask, any row may have been drawn.
    """
    can_end = is_labelled if was_drawn is None else is_labelled & was_drawn
    lengths = np.r_[0, np.flatnonzero(can_end) + 1]
    start = slice(lengths[-1])
    costs = (
        _COST_OF_A_GAP
        if was_drawn is None
        else np.where(was_drawn[start], _COST_OF_A_SKIPPED_DRAW, _COST_OF_A_GAP)
    )
    merits = np.r_[0, np.cumsum(np.where(is_labelled[start], 1, np.negative(costs)))]
    return int(lengths[merits[lengths].argmax()])


def waiting_time(drawn_weights: np.ndarray, total_weight: float) -> float:
    """Return the expected time by which rows of these weights have been drawn, in that order."""
    weight_left = total_weight - np.cumsum(drawn_weights) + drawn_weights
    return float(np.sum(1 / weight_left))


def inclusion_probabilities(weights: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    """Return the probability 1 − exp(−weight · time) that a row is drawn by that time (Rosén, 1997)."""
    return -np.expm1(-weights * times)


def evidence_of_sampling(is_labelled: np.ndarray, chance: float) -> float:
    """Return the evidence that rows were labelled in this order, from the (n,) mask in that order.

    It is the highest log-likelihood ratio, over all starts of the order, of "98% of the rows are labelled"
    against "a share `chance` is". If the latter is true, the evidence passes ln(1 / α) with a probability
    of α at most (Ville, 1939).
    """
    share = SHARE_LABELLED_IN_ORDER
    steps = np.where(is_labelled, np.log(share / chance), np.log((1 - share) / (1 - chance)))
    return float(np.cumsum(steps).max(initial=0))
