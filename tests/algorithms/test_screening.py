import numpy as np
import pytest

from distgini.algorithms import screening


def test_the_expected_misses_are_those_of_an_exponential_tail():
    gaps = np.random.default_rng(0).exponential(0.5, 20_000)
    distances = np.linspace(0.2, 6, 1000)  # most of which no gap has reached
    assert screening.expected_misses(gaps, distances) == pytest.approx(np.exp(-2 * distances).sum(), rel=0.05)
    beyond = np.full(1000, gaps.max() + 0.5)
    assert screening.expected_misses(gaps, beyond) == pytest.approx(np.exp(-2 * beyond).sum(), rel=0.5)


@pytest.mark.parametrize("noise", [0, 0.1, 0.4])
def test_a_depth_that_is_judged_enough_finds_the_queue_and_grows_with_the_noise(noise):
    random, depths, misses = np.random.default_rng(0), [], []
    for _ in range(40):
        exact = random.normal(size=6000)
        rough = exact + noise * random.laplace(size=6000) / 2
        order = np.argsort(-rough)
        depth = 200
        while screening.missed_from_queue(rough[order], exact[order[:depth]], 100) > 0.2:
            depth = int(1.25 * depth)
        depths.append(depth)
        misses.append(np.sum(np.argsort(-exact[order])[:100] >= depth))
    assert np.mean(misses) < 0.4
    assert np.median(depths) == 200 if noise == 0 else 200 <= np.median(depths) < 500 + 6000 * noise


def test_predictions_are_expected_to_change_only_within_reach_of_the_gaps():
    random = np.random.default_rng(0)
    rough = np.sort(random.uniform(0, 20, 4000))
    exact = rough - random.laplace(size=4000) / 2
    for depth in (100, 300):
        n_changed = np.sum(exact[depth:] < 0)
        assert screening.missed_predictions(rough, exact[:depth]) == pytest.approx(n_changed, rel=0.5, abs=2)
    assert screening.missed_predictions(rough, exact[:1500]) < 0.01
