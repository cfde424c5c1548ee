"""The one estimator, beside the exact binomial interval, and its boundary for repeated looks."""

import numpy as np
import pytest
from scipy.stats import binomtest

from distgini.algorithms import estimate


@pytest.mark.parametrize("errors", [0, 1, 10, 100])
def test_with_equal_weights_it_is_close_to_the_exact_binomial_interval(errors):
    values = (np.arange(200) < errors).astype(float)
    draws = estimate.Draws(values, values, np.full(200, 0.1), np.full(200, 1e-3), 0.1, 0, 1 / 200)
    np.testing.assert_allclose(
        estimate.interval(draws, 1.96)[:2], binomtest(errors, 200).proportion_ci(), atol=0.004
    )


def test_a_random_walk_seldom_crosses_the_boundary_for_every_look_but_often_that_for_one():
    sizes = np.arange(1, 3001)
    scores = np.random.default_rng(0).normal(size=(3000, 3000)).cumsum(axis=1) / np.sqrt(sizes)

    def share_that_crosses(values, quantile):
        return (values > np.array([quantile(size) for size in sizes])).any(axis=1).mean()

    assert 0.02 < share_that_crosses(np.abs(scores), estimate.for_every_look) < 0.05
    assert 0.02 < share_that_crosses(scores, estimate.for_every_look_at_one_end) < 0.05
    assert share_that_crosses(np.abs(scores), estimate.for_one_look) > 0.4
