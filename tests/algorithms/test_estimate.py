"""The weighted sample, and the interval that holds at every look."""

import numpy as np
import pytest

from distgini.algorithms import estimate


def test_the_interval_is_a_95_percent_one():
    """With no mistake in n uniform draws, no 95% interval may end below the exact binomial one's end."""
    values = np.r_[np.zeros(40), np.full(99_960, np.nan)]
    total = estimate.total(values, np.zeros(100_000), np.ones(100_000), np.zeros(100_000))
    exact = 1 - 0.025 ** (1 / 40)
    assert total.low == 0
    assert exact <= total.high / 100_000 < 1.6 * exact


@pytest.mark.parametrize(
    ("rate", "sample", "skipping"), [(0.01, 50, 0), (0.1, 200, 0), (0.5, 20, 0), (0.2, 200, 0.3)]
)
def test_the_interval_holds_beside_biased_labels_skipped_mistakes_and_bad_guesses(rate, sample, skipping):
    random, held = np.random.default_rng(0), []
    for seed in range(200):
        wrong, weights = random.random(2000) < rate, random.uniform(0.25, 1, 2000)
        order = estimate.sample_order(np.arange(2000, dtype=np.uint64) + np.uint64(seed << 32), weights)
        labelled = (np.arange(2000) < sample) | (random.random(2000) < np.where(wrong[order], 0.5, 0.05))
        labelled &= ~(wrong[order] & (random.random(2000) < skipping))
        found = estimate.total(
            np.where(labelled, wrong[order], np.nan),
            weights[order] ** 4 / 2,
            weights[order],
            np.full(2000, 0.5),
        )
        held.append(found.low <= wrong.sum() <= found.high)
    assert np.mean(held) >= 0.93


def test_rows_are_drawn_in_proportion_to_their_weight():
    weights = np.repeat([1.0, 3.0], 50_000)
    assert np.mean(
        estimate.sample_order(np.arange(100_000, dtype=np.uint64), weights)[:2000] >= 50_000
    ) == pytest.approx(0.75, abs=0.03)
