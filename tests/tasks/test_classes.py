"""The one rule that matches a label to a class."""

import numpy as np
import pandas as pd
import pytest
from support import classifier, summary

import distgini
from distgini.core.errors import InputError
from distgini.tasks.classes import Classes

ONES = [[True, False], [1, 0], [1.0, 0.0], ["True", "False"], ["TRUE", "false"], ["1.0", "0"]]


@pytest.mark.parametrize("labels", ONES)
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ((), [1, 0]),
        (("0", "1"), [1, 0]),
        (("1.0", "0.0"), [0, 1]),
        (("False", "True"), [1, 0]),
        (("True", "False"), [0, 1]),
        (("no", "yes"), [1, 0]),
    ],
)
def test_true_is_one_in_every_spelling(names, expected, labels):
    assert list(Classes(2, names).indexes(np.array(labels), str)) == expected


def test_beside_names_that_are_plain_words_a_number_stays_a_position():
    classes = Classes(2, ("true", "false"))
    assert [classes.index_of(label) for label in ("True", "0", "1")] == [0, 0, 1]
    assert Classes(3).index_of("True") is None
    assert Classes(2, ("1", "2")).index_of("False") is None


@pytest.mark.parametrize(
    "titles", [["k0", "k1", "k2"], ["c3", "c1", "c2"], ["p_cat", "p_dog", "p_emu"], ["V1", "V2", "V3"]]
)
def test_labels_may_be_the_titles_of_the_outputs(cli, titles):
    p, truth = classifier(100, skill=1, n_classes=3)
    table, labels = pd.DataFrame(p, columns=titles), np.array(titles)[truth]
    table.assign(label=labels).to_csv("p.csv", index=False)
    cli("prioritize", "--probabilities", "p.csv", "--out", "run")
    assert summary()["misclassified"] == np.sum(p.argmax(axis=1) != truth)


@pytest.mark.parametrize(
    ("titles", "names"), [([1, 2, 3], [1, 2, 3]), (["p_a", "p_b", "p_c"], ["a", "b", "c"])]
)
def test_rank_matches_labels_as_a_run_does(titles, names):
    p, truth = classifier(100, skill=1, n_classes=3)
    ranked = distgini.rank(pd.DataFrame(p, columns=titles), predicted=np.array(names)[truth])
    assert list(ranked.sort_values("row").predicted) == list(truth)


@pytest.mark.parametrize(
    "labels", [["cat|dog"], ["['cat', 'dog']"], ["cat dog"], ["[0, 2]"], [[1, 0, 1]], [["cat", "dog"]]]
)
def test_several_labels_a_row_are_named(labels):
    with pytest.raises(InputError, match="multi-label"):
        Classes(3, ("cat", "dog", "emu")).indexes(np.array(labels), str)


@pytest.mark.parametrize(
    ("names", "warns"),
    [
        (("fraud", "ok"), True),
        (("yes", "no"), True),
        (("no", "yes"), False),
        (("0", "1"), False),
        ((), False),
    ],
)
def test_truth_values_that_go_by_position_are_pointed_out(capsys, names, warns):
    assert Classes(2, names).indexes(np.array([True, False]), str).tolist() == [1, 0]
    printed = capsys.readouterr().err
    assert f"True is read as {names[1]!r}" in printed if warns else not printed


@pytest.mark.parametrize(
    ("names", "warns"),
    [
        (("fraud", "ok"), True),
        (("positive", "negative"), True),
        (("NEGATIVE", "POSITIVE"), False),
        (("LABEL_0", "LABEL_1"), False),
        (("0", "1"), False),
        ((), False),
    ],
)
def test_zeros_and_ones_that_go_by_position_are_pointed_out(capsys, names, warns):
    assert Classes(2, names).indexes(np.array([1, 0]), str).tolist() == [1, 0]
    printed = capsys.readouterr().err
    assert f"1 is read as {names[1]!r}, the second class, and 0 as" in printed if warns else not printed
