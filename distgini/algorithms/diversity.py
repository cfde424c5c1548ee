"""Choosing rows that differ from each other. The first `n_labelled` rows count as chosen already."""

import heapq

import numpy as np

from distgini.algorithms.neighbours import unit


def gradient_seeding(
    p: np.ndarray, features: np.ndarray, n_labelled: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Pick up to `count` rows as BADGE does (Ash et al., ICLR 2020), and return their indexes.

    `p` is (n, classes) and `features` is (n, d). A row's gradient is (p − one-hot ŷ) ⊗ features. As in the
    paper, ŷ is the likeliest class. The largest gradient is picked first, and each next one in proportion to
    its squared distance from the nearest pick, as in k-means++.

    The gradients are never formed, since ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩·⟨b, d⟩.
    """
    one_hot = p.argmax(axis=1)[:, None] == np.arange(p.shape[1])
    errors = p - one_hot
    features = features.astype(np.float64)
    squared_norms = np.square(errors).sum(axis=1) * np.square(features).sum(axis=1)

    def distances(row: int) -> np.ndarray:
        squared = squared_norms + squared_norms[row] - 2 * (errors @ errors[row]) * (features @ features[row])
        return np.where(squared > 1e-12 * squared_norms[row], squared, 0)  # less is only rounding

    picks = [n_labelled + int(squared_norms[n_labelled:].argmax())]
    nearest = distances(picks[0])  # each row's squared distance from its nearest pick
    nearest[:n_labelled] = 0
    while len(picks) < count and nearest.any():
        picks.append(int(rng.choice(len(nearest), p=nearest / nearest.sum())))
        np.minimum(nearest, distances(picks[-1]), out=nearest)
    return np.array(picks)


def _bandwidth(squared_distances: np.ndarray, count: int) -> float:
    """Return the median squared radius that holds as many rows as each of `count` picks has to stand for.

    `squared_distances` is (m, m), between the candidates.
    """
    n_candidates = len(squared_distances)
    rows_per_pick = min(max(n_candidates // count, 1), n_candidates - 1)
    radii = np.partition(squared_distances, rows_per_pick, axis=1)[:, rows_per_pick]
    return float(np.median(radii)) + 1e-6


def weighted_cover(weights: np.ndarray, features: np.ndarray, n_labelled: int, count: int) -> np.ndarray:
    """Pick up to `count` rows by lazy greedy facility location (Minoux, 1978), and return their indexes.

    `weights` is (n,) and `features` is (n, d). With u for the centred features scaled to length 1, each pick
    adds most to Σᵢ weightᵢ · maxⱼ exp(−‖uᵢ − uⱼ‖² / bandwidth), where i runs over the candidates, which are
    the unlabelled rows, and j runs over the picks.
    """
    directions = unit(features - features.mean(axis=0))
    squared = np.maximum(2 - 2 * directions @ directions[n_labelled:].T, 0)  # (rows, candidates)
    bandwidth = _bandwidth(squared[n_labelled:], count)
    similarity = np.exp(-np.minimum(squared / bandwidth, 50))
    covered = similarity[:n_labelled].max(axis=0, initial=0)  # each candidate's similarity to a chosen row
    candidate_weights = weights[n_labelled:]

    def gain(row: int) -> float:
        return float(np.maximum(similarity[row] - covered, 0) @ candidate_weights)

    # Gains only fall, so a row whose fresh gain beats every stale one in the heap is the best.
    heap = sorted((-gain(row), row) for row in range(n_labelled, len(similarity)))
    picks: list[int] = []
    while heap and len(picks) < count:
        _, row = heapq.heappop(heap)
        refreshed = (-gain(row), row)
        if heap and refreshed > heap[0]:
            heapq.heappush(heap, refreshed)
        else:
            picks.append(row)
            np.maximum(covered, similarity[row], out=covered)
    return np.array(picks)
