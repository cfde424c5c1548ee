"""The attacks, against the closed forms for a linear model."""

import numpy as np
import pytest


@pytest.fixture(scope="module")
def linear(keras):
    """For two classes and a linear model, each norm's least perturbation is known exactly."""
    from distgini.models.keras.model import KerasModel
    from distgini.study.attacks.dispatch import attack
    from distgini.study.attacks.target import AttackTarget

    random = np.random.default_rng(0)
    weights = random.normal(size=(100, 1))
    rows = np.float32(0.5 + random.normal(0, 0.02, (40, 100)))
    bias = -0.5 * weights.sum(axis=0)
    model = keras.Sequential([keras.Input((100,)), keras.layers.Dense(1, "sigmoid")])
    model.set_weights([weights, bias])
    logits = (rows @ weights + bias)[:, 0]
    target = AttackTarget(KerasModel(model), (100,), False, (0.0, 1.0))

    def changes(name, *size):
        found = attack(target, name, rows, (logits > 0).astype(int), *size)
        assert found["fool"].all()
        return found["rows"] - rows

    return changes, weights[:, 0], logits


@pytest.mark.parametrize(("name", "norm", "dual"), [("fgsm", np.inf, 1), ("bim", np.inf, 1), ("cw", 2, 2)])
def test_minimal_attacks_reach_the_least_perturbation(linear, name, norm, dual):
    changes, weights, logits = linear
    least = (np.abs(logits) + 0.005) / np.linalg.norm(weights, dual)
    assert np.linalg.norm(changes(name), norm, axis=1) == pytest.approx(least, rel=0.02, abs=2e-5)


def test_jsma_changes_only_the_weightiest_values(linear):
    changes, weights, _ = linear
    assert set(np.flatnonzero(changes("jsma").any(axis=0))) <= set(np.argsort(-np.abs(weights))[:4])


@pytest.mark.parametrize("name", ["fgsm", "bim"])
def test_a_fixed_epsilon_is_used_in_full(linear, name):
    changes, weights, logits = linear
    assert changes(name, 0.05) == pytest.approx(-0.05 * np.sign(np.outer(logits, weights)), abs=1e-6)
