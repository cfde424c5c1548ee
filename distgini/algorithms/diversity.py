"""Choosing rows that differ from each other. The first `n_labelled` rows count as chosen already."""

import heapq

import numpy as np

from distgini.algorithms.neighbours import unit


def gradient_seeding(
    p: np.ndarray, features: np.ndarray, n_labelled: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Pick up to `count` rows as BADGE does (Ash et al., ICLR 2020), and return their indexes.

    `p` is (n, classes) and `features` is (n, d). A row's gradient is (p − one-hot ŷ) ⊗ features. The largest
    is picked first, and each next one in proportion to its squared distance from the nearest pick, as in
    k-means++. The gradients are never formed, since ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩·⟨b, d⟩.
    """
    errors = p - (p.argmax(axis=1)[:, None] == np.arange(p.shape[1]))
    features = features.astype(np.float64)
    squared_norms = np.square(errors).sum(axis=1) * np.square(features).sum(axis=1)

    def distances(row: int) -> np.ndarray:
        squared = squared_norms + squared_norms[row] - 2 * (errors @ errors[row]) * (features @ features[row])
        return np.where(squared > 1e-12 * squared_norms[row], squared, 0)

    picks = [n_labelled + int(squared_norms[n_labelled:].argmax())]
    nearest = distances(picks[0])
    nearest[:n_labelled] = 0
    while len(picks) < count and nearest.any():
        picks.append(int(rng.choice(len(nearest), p=nearest / nearest.sum())))
        np.minimum(nearest, distances(picks[-1]), out=nearest)
    return np.array(picks)


def weighted_cover(weights: np.ndarray, features: np.ndarray, n_labelled: int, count: int) -> np.ndarray:
    """Pick up to `count` rows by lazy greedy facility location (Minoux, 1978), and return their indexes.

    `weights` is (n,) and `features` is (n, d). Each pick adds most to Σᵢ weightᵢ · maxⱼ exp(−‖uᵢ − uⱼ‖² /
    bandwidth), where j runs over the picks and u are the centred features scaled to length 1.
    """
    directions = unit(features - features.mean(axis=0))
    squared = np.maximum(2 - 2 * directions @ directions[n_labelled:].T, 0)
    # The bandwidth is the median radius that holds as many rows as one pick has to stand for.
    rows_per_pick = min(max(len(weights[n_labelled:]) // count, 1), len(squared) - n_labelled - 1)
    bandwidth = (
        float(np.median(np.partition(squared[n_labelled:], rows_per_pick, axis=1)[:, rows_per_pick])) + 1e-6
    )
    similarity = np.exp(-np.minimum(squared / bandwidth, 50))
    covered = similarity[:n_labelled].max(axis=0, initial=0)
    weights = weights[n_labelled:]
    picks = list[int]()

    def gain(row: int) -> float:
        return float(np.maximum(similarity[row] - covered, 0) @ weights)

    heap = sorted((-gain(row), row) for row in range(n_labelled, len(similarity)))
    while heap and len(picks) < count:
        row = heapq.heappop(heap)[1]
        refreshed = (-gain(row), row)
        if heap and refreshed > heap[0]:
            heapq.heappush(heap, refreshed)
        else:
            picks.append(row)
            np.maximum(covered, similarity[row], out=covered)
    return np.array(picks)
