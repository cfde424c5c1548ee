"""How far down a cheap copy's order the real model has to go, judged by the gaps between the two.

Rows are taken in the copy's order, and the first `depth` have been run through the model. A row beyond those
is *missed* if the model would have put it among the wanted ones.
"""

import numpy as np

# The least depth to judge from. About one row in a hundred moves far more than the others in a copy in int8,
# and fewer rows may show none of those.
LEAST_DEPTH = 300
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.1, 5  # of the gaps, the largest, to which the tail is fitted


def expected_misses(gaps: np.ndarray, distances: np.ndarray) -> float:
    """Return how many of m rows are expected to move by more than their (m,) `distances`.

    `gaps` are the moves that were seen on other rows. Above a high threshold u they are taken to have an
    exponential tail, P(gap > x) = P(gap > u) · exp(−(x − u) / β), where β is the mean excess over u (Davison
    and Smith, 1990). So a move larger than any that was seen is allowed for.
    """
    gaps = np.sort(gaps)
    n_in_tail = max(int(_TAIL_SHARE * len(gaps)), _FEWEST_IN_TAIL)
    if len(gaps) <= n_in_tail:
        return float(len(distances))
    threshold = gaps[-n_in_tail - 1]
    mean_excess = max(float(np.mean(gaps[-n_in_tail:] - threshold)), 1e-12)
    is_beyond = distances > threshold
    in_tail = n_in_tail / len(gaps) * np.exp(-(distances[is_beyond] - threshold) / mean_excess)
    within = 1 - np.searchsorted(gaps, distances[~is_beyond]) / len(gaps)
    return float(in_tail.sum() + within.sum())


def missed_from_queue(rough: np.ndarray, exact: np.ndarray, queue_length: int) -> float:
    """Return how many rows of the model's queue are expected to lie beyond the depth.

    `rough` are the copy's (n,) scores, the highest first, and `exact` the model's for the first rows. A gap
    is the logarithm of the factor by which a row's position improves, so the scale of the scores does not
    matter. Only the deeper half of the rows shows how the next ones will move.
    """
    depth = len(exact)
    if depth == len(rough):
        return 0
    cut = np.sort(exact)[-queue_length]
    if rough[depth] >= cut:  # the next row would be queued by its rough score alone
        return np.inf

    def position(scores: np.ndarray) -> np.ndarray:
        return 1 + np.searchsorted(-rough, -scores)

    deeper = slice(depth // 2, depth)
    gaps = np.log(position(rough[deeper]) / position(exact[deeper]))
    return expected_misses(gaps, np.log(position(rough[depth:]) / position(cut)))


def missed_predictions(rough: np.ndarray, exact: np.ndarray) -> float:
    """Return how many rows beyond the depth are expected to have another prediction than the copy's.

    `rough` are the copy's (n,) margins to another prediction, the smallest first. `exact` are the model's for
    the first rows, and are negative where it predicts otherwise.
    """
    depth = len(exact)
    deeper = slice(depth // 2, depth)
    return expected_misses(rough[deeper] - exact[deeper], rough[depth:])
