"""Every method follows a decision threshold, or says that its order does not depend on it."""

import numpy as np
import pytest
from method_inputs import blobs, gini
from support import by_row

import distgini
from distgini.methods import catalogue

THRESHOLDS = np.array([0.9, 0.09, 0.01])
DATA = blobs(0, width=4)
P = DATA["probabilities"]
DECIDED = (P / THRESHOLDS).argmax(axis=1)
ARRAYS = DATA | {
    "activations": [DATA["features"]],
    "train_activations": [DATA["train_features"]],
    "second_opinions": [np.sqrt(P) / np.sqrt(P).sum(axis=1, keepdims=True)],
}
METHODS = [
    entry.pattern.replace("K", "1").replace("B", "50").replace("U", "10")
    for entry in catalogue.ENTRIES
    if entry.pattern != "mc-dropout"  # which runs a model
]


@pytest.mark.parametrize("method", METHODS)
def test_a_method_follows_the_threshold_or_says_that_it_does_not(method):
    plain, ranked = distgini.rank(method, **ARRAYS), distgini.rank(method, **ARRAYS, threshold=THRESHOLDS)
    np.testing.assert_array_equal(by_row(ranked, "predicted"), DECIDED)
    says_so = any("threshold" in note for note in ranked.attrs["notes"])
    assert says_so == (list(ranked.row) == list(plain.row))


def test_margin_is_highest_on_both_sides_of_the_boundary():
    ranked = distgini.rank("margin", np.array([0.5, 0.21, 0.01, 0.195, 0.2]), threshold=0.2)
    assert list(ranked.row) == [4, 3, 1, 0, 2]


def test_equal_thresholds_leave_deepgini_as_it_is():
    np.testing.assert_allclose(by_row(distgini.rank(P, threshold=[0.3] * 3)), gini(P), atol=1e-12)


@pytest.mark.parametrize("method", ["deepgini", "least-confidence", "consensus"])
@pytest.mark.parametrize("rule", [{"threshold": THRESHOLDS}, {"predicted": DECIDED}])
def test_some_methods_score_by_the_probability_that_the_decision_is_wrong(method, rule):
    expected = 1 - P[np.arange(len(P)), DECIDED]
    np.testing.assert_allclose(by_row(distgini.rank(method, P, **rule)), expected, atol=1e-6)


@pytest.mark.parametrize("outputs", [np.float32([0.7, 0.69, 0.71]), np.log([7.001 / 3, 2, 3])])
def test_one_column_is_compared_in_its_own_precision_or_after_a_sigmoid(outputs):
    kind = "probabilities" if outputs.dtype == np.float32 else "logits"
    assert list(by_row(distgini.rank(outputs, threshold=0.7, outputs=kind), "predicted")) == [1, 0, 1]
