"""What mistakes have in common: the same confusion of two classes, or a cluster in feature space.

The functions take (n, d) `vectors`, and (n,) `predicted` classes, `labels` and an `is_candidate` mask of the
rows that may be offered as lookalikes.
"""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from distgini.core.types import UNKNOWN

_MIN_GROUP_SIZE = 2
_MAX_CONFUSIONS = _MAX_CLUSTERS = 6
MAX_LOOKALIKES = 500


@dataclass(frozen=True)
class Group:
    """Some mistakes and the rows that resemble them, as indexes into the arrays that were grouped."""

    is_cluster: bool
    mistakes: np.ndarray  # the most typical first
    labels: list[tuple[int, int]]  # the true classes with their counts, the commonest first
    predictions: list[tuple[int, int]]
    lookalikes: np.ndarray  # unlabelled, the nearest first


def _squared_distances(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(
        np.square(vectors).sum(axis=1)[:, None] - 2 * vectors @ others.T + np.square(others).sum(axis=1), 0
    )


def _make_group(
    members: np.ndarray,
    vectors: np.ndarray,
    predicted: np.ndarray,
    labels: np.ndarray,
    is_candidate: np.ndarray,
    is_cluster: bool,
) -> Group:
    distances_to_centre = np.square(vectors[members] - vectors[members].mean(axis=0)).sum(axis=1)
    members = members[np.argsort(distances_to_centre, kind="stable")]
    examples = vectors[members[:: len(members) // 200 + 1]]
    # A lookalike is as near to a mistake as the median mistake is to its nearest fellow.
    radius = np.median(np.sort(_squared_distances(examples, examples), axis=1)[:, 1])
    candidates = np.flatnonzero(is_candidate & np.isin(predicted, predicted[members]))
    distances = _squared_distances(vectors[candidates], examples).min(axis=1)
    nearest = np.argsort(distances, kind="stable")[: min(np.sum(distances <= radius), MAX_LOOKALIKES)]
    return Group(
        is_cluster=is_cluster,
        mistakes=members,
        labels=Counter(labels[members].tolist()).most_common(),
        predictions=Counter(predicted[members].tolist()).most_common(),
        lookalikes=candidates[nearest],
    )


def _by_importance(groups: list[Group]) -> list[Group]:
    """Sort by the mistakes of the commonest true class, which say more than as many of mixed classes."""
    return sorted(groups, key=lambda group: (-group.labels[0][1], len(group.mistakes)))


def find_confusions(
    vectors: np.ndarray, predicted: np.ndarray, labels: np.ndarray, is_candidate: np.ndarray
) -> list[Group]:
    """Return a group for each of the commonest pairs of a true and a predicted class."""
    wrong = np.flatnonzero((labels != UNKNOWN) & (labels != predicted))
    pairs = Counter(zip(labels[wrong].tolist(), predicted[wrong].tolist(), strict=True))
    groups = []
    for (label, prediction), count in pairs.most_common(_MAX_CONFUSIONS):
        if count >= _MIN_GROUP_SIZE:
            members = wrong[(labels[wrong] == label) & (predicted[wrong] == prediction)]
            groups.append(_make_group(members, vectors, predicted, labels, is_candidate, is_cluster=False))
    return _by_importance(groups)


def _k_means(vectors: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return each row's cluster. SciPy's k-means imports in a fraction of the time of scikit-learn's."""
    from scipy.cluster.vq import kmeans2

    n_clusters = min(n_clusters, len(np.unique(vectors, axis=0)))
    with warnings.catch_warnings(action="ignore"):  # an empty cluster does no harm
        return kmeans2(vectors.astype(np.float64), n_clusters, iter=20, minit="++", rng=0)[1]


def find_groups(
    vectors: np.ndarray, predicted: np.ndarray, labels: np.ndarray, is_candidate: np.ndarray
) -> list[Group]:
    """Return the confusions and the k-means clusters of the mistakes, the most important first."""
    groups = find_confusions(vectors, predicted, labels, is_candidate)
    wrong = np.flatnonzero((labels != UNKNOWN) & (labels != predicted))
    if len(wrong) < 2 * _MIN_GROUP_SIZE:
        return groups
    confusions = [set(group.mistakes) for group in groups]
    clusters = _k_means(vectors[wrong], min(int((len(wrong) / 3) ** 0.5) + 1, _MAX_CLUSTERS))
    for cluster in np.unique(clusters):
        members = wrong[clusters == cluster]
        if len(members) >= _MIN_GROUP_SIZE and set(members) not in confusions:
            groups.append(_make_group(members, vectors, predicted, labels, is_candidate, is_cluster=True))
    return _by_importance(groups)
