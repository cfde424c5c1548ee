"""Labels move the order where they show a gain, and nowhere else."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import softmax

import distgini
from distgini.algorithms import class_model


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


def test_the_class_model_agrees_with_a_general_optimiser():
    rng = np.random.default_rng(0)
    design, offset, chosen = rng.normal(size=(50, 4, 3)), rng.normal(size=(50, 4)), rng.integers(0, 4, 50)

    def loss(weights):
        return (
            -np.log(softmax(offset + design @ weights)[np.arange(50), chosen]).sum() + weights @ weights / 2
        )

    np.testing.assert_allclose(
        class_model._posterior(design, offset, chosen)[0], minimize(loss, np.zeros(3)).x, atol=1e-3
    )


def test_candidates_keep_the_odds_against_the_prediction():
    p = softmax(np.random.default_rng(0).normal(0, 0.1, (20, 7)))
    candidates = class_model.candidates_of([p], p.argmax(axis=1))
    logits = class_model.ClassModel(np.ones(1), np.zeros(1)).error_logits(candidates)
    np.testing.assert_allclose(logits, np.log(1 / p.max(axis=1) - 1), atol=0.01)
