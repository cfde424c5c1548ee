"""Second opinions and neighbours count in `consensus` only as far as they deserve."""

import numpy as np
import pytest
from method_inputs import (
    ATTACKED,
    CLEAN,
    GOOD,
    WEAK,
    consensus_apfd,
    noisy_outputs,
)
from support import softmax

import distgini


def test_a_good_opinion_finds_confident_mistakes():
    assert consensus_apfd(ATTACKED) < 0.5 < 0.95 < consensus_apfd(ATTACKED, second_opinions=[np.log(GOOD)])


@pytest.mark.parametrize("opinion", [WEAK, GOOD[::-1], CLEAN], ids=["weak", "random", "copied"])
def test_a_poor_opinion_counts_for_little_and_does_no_harm(opinion):
    assert consensus_apfd(CLEAN, second_opinions=[opinion]) > consensus_apfd(CLEAN) - 0.02
    weights = distgini.rank("consensus", CLEAN, second_opinions=[opinion, GOOD]).attrs["weights"]
    assert weights["second opinion 1"] < weights["second opinion 2"] / 10


def test_a_weak_opinion_does_not_drown_a_very_sure_model():
    rng = np.random.default_rng(1)
    sure = softmax(4 * np.log(noisy_outputs(rng, 2)))
    assert consensus_apfd(sure, second_opinions=[noisy_outputs(rng, 1.3)]) > consensus_apfd(sure) - 0.01


def test_neighbours_count_for_nothing_where_each_class_has_one_row():
    rng = np.random.default_rng(1)
    features = rng.normal(size=(300, 20))
    p = softmax(rng.uniform(5, 15, (300, 1)) * np.eye(300))
    assert distgini.rank("consensus", p, features=features).attrs["weights"]["pool neighbours"] < 1e-4
