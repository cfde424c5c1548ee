"""What the measures of surprise share: each ranks by its value, or by the coverage of its buckets.

*Surprise* is how unlike the training rows of its predicted class a row's features are. Coverage cuts its
range into equal buckets, and CAM, the greedy order, puts one row of each bucket first.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from distgini.algorithms import greedy
from distgini.algorithms.outputs import probabilities
from distgini.core.errors import format_list
from distgini.core.types import FEATURES, Arrays, ShardRef
from distgini.methods import coverage
from distgini.methods.base import MethodInput, Scorer, Scores, per_shard
from distgini.tasks.single_label import SingleLabel


class Surprise(NamedTuple):
    values: np.ndarray  # (n,) for the rows of all shards, one shard after another
    notes: list[str]  # on how they came about


def by_prediction(
    shard: ShardRef, task: SingleLabel, logits: bool
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each predicted class of a shard, with its rows and their features."""
    arrays = shard.load()
    features = arrays[FEATURES]
    predicted = task.predicted_classes(arrays, logits, probabilities(arrays["outputs"], logits))
    for label in np.unique(predicted):
        rows = np.flatnonzero(predicted == label)
        yield int(label), rows, features[rows]


def unseen_class_notes(results: Arrays) -> list[str]:
    """Return a note on the `strays`, the predicted classes with too few training rows, if there are any."""
    if not len(results["strays"]):
        return []
    classes = format_list(np.unique(results["strays"]))
    return [
        f"Rows predicted as class {classes} are compared with all training rows: too few have that class."
    ]


def ranked(measure: Callable[[MethodInput], Surprise]) -> Scorer:
    """Make the method that ranks by a measure of surprise, the highest first."""

    def method(inputs: MethodInput) -> Scores:
        values, notes = inputs.shared(measure)
        return Scores(per_shard(inputs.pool, score=values), notes=list(notes))

    return method


def bucketed(measure: Callable[[MethodInput], Surprise]) -> Scorer:
    """Make the method that runs CAM over equal buckets of the measure's range (0, upper]."""

    def method(inputs: MethodInput, buckets: int, upper: float) -> Scores:
        values, notes = inputs.shared(measure)
        # A row's profile is that of one neuron with a section for each bucket. The largest number means none.
        space = greedy.CoverageSpace(items=buckets, sections=buckets)
        inside = (values > 0) & (values <= upper)
        profiles = np.full((len(values), 1), np.iinfo(space.dtype).max, space.dtype)
        profiles[inside, 0] = (np.ceil(values[inside] / upper * buckets) - 1).clip(0, buckets - 1)
        scores = coverage.greedy_scores(inputs.pool, space, greedy.lazy(profiles, space, inputs.pool.ties))
        outside = int(np.count_nonzero(~inside))
        scores.details["rows_outside"] = outside
        scores.notes += notes
        if outside:
            scores.notes.append(
                f"{outside:,} of {len(values):,} rows fall outside (0, {upper:g}] and cover nothing."
            )
        return scores

    return method
