import numpy as np
import pytest
from scipy.special import softmax
from sklearn.metrics import zero_one_loss

from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

PETS = SingleLabel(Classes(3, ("cat", "dog", "eel")))


def predicting(task, classes):
    return task.predict(np.eye(task.classes.count)[classes], are_logits=False)


@pytest.mark.parametrize("are_logits", [False, True])
def test_outputs_reduce_to_the_two_likeliest_classes_and_their_gini(are_logits):
    logits = np.random.default_rng(0).normal(size=(50, 3))
    p = softmax(logits, axis=1)
    outputs = logits if are_logits else p
    reduced = PETS.reduce(outputs, are_logits)
    assert np.c_[reduced["predicted"], reduced["runner_up"]].tolist() == np.argsort(-p)[:, :2].tolist()
    np.testing.assert_allclose(
        np.c_[reduced["runner_up_confidence"], reduced["confidence"]], np.sort(p)[:, 1:]
    )
    np.testing.assert_allclose(PETS.uncertainty(outputs, are_logits), 1 - np.square(p).sum(axis=1))


def test_a_single_column_is_the_probability_of_the_second_class():
    predictions = SingleLabel(Classes(2)).predict(np.array([[0.2], [0.9]]), are_logits=False)
    assert predictions.group.tolist() == [0, 1]
    np.testing.assert_allclose(predictions.confidence, [0.8, 0.9])


def test_mistakes_are_those_of_scikit_learn_and_a_row_without_a_label_is_neither_right_nor_wrong():
    predicted, labels = np.random.default_rng(0).integers(0, 3, (2, 200))
    labels[:50] = -1
    outcomes = PETS.compare(predicting(PETS, predicted), labels)
    assert outcomes.n_labelled == 150
    assert (
        outcomes.n_mistakes
        == outcomes.loss.sum()
        == zero_one_loss(labels[50:], predicted[50:], normalize=False)
    )
    assert not (outcomes.is_mistake | outcomes.is_right)[:50].any()
    assert (outcomes.is_mistake ^ outcomes.is_right)[50:].all()
    assert np.isnan(outcomes.mistake_indicator()).tolist() == [True] * 50 + [False] * 150
    assert PETS.compare(predicting(PETS, predicted), None).n_labelled == 0


def test_the_last_of_many_classes_fits_the_narrow_type():
    for n_classes in (127, 128, 129, 40_000):
        task = SingleLabel(Classes(n_classes))
        predictions = task.predict(np.arange(float(n_classes))[None], are_logits=True)
        assert task.describe_predictions(predictions) == [str(n_classes - 1)]


def test_another_models_classes_are_matched_by_name():
    older = SingleLabel(Classes(3, ("eel", "fox", "cat")))
    before = PETS.translate_predictions(predicting(older, [2, 0, 1, 1]), older)
    now = predicting(PETS, [0, 2, 1, 0])
    assert now.differ_from(before).tolist() == [False, False, True, True]  # no class of today's is a fox
    labels = PETS.translate_labels(np.array([2, 0, 1, -1]), older)
    assert PETS.compare(before, labels).is_right.tolist() == [True, True, True, False]
    assert PETS.compare(now, labels).is_mistake.tolist() == [False, False, True, False]


@pytest.mark.parametrize("classes", [PETS.classes, Classes(3), Classes(3, ("2", "0", "1"))])
def test_a_described_label_parses_back(classes):
    task = SingleLabel(classes)
    assert [task.parse_label(text) for text in task.describe_labels(np.arange(3))] == [0, 1, 2]
    assert [task.is_label(number) for number in (-1, 0, 2, 3)] == [False, True, True, False]
    assert (task.parse_label(""), task.parse_label("zebra")) == (-1, None)
