"""How accurate the model is, whichever method ranked the rows.

The estimate comes from the *random sample*: rows that are labelled in a fixed random order, which the method
`adaptive` or the labelling page begins. A sample knows its rows by their `ties` and `digests`, which are
hashes of their ids and of their content.
"""

from typing import Any

import numpy as np

from distgini.algorithms.slices import SliceModel
from distgini.core.types import UNKNOWN
from distgini.findings.rows import FreshRows
from distgini.labels import estimates
from distgini.labels.sample import Population, RandomSample
from distgini.labels.sample_log import SampleLog


def find_sample(rows: FreshRows, labels: np.ndarray | None, log: SampleLog, seed: int) -> RandomSample | None:
    """Return the random sample that `adaptive` or the page has begun, if it is valid for these rows."""
    if labels is None or (labels == UNKNOWN).all():
        return None

    def population() -> Population:
        digests = np.zeros(len(labels), np.uint64) if rows.digests is None else rows.digests
        return Population(rows.ties, digests, rows.predictions.key, 1 - rows.predictions.confidence)

    return log.find("accuracy", seed, population, labels != UNKNOWN)


def estimate(rows: FreshRows, labels: np.ndarray, sample: RandomSample) -> dict[str, Any]:
    """Return `estimate` and `estimate_withheld`, as `adaptive` reports them."""
    outcomes = rows.outcomes(labels)
    # Each row's chance of being a mistake, from its confidence and the labels, steadies the estimate.
    calibration = SliceModel(rows.predictions.confidence, outcomes.is_labelled, outcomes.is_mistake)
    return estimates.with_advice(sample, outcomes, calibration.error_probabilities(), None)
