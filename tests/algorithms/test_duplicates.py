"""The filter of near-duplicates."""

import numpy as np

from distgini.algorithms.duplicates import DuplicateFilter


def test_thinning_keeps_the_first_of_near_duplicates_across_batches():
    thinner = DuplicateFilter(0.1)
    assert thinner.keep(np.array([[10, 0], [10, 0.5], [0, 10], [0, 0]])).tolist() == [True, False, True, True]
    assert thinner.keep(np.array([[0.3, 10], [5, 5], [0, 0]])).tolist() == [False, True, False]
