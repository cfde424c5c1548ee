"""Whether the rows that left a pool have disturbed the random draws of those that stay.

If a file is removed, the draws among the other rows are still a fair sample of them. If rows leave because
they were labelled, or because they were not, the draws that stay no longer stand for the rest. A *batch* is
the rows that one run saw first, and each has its own draws.
"""

import numpy as np

from distgini.sampling.record import NEVER, RowRecords

_SHORTEST_STRETCH = 20  # so many neighbours in the pool's order do not leave for their labels
_Z = 2.6  # chance passes this many standard deviations once in a hundred


def _in_long_stretches(has_left: np.ndarray) -> np.ndarray:
    """Return which of the rows that left did so together with their neighbours, as those of a file do."""
    edges = np.flatnonzero(np.diff(has_left, prepend=False, append=False))
    in_stretch = np.zeros(len(has_left), bool)
    for start, stop in edges.reshape(-1, 2)[np.diff(edges)[::2] >= _SHORTEST_STRETCH]:
        in_stretch[start:stop] = True
    return in_stretch


def _left_for_their_labels(has_left: np.ndarray, was_offered: np.ndarray, was_drawn: np.ndarray) -> bool:
    """Judge one batch, by whether the rows that left were offered for labelling as often as the others."""
    n_left, n_offered = has_left.sum(), np.sum(has_left & was_offered)
    has_lost_a_draw = bool(np.any(has_left & was_drawn))
    if not has_lost_a_draw and n_left * was_drawn.mean() < 1:  # too few to matter
        return False
    share = was_offered.mean()
    if has_lost_a_draw and n_offered / n_left > max(share, 0.5):
        return True
    return bool(abs(n_offered - n_left * share) > _Z * np.sqrt(n_left * share * (1 - share)) + 0.5)


def disturbed_batches(rows: RowRecords, has_left: np.ndarray) -> dict[int, int]:
    """Return the batches whose draws no longer count, each with the number of its rows that left."""
    is_in_stretch = _in_long_stretches(has_left)
    is_scattered = has_left & ~is_in_stretch
    if not is_scattered.any():
        return {}
    was_drawn = rows.drawn_for > 0
    was_offered = was_drawn | rows.was_queued | (rows.labelled_since != NEVER)
    disturbed = {}
    for batch in np.unique(rows.batch[is_scattered]).tolist():
        own = np.flatnonzero((rows.batch == batch) & ~is_in_stretch)
        if _left_for_their_labels(has_left[own], was_offered[own], was_drawn[own]):
            disturbed[batch] = int(has_left[own].sum())
    return disturbed
