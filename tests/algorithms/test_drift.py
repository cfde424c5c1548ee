"""The drift distances against SciPy, and their `chance` against simulated samples that are alike."""

import numpy as np
import pytest
from scipy.stats import ks_2samp

from distgini.algorithms import drift


def passes_chance(shift):
    return shift.distance > shift.chance


@pytest.mark.parametrize("offset", [2, -2])
def test_the_distance_of_values_is_that_of_scipy(offset):
    first, second = np.random.default_rng(0).integers(0, 30, (2, 200))
    expected = ks_2samp(first, second[:70] + offset).statistic
    assert drift.value_shift(first, second[:70] + offset, 0).distance == pytest.approx(expected)


@pytest.mark.parametrize(("n_reference", "n_new"), [(300, 300), (1000, 60), (60, 1000)])
def test_like_values_pass_chance_about_once_in_a_hundred(n_reference, n_new):
    rng = np.random.default_rng(0)
    shifts = [drift.value_shift(rng.random(n_reference), rng.random(n_new), 0) for _ in range(1500)]
    assert 0.002 <= np.mean([passes_chance(shift) for shift in shifts]) <= 0.018


def test_chance_allows_for_the_number_of_tests_that_are_searched():
    """Without the allowance, four in ten of these searches would find something."""
    rng = np.random.default_rng(0)
    found = [
        any(passes_chance(drift.value_shift(*pair, 0, 50)) for pair in rng.random((50, 2, 100)))
        for _ in range(60)
    ]
    assert sum(found) <= 2


def test_the_distance_of_classes_is_the_share_of_rows_that_would_have_to_move():
    shift = drift.class_shift(np.array([500, 300, 200, 0]), np.array([30, 30, 30, 10]))
    assert shift.distance == pytest.approx(0.2)


@pytest.mark.parametrize(("n_classes", "n_new"), [(2, 1000), (20, 100)])
def test_like_classes_pass_chance_about_once_in_a_hundred(n_classes, n_new):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(n_classes, 3))
    chance = drift.class_shift(rng.multinomial(3000, shares), rng.multinomial(n_new, shares)).chance
    before, now = (rng.multinomial(n_rows, shares, 20_000) / n_rows for n_rows in (3000, n_new))
    distances = np.abs(before - now).sum(axis=1) / 2
    assert 0.003 < np.mean(distances > chance) < 0.025


def test_many_features_of_few_rows_show_no_shift_unless_there_is_one():
    """A direction that is fitted to rows always separates those, so others must be compared along it."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        reference, new = rng.normal(size=(2, 200, 40))
        assert not drift.feature_shift(reference, new)[0].is_drift
        new[:, 0] += 2
        shift, scores = drift.feature_shift(reference, new)
        assert shift.is_drift
        assert np.corrcoef(scores, new[:, 0])[0, 1] > 0.5


def test_like_tails_pass_chance_at_most_about_once_in_a_hundred():
    rng = np.random.default_rng(0)
    shifts = [drift.tail_shift(rng.random(600), rng.random(300))[0] for _ in range(1000)]
    assert 0.002 <= np.mean([passes_chance(shift) for shift in shifts]) <= 0.018


def test_a_few_more_high_values_show_in_the_tail_before_they_show_in_the_whole():
    rng = np.random.default_rng(0)
    reference, new = rng.normal(size=4000), rng.normal(size=1000)
    new[:60] += 4
    assert drift.tail_shift(reference, new)[0].is_drift
    assert not drift.tail_shift(-reference, -new)[0].is_drift
    assert not drift.value_shift(reference, new, drift.CONFIDENCE_SIZE).is_drift


@pytest.mark.parametrize(
    ("before", "now", "changed"),
    [
        ([970, 30], [1000, 0], [1]),
        ([9900, 100], [9700, 300], [1]),
        ([5000, 5000, 0], [5000, 4950, 50], [2]),
        ([995, 5], [1000, 0], []),  # too few to tell
        ([970_000, 30_000], [960_000, 40_000], []),  # certain, but only a third more
    ],
)
def test_a_class_has_changed_if_its_share_has_by_a_large_factor_beyond_chance(before, now, changed):
    assert drift.changed_classes(np.array(before), np.array(now)).tolist() == changed
