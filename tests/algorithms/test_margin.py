"""A stated margin is reached with fewer labels than a uniform sample takes, and its interval then holds."""

import numpy as np
import pytest
from scipy.stats import binomtest

from distgini.algorithms import estimate, margin


@pytest.mark.parametrize("errors", [0, 1, 10, 100])
def test_with_equal_weights_it_is_close_to_the_exact_binomial_interval(errors):
    values, guesses = np.full(10**5, np.nan), np.full(10**5, 0.1)
    values[:200] = np.arange(200) < errors
    total = margin.total(values, guesses, np.ones(10**5), guesses, 1)
    exact = binomtest(errors, 200).proportion_ci()
    np.testing.assert_allclose([total.low / 10**5, total.high / 10**5], exact, atol=0.004)


def test_a_few_new_rows_among_the_first_draws_do_not_inflate_the_forecast():
    values, guesses = np.full(6000, np.nan), np.full(6000, 0.1)
    values[:40] = np.arange(40) % 10 == 0
    without_gaps = margin.total(values, guesses, np.ones(6000), guesses, 180).labels_needed
    values[[5, 15, 25]] = np.nan  # as when the pool has grown, and nobody has seen these rows yet
    with_gaps = margin.total(values, guesses, np.ones(6000), guesses, 180).labels_needed
    assert with_gaps == pytest.approx(without_gaps, rel=0.2)


def study(wrong, guesses, skipped, seed):
    """Draw until ±3 points are reached. Return whether the interval then holds, and the labels used."""
    weights = np.sqrt(guesses + 0.06)
    order = estimate.sample_order(np.arange(len(wrong), dtype=np.uint64) + np.uint64(seed << 32), weights)
    values, size = np.where(skipped, np.nan, wrong)[order], 0
    while True:
        known = np.where(np.arange(len(wrong)) < size, values, np.nan)
        total = margin.total(known, guesses[order], weights[order], guesses[order], 0.03 * len(wrong))
        if not total.labels_needed:
            return total.low <= wrong.sum() <= total.high, size
        size += max(total.labels_needed // 3, 20)


@pytest.mark.parametrize("case", ["calibrated", "confidently wrong", "rare errors", "mistakes are skipped"])
@pytest.mark.slow
def test_the_interval_holds_when_the_margin_is_reached(case):
    rng = np.random.default_rng(0)
    guesses = rng.beta(0.3, 1.5, 4000)
    rates = {"confidently wrong": 0.1 * (guesses < 0.01) + guesses / 2, "rare errors": 0.01}.get(
        case, guesses
    )
    wrong = rng.random(4000) < rates
    skipped = wrong & (rng.random(4000) < 0.1) & (case == "mistakes are skipped")
    held, sizes = np.mean([study(wrong, guesses, skipped, seed) for seed in range(200)], axis=0)
    assert held >= 0.92
    assert case != "calibrated" or sizes < 0.8 * 1.96**2 * wrong.mean() * (1 - wrong.mean()) / 0.03**2
