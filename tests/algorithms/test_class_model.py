"""The recalibration of the classes, against SciPy's optimiser and the odds themselves."""

import numpy as np
from scipy.optimize import minimize
from support import softmax

from distgini.algorithms import class_model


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
    logits = class_model.ClassModel(np.ones(1), np.zeros(2)).error_logits(candidates)
    np.testing.assert_allclose(logits, np.log(1 / p.max(axis=1) - 1), atol=0.01)


def test_labels_outside_the_candidates_do_not_flatten_an_overconfident_classifier():
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(500, 100))
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    candidates = class_model.candidates_of([softmax(10 * logits)], logits.argmax(axis=1)).tempered(10)
    assert 0.7 < class_model.fit(candidates, labels, np.ones(1)).weights[0] < 1.3
