"""`distgini.rank` for a multi-label model, and what `adaptive` learns about each of its classes."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from support import by_row

import distgini
from distgini import InputError
from distgini.algorithms import class_calibration

NAMES = ["cat", "dog", "emu"]
LOGITS = np.random.default_rng(0).normal(-1, 2, (40, 3))
P = expit(LOGITS)


def rank(*arguments, **options):
    return distgini.rank(*arguments, task="multi-label", **options)


def test_logits_go_through_a_sigmoid_and_rows_go_by_their_expected_errors():
    ranked = rank(pd.DataFrame(LOGITS, columns=NAMES), threshold={"dog": 0.2})
    is_said = np.greater_equal(P, [0.5, 0.2, 0.5])
    assert by_row(ranked) == pytest.approx(np.where(is_said, 1 - P, P).sum(axis=1))
    names = [", ".join(np.array(NAMES)[row]) or "(none)" for row in is_said]
    assert by_row(ranked, "predicted_name").tolist() == names


def test_of_one_class_a_row_the_expected_errors_are_the_probability_of_a_mistake():
    p = P / P.sum(axis=1, keepdims=True)
    assert by_row(distgini.rank("expected-errors", p)) == pytest.approx(1 - p.max(axis=1))


@pytest.mark.slow
def test_labels_may_be_lists_or_a_frame_whose_columns_go_by_name():
    outputs = pd.DataFrame(P, columns=NAMES)
    truth = pd.DataFrame(P > 0.3, columns=NAMES).astype(float)
    truth.iloc[20:] = np.nan
    lists = [list(truth.columns[row == 1]) for row in truth.to_numpy()[:20]] + [None] * 20
    expected = rank("adaptive", outputs, labels=truth.to_numpy())
    assert sorted(expected.row) == list(range(20, 40))
    for labels in (lists, pd.Series(lists), truth.iloc[::-1, ::-1], sparse.csr_array(truth.fillna(-1))):
        pd.testing.assert_frame_equal(rank("adaptive", outputs, labels=labels), expected)


@pytest.mark.parametrize(
    ("method", "outputs", "options", "message"),
    [
        (
            "deepgini",
            P,
            {},
            "These methods work for it: expected-errors, errors-per-effort, random, .*adaptive",
        ),
        ("adaptive", P, {"second_opinions": [P]}, "second_opinions= needs one class"),
        ("random", P, {"predicted": P > 0.5}, "predicted= needs one class"),
        ("random", P[:, 0], {}, "has one column"),
        ("random", 100 * P, {}, "Divide percentages by 100"),
        ("random", np.r_[P, [[0.1, -3, 0.2]]], {}, "row 40 holds -3"),
    ],
)
def test_what_has_no_meaning_for_several_classes_is_refused(method, outputs, options, message):
    with pytest.raises(InputError, match=message):
        rank(method, outputs, **options)


def test_sigmoids_are_refused_without_the_task():
    with pytest.raises(InputError, match="task multi-label"):
        distgini.rank(P)


def miscalibrated(n_classes, shift, n_rows=3000):
    """Return outputs and a truth. The first class's logits are `shift` too low, and the second's too high."""
    random = np.random.default_rng(n_classes)
    logits = random.normal(-2 - np.log(n_classes), 2, (n_rows, n_classes))
    logits[:, :2] = random.normal(-4, 2, (n_rows, 2))
    truth = random.random(logits.shape) < expit(logits)
    logits[:, :2] += [-shift, shift]
    return expit(logits), truth


@pytest.mark.parametrize("n_classes", [5, 60])
def test_the_calibration_gives_the_share_of_rows_with_an_error(n_classes):
    p, truth = miscalibrated(n_classes, shift=2.5)
    is_wrong = (p >= 0.5) != truth
    decisions = class_calibration.decisions_of(p, p >= 0.5)
    model = class_calibration.fit(decisions[:1500], is_wrong[:1500])
    assert model.intercepts[0] > model.intercepts[2] > model.intercepts[1]
    expected = expit(model.error_logits(decisions[1500:])).mean()
    assert expected == pytest.approx(is_wrong[1500:].any(axis=1).mean(), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_classes", "shift", "least_gain"), [(5, 2.5, 0.02), (60, 2.5, 0.01), (5, 0, -0.012)]
)
def test_adaptive_corrects_miscalibrated_classes_and_leaves_good_ones_alone(n_classes, shift, least_gain):
    p, truth = miscalibrated(n_classes, shift)
    is_mistake = ((p >= 0.5) != truth).any(axis=1)[500:]
    labels = np.where(np.arange(len(p))[:, None] < 500, truth, -1)
    learnt, plain = (
        rank(method, p, labels=labels, random_share=0) for method in ("adaptive", "expected-errors")
    )
    gain = distgini.apfd(learnt.row - 500, is_mistake, True) - distgini.apfd(
        plain.row - 500, is_mistake, True
    )
    assert gain > least_gain
    assert not shift or learnt.attrs["learned"]["shares"]["classes"] > 0.5
