"""What mistakes have in common: the same confusion, or a place in feature space."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from distgini.algorithms import mixtures
from distgini.core.types import UNKNOWN

_FEWEST = 2
_MOST_CONFUSIONS = _MOST_CLUSTERS = 6
MOST_LOOKALIKES = 500


@dataclass(frozen=True)
class Group:
    """Rows are places in the arrays that `find` was given."""

    is_cluster: bool
    mistakes: np.ndarray  # the most typical first
    labels: list[tuple[int, int]]  # the true classes with their counts, the commonest first
    predictions: list[tuple[int, int]]
    lookalikes: np.ndarray  # unlabelled, the nearest first

    @property
    def weight(self) -> int:
        """Many mistakes of one class say more than as many of all."""
        return self.labels[0][1]


def _squared(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(
        np.square(vectors).sum(axis=1)[:, None] - 2 * vectors @ others.T + np.square(others).sum(axis=1), 0
    )


def find(vectors: np.ndarray, predicted: np.ndarray, labels: np.ndarray, is_open: np.ndarray) -> list[Group]:
    """The weightiest first. `is_open` marks the rows that are still to be labelled."""
    wrong = np.flatnonzero((labels != UNKNOWN) & (labels != predicted))

    def group(members: np.ndarray, is_cluster: bool) -> Group:
        members = members[
            np.argsort(np.square(vectors[members] - vectors[members].mean(axis=0)).sum(axis=1), kind="stable")
        ]
        some = vectors[members[:: len(members) // 200 + 1]]
        # A lookalike is as near to one of the mistakes as those mostly are to each other.
        reach = np.median(np.sort(_squared(some, some), axis=1)[:, 1])
        candidates = np.flatnonzero(is_open & np.isin(predicted, predicted[members]))
        distances = _squared(vectors[candidates], some).min(axis=1)
        nearest = np.argsort(distances, kind="stable")[: min(np.sum(distances <= reach), MOST_LOOKALIKES)]
        counts = (Counter(classes[members].tolist()).most_common() for classes in (labels, predicted))
        return Group(is_cluster, members, next(counts), next(counts), candidates[nearest])

    pairs = Counter(zip(labels[wrong].tolist(), predicted[wrong].tolist(), strict=True)).most_common(
        _MOST_CONFUSIONS
    )
    confusions = [
        wrong[(labels[wrong] == label) & (predicted[wrong] == guess)] for (label, guess), _ in pairs
    ]
    groups = [group(members, False) for members in confusions if len(members) >= _FEWEST]
    if len(wrong) >= 2 * _FEWEST:
        clusters = mixtures.k_means(vectors[wrong], min(int((len(wrong) / 3) ** 0.5) + 1, _MOST_CLUSTERS))
        for members in (wrong[clusters == number] for number in range(clusters.max() + 1)):
            if len(members) >= _FEWEST and not any(np.array_equal(members, one) for one in confusions):
                groups.append(group(members, True))
    return sorted(groups, key=lambda one: (-one.weight, len(one.mistakes)))
