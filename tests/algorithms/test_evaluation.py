"""APFD, against its formula, and where it is undefined."""

from itertools import permutations

import numpy as np
import pytest
from support import softmax, summary

import distgini

P = softmax(np.random.default_rng(0).normal(0, 2, (300, 5)))


def test_apfd_is_the_formula_and_rescales_to_its_whole_range():
    wrong = np.array([True, False, True, False, False])
    rescaled = []
    for order in permutations(range(5)):
        positions = np.flatnonzero(wrong[list(order)]) + 1
        raw = 1 - positions.sum() / 10 + 1 / 10
        assert distgini.apfd(order, wrong) == pytest.approx(raw)
        rescaled.append(distgini.apfd(order, wrong, normalize=True))
        assert rescaled[-1] == pytest.approx((raw - 0.2) / 0.6)
    assert (min(rescaled), max(rescaled)) == (0, 1)


def test_undefined_apfd_is_null_with_the_reason(cli):
    assert distgini.apfd([0, 1], [True, True], normalize=True) is None
    np.savez("p.npz", probabilities=P, labels=P.argmax(axis=1))
    assert "no ranked row is misclassified" in cli("prioritize", "--probabilities", "p.npz", "--out", "run")
    assert summary()["methods"]["deepgini"]["apfd"] is None
