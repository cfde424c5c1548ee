"""Labels move the order where they show a gain, and nowhere else."""

import numpy as np
import pytest
from support import softmax

import distgini


def sharp_model(seed, shift=0.0, sharpness=1.0):
    """Return outputs and classes drawn from them. The outputs are then biased to class 0, and sharpened."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(0, 4, (4000, 8))
    truth = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    logits[:, 0] += shift
    return softmax(sharpness * logits), truth


def after_labels(p, truth, seed):
    """Return the gain over DeepGini in rescaled APFD after three rounds, and the last ranking."""
    labels, order = np.full(len(truth), -1), []
    for _ in range(3):
        order += distgini.rank("adaptive", p, labels=labels, seed=seed).row[:100].tolist()
        labels[order] = truth[order]
    last, wrong = distgini.rank("adaptive", p, labels=labels, seed=seed), p.argmax(axis=1) != truth
    return distgini.apfd([*order, *last.row], wrong, True) - distgini.apfd(
        distgini.rank(p).row, wrong, True
    ), last


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_labels_do_no_harm_to_an_overconfident_model(seed):
    assert after_labels(*sharp_model(seed, sharpness=6), seed)[0] > -0.01


def test_labels_correct_a_bias_to_one_class_and_the_ranking_says_so():
    gain, last = after_labels(*sharp_model(0, shift=6), 0)
    assert gain > 0.08
    assert last.attrs["learned"]["shares"]["classes"] > 0.5
    assert "recalibration of the classes" in last.attrs["notes"][-1]
