"""The multi-label task: its sets of classes, their text, and its decisions beside scikit-learn's counts."""

import pickle

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import accuracy_score, hamming_loss

from distgini import InputError
from distgini.core.types import UNKNOWN
from distgini.options import thresholds
from distgini.tasks import decision_rule
from distgini.tasks.classes import Classes
from distgini.tasks.multi_label import MultiLabel


def task_of(*names):
    return MultiLabel(Classes(len(names), names))


def cells(*values):
    column = np.empty(len(values), object)
    for row, value in enumerate(values):
        column[row] = value
    return column


def sets_in(task, labels):
    return [None if label == UNKNOWN else task.classes_in(label) for label in labels.tolist()]


PETS = task_of("cat", "dog", "sea lion")


@pytest.mark.parametrize("n_classes", [2, 7, 8, 31, 32, 52, 53, 64, 65, 300])
def test_errors_are_those_that_scikit_learn_counts_for_any_number_of_classes(n_classes, tmp_path):
    random = np.random.default_rng(n_classes)
    logits = random.normal(-3, 4, (200, n_classes))
    logits[0], logits[1] = 9, -9
    truth = (logits > 0) ^ (random.random(logits.shape) < 0.7 / n_classes)
    task = MultiLabel(Classes(n_classes))
    in_a_worker = pickle.loads(pickle.dumps(task))
    predictions = task.predictions(in_a_worker.reduce(logits, are_logits=True))
    labels = task.parse_labels(truth, str)
    outcomes = task.compare(predictions, labels)

    assert outcomes.is_right.mean() == accuracy_score(truth, logits > 0)
    assert outcomes.loss.mean() / n_classes == pytest.approx(hamming_loss(truth, logits > 0))
    assert task.count_classes(predictions).tolist() == (logits > 0).sum(axis=0).tolist()
    assert predictions.confidence == pytest.approx(expit(np.abs(logits)).prod(axis=1))
    assert 0 <= labels.min() <= labels.max() < 2**53
    assert [task.parse_label(text) for text in task.describe_labels(labels[:20])] == labels[:20].tolist()

    opened_again = MultiLabel(Classes(n_classes))
    stored = tmp_path / "annotations.parquet"
    task.write_annotations(stored, earlier_keys=[])
    opened_again.restore_annotations(lambda: stored.open("rb") if stored.exists() else None)
    assert np.array_equal(opened_again.decode(labels), truth)
    assert opened_again.is_label(int(labels[5]))
    assert not opened_again.is_label(2**53 + 1)


@pytest.mark.parametrize(
    "cell",
    [
        "cat, sea lion",
        "Sea Lion|CAT",
        "cat;sea lion;",
        '["cat", "sea lion"]',
        "['cat', 'sea lion']",
        "['cat' 'sea lion']",
        "('cat', 'sea lion')",
        "{cat, sea lion}",
        "0 2",
        "[0 2]",
        "[1, 0, 1]",
        "[1. 0. 1.]",
        ["sea lion", "cat"],
        {"cat", "sea lion"},
        np.array([0, 2]),
        [True, False, True],
    ],
)
def test_a_list_of_classes_is_read_however_it_is_written(cell):
    assert sets_in(PETS, PETS.parse_labels(cells(cell), str)) == [[0, 2]]


def test_an_empty_list_is_a_label_and_a_blank_is_none():
    labels = PETS.parse_labels(cells([], "[]", "(none)", "None", "", None, np.nan, "?", [-1, -1, -1]), str)
    assert sets_in(PETS, labels) == [[]] * 4 + [None] * 5
    matrix = np.array([[0, 0, 0], [np.nan] * 3, [-1] * 3, [0, 1, 1]])
    assert sets_in(PETS, PETS.parse_labels(matrix, str)) == [[], None, None, [1, 2]]


