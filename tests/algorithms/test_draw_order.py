"""The weighted random order, and which start of it is the sample."""

import numpy as np
import pytest

from distgini.algorithms import draw_order


def test_rows_are_drawn_in_proportion_to_their_weight():
    weights = np.repeat([1.0, 3.0], 50_000)
    first = draw_order.random_order(np.arange(100_000, dtype=np.uint64), weights)[:2000]
    assert np.mean(first >= 50_000) == pytest.approx(0.75, abs=0.03)


def test_the_inclusion_probabilities_are_the_shares_of_the_orders_that_draw_a_row():
    weights, counts, probabilities = np.repeat([0.25, 1.0], 100), np.zeros(200), []
    for seed in range(1000):
        drawn = draw_order.random_order(np.arange(200, dtype=np.uint64) + np.uint64(seed << 32), weights)[:60]
        counts[drawn] += 1
        time = draw_order.waiting_time(weights[drawn], weights.sum())
        probabilities.append(draw_order.inclusion_probabilities(np.array([0.25, 1.0]), time))
    assert np.mean(probabilities, axis=0) == pytest.approx(
        counts.reshape(2, 100).mean(axis=1) / 1000, rel=0.02
    )


def test_a_sample_bridges_a_few_gaps_and_ends_only_at_a_row_that_was_drawn():
    is_labelled = np.array([1, 1, 0, 1, 1, 1, 0, 0, 1, 0], bool)
    assert draw_order.sample_size(is_labelled) == 6
    assert draw_order.sample_size(is_labelled, was_drawn=np.arange(10) < 2) == 2
    assert draw_order.sample_size(is_labelled, was_drawn=np.zeros(10, bool)) == 0
