"""Choosing rows that differ from each other. The first `given` rows count as chosen already."""

import heapq

import numpy as np

from distgini.algorithms.neighbours import unit


def gradient_seeding(
    p: np.ndarray, features: np.ndarray, given: int, count: int, random: np.random.Generator
) -> np.ndarray:
    """BADGE: k-means++ on each row's gradient (p − one-hot ŷ) ⊗ features, which is never formed."""
    errors = p - (p.argmax(axis=1)[:, None] == np.arange(p.shape[1]))
    features = features.astype(np.float64)
    lengths = np.square(errors).sum(axis=1) * np.square(features).sum(axis=1)

    def distances(row: int) -> np.ndarray:
        squared = lengths + lengths[row] - 2 * (errors @ errors[row]) * (features @ features[row])
        return np.where(squared > 1e-12 * lengths[row], squared, 0)

    picks = [given + int(lengths[given:].argmax())]
    nearest = distances(picks[0])
    nearest[:given] = 0
    while len(picks) < count and nearest.any():
        picks.append(int(random.choice(len(nearest), p=nearest / nearest.sum())))
        np.minimum(nearest, distances(picks[-1]), out=nearest)
    return np.array(picks)


def weighted_cover(weights: np.ndarray, features: np.ndarray, given: int, count: int) -> np.ndarray:
    """Lazy greedy facility location: each pick adds most to Σ weight · similarity to the nearest pick."""
    directions = unit(features - features.mean(axis=0))
    squared = np.maximum(2 - 2 * directions @ directions[given:].T, 0)
    # So wide that each pick stands for its share of the rows.
    share = min(max(len(weights[given:]) // count, 1), len(squared) - given - 1)
    width = float(np.median(np.partition(squared[given:], share, axis=1)[:, share])) + 1e-6
    similar = np.exp(-np.minimum(squared / width, 50))
    covered = similar[:given].max(axis=0, initial=0)
    weights = weights[given:]
    picks = list[int]()

    def gain(row: int) -> float:
        return float(np.maximum(similar[row] - covered, 0) @ weights)

    heap = sorted((-gain(row), row) for row in range(given, len(similar)))
    while heap and len(picks) < count:
        row = heapq.heappop(heap)[1]
        fresh = (-gain(row), row)
        if heap and fresh > heap[0]:
            heapq.heappush(heap, fresh)
        else:
            picks.append(row)
            np.maximum(covered, similar[row], out=covered)
    return np.array(picks)