def test_an_empty_cell_of_a_truth_has_no_class_unless_that_is_written_otherwise(capsys):
    assert sets_in(PETS, PETS.parse_truth(cells("cat, dog", "", "?"), str)) == [[0, 1], [], None]
    assert "1 row" in capsys.readouterr().err
    assert sets_in(PETS, PETS.parse_truth(cells("cat", "", "(none)"), str)) == [[0], None, []]
    assert sets_in(PETS, PETS.parse_truth(cells(["cat"], None), str)) == [[0], None]
    assert sets_in(PETS, PETS.parse_truth(cells("", ""), str)) == [None, None]


def test_of_two_classes_the_other_rows_tell_flags_from_positions():
    task = task_of("cat", "dog")
    assert sets_in(task, task.parse_labels(cells([0, 1], [1]), str)) == [[0, 1], [1]]
    assert sets_in(task, task.parse_labels(cells([0, 1], [0, 0]), str)) == [[1], []]


@pytest.mark.parametrize(
    "names",
    [("a", "b", "a, b"), ("none", "NA", "(none)"), ("x|y", "x", "y"), ("1", "0", "[]"), ("a'", '"', "é")],
)
def test_every_set_is_read_back_from_its_text_whatever_the_names(names):
    task, labels = task_of(*names), np.arange(8)
    assert [task.parse_label(text) for text in task.describe_labels(labels)] == labels.tolist()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (cells("cat", "cat, dgo"), "row 1 has the label 'cat, dgo' with 'dgo' in it"),
        (np.array([[0, 1, 0], [1, 0.5, 0]]), "row 1 has 0.5 for the class 'dog'"),
        (np.array([[0, 1, np.nan]]), "row 0 has nothing for the class 'sea lion'"),
        (np.zeros((2, 4)), "each of the 3 classes"),
    ],
)
def test_a_wrong_label_is_refused_with_its_row(values, message):
    with pytest.raises(InputError, match=message):
        PETS.parse_labels(values, "row {}".format)


@pytest.mark.parametrize(
    ("option", "said"), [("0.7", [1]), ("0.2", [0, 1, 2]), ("cat=0.3", [0, 1]), ("0.9,0.9,0.1", [2])]
)
def test_a_class_is_said_from_its_threshold_on(option, said):
    task = PETS.with_rule(thresholds.read(option).rule_for(PETS))
    p = np.array([[0.3, 0.7, 0.2]], np.float32)
    assert task.classes_in(task.predict(p, are_logits=False).key[0]) == said
    expected = sum(1 - value if index in said else value for index, value in enumerate(p[0]))
    assert task.expected_errors({"outputs": p}, are_logits=False) == pytest.approx([expected])


def test_one_threshold_for_all_classes_is_another_rule_unless_it_is_a_half():
    def entry(option):
        return PETS.with_rule(thresholds.read(option).rule_for(PETS)).rule_summary

    assert decision_rule.has_changed(None, entry("0.2"))
    assert decision_rule.has_changed(entry("0.3"), entry("0.2"))
    assert not decision_rule.has_changed(None, entry("0.5"))
    with pytest.raises(InputError, match="2 thresholds for the 3 classes"):
        entry("0.2,0.3")


def test_another_models_classes_are_matched_by_name():
    old = task_of("emu", "dog", "cat")
    labels = old.parse_labels(cells("cat, emu", "dog", "", "(none)"), str)
    assert sets_in(PETS, PETS.translate_labels(labels, old)) == [[0], [1], None, []]


def test_a_further_class_leaves_the_sets_their_integers():
    old, new = MultiLabel(Classes(64)), MultiLabel(Classes(70))
    labels = np.array([old.label_of(indexes) for indexes in ([], [3], [3, 63])])
    assert [new.label_of([]), new.label_of([3])] == labels[:2].tolist()
    new.include_annotations(old)
    assert sets_in(new, labels) == [[], [3], [3, 63]]


def test_the_doubtful_classes_are_offered_first_and_every_class_said_is_offered():
    p = np.array([0.99, 0.01, 0.4, 0.7, 0.1])
    choices = MultiLabel(Classes(5)).choices_from_outputs(p, are_logits=False, most=2)
    assert choices == [(2, 0.4), (3, 0.7), (0, 0.99)]
