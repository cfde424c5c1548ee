"""What mistakes have in common: the same confusion of two classes, or a cluster in feature space."""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

_MIN_GROUP_SIZE = 2
_MAX_CONFUSIONS = _MAX_CLUSTERS = 6
_MAX_EXAMPLES = 200  # of a group's mistakes, with which other rows are compared
MAX_LOOKALIKES = 500


@dataclass(frozen=True)
class GroupedRows:
    """The n rows among which groups are sought. All arrays but `vectors` are (n,)."""

    vectors: np.ndarray  # (n, d), which lie close for rows that are alike
    predicted: np.ndarray  # the class that stands for the row's prediction
    labels: np.ndarray  # only those of the mistakes matter
    is_mistake: np.ndarray
    is_candidate: np.ndarray  # the row may be offered as a lookalike


@dataclass(frozen=True)
class Group:
    """Some mistakes and the rows that resemble them, as indexes into the arrays that were grouped."""

    is_cluster: bool
    mistakes: np.ndarray  # the most typical first
    labels: list[tuple[int, int]]  # the true classes with their counts, the commonest first
    predictions: list[tuple[int, int]]
    lookalikes: np.ndarray  # unlabelled, the nearest first


def _squared_distances(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the (n, m) values of ‖a − b‖² for (n, d) and (m, d) vectors."""
    norms = np.square(vectors).sum(axis=1)[:, None]
    other_norms = np.square(others).sum(axis=1)
    return np.maximum(norms - 2 * vectors @ others.T + other_norms, 0)


def _make_group(members: np.ndarray, rows: GroupedRows, is_cluster: bool) -> Group:
    """Order a group's mistakes by how typical they are, and find their lookalikes."""
    vectors, predicted = rows.vectors, rows.predicted
    distances_to_centre = np.square(vectors[members] - vectors[members].mean(axis=0)).sum(axis=1)
    members = members[np.argsort(distances_to_centre, kind="stable")]
    step = len(members) // _MAX_EXAMPLES + 1
    examples = vectors[members[::step]]

    # A lookalike is as near to a mistake as the median mistake is to its nearest fellow.
    to_nearest_fellow = np.sort(_squared_distances(examples, examples), axis=1)[:, 1]  # column 0 is itself
    radius = np.median(to_nearest_fellow)
    candidates = np.flatnonzero(rows.is_candidate & np.isin(predicted, predicted[members]))
    distances = _squared_distances(vectors[candidates], examples).min(axis=1)
    n_lookalikes = min(np.sum(distances <= radius), MAX_LOOKALIKES)
    nearest = np.argsort(distances, kind="stable")[:n_lookalikes]
    return Group(
        is_cluster=is_cluster,
        mistakes=members,
        labels=Counter(rows.labels[members].tolist()).most_common(),
        predictions=Counter(predicted[members].tolist()).most_common(),
        lookalikes=candidates[nearest],
    )


def _by_importance(groups: list[Group]) -> list[Group]:
    """Sort by the mistakes of the commonest true class, which say more than as many of mixed classes."""

    def key(group: Group) -> tuple[int, int]:
        _, commonest_count = group.labels[0]
        return -commonest_count, len(group.mistakes)

    return sorted(groups, key=key)


def find_confusions(rows: GroupedRows) -> list[Group]:
    """Return a group for each of the commonest pairs of a true and a predicted class."""
    wrong = np.flatnonzero(rows.is_mistake)
    labels, predicted = rows.labels[wrong], rows.predicted[wrong]
    pairs = Counter(zip(labels.tolist(), predicted.tolist(), strict=True))
    groups = []
    for (label, prediction), count in pairs.most_common(_MAX_CONFUSIONS):
        if count >= _MIN_GROUP_SIZE:
            members = wrong[(labels == label) & (predicted == prediction)]
            groups.append(_make_group(members, rows, is_cluster=False))
    return _by_importance(groups)


def _k_means(vectors: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return each row's cluster. SciPy's k-means imports in a fraction of the time of scikit-learn's."""
    from scipy.cluster.vq import kmeans2

    n_clusters = min(n_clusters, len(np.unique(vectors, axis=0)))
    with warnings.catch_warnings(action="ignore"):  # an empty cluster does no harm
        _, clusters = kmeans2(vectors.astype(np.float64), n_clusters, iter=20, minit="++", rng=0)
    return clusters


def find_groups(rows: GroupedRows) -> list[Group]:
    """Return the confusions and the k-means clusters of the mistakes, the most important first."""
    groups = find_confusions(rows)
    wrong = np.flatnonzero(rows.is_mistake)
    if len(wrong) < 2 * _MIN_GROUP_SIZE:
        return groups
    confusions = [set(group.mistakes) for group in groups]
    n_clusters = min(int((len(wrong) / 3) ** 0.5) + 1, _MAX_CLUSTERS)
    clusters = _k_means(rows.vectors[wrong], n_clusters)
    for cluster in np.unique(clusters):
        members = wrong[clusters == cluster]
        if len(members) >= _MIN_GROUP_SIZE and set(members) not in confusions:
            groups.append(_make_group(members, rows, is_cluster=True))
    return _by_importance(groups)
