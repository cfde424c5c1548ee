"""The forms of --threshold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from distgini.core.errors import InputError
from distgini.options import thresholds
from distgini.tasks.classes import Classes

TWO, THREE = Classes(2, ("fraud", "ok")), Classes(3, ("cat", "dog", "emu"))


def rule(value, classes=THREE):
    return thresholds.read_value(value).single_label_rule(classes)


@pytest.mark.parametrize(
    "value",
    [
        "0.6, 0.3,10%",
        "emu=0.1,Cat=0.6,dog=0.3",
        [0.6, 0.3, 0.1],
        np.array([0.6, 0.3, 0.1]),
        {2: 0.1, np.int64(0): 0.6, 1: np.float64(0.3)},
        pd.Series({"emu": 0.1, "cat": 0.6, "dog": 0.3}),
    ],
)
def test_values(value):
    assert rule(value).thresholds == (0.6, 0.3, 0.1)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.json", '{"emu": 0.1, "cat": 0.6, "dog": 0.3}'),
        ("t.json", '\ufeff{"thresholds": [0.6, 0.3, 0.1]}'),
        ("t.csv", "class,threshold\nemu,0.1\ncat,0.6\ndog,0.3\n"),
        ("t.csv", "Tuned in May\nThreshold;Class\r\n0,1;emu\r\n0,6;cat\r\n0,3;dog\r\n"),
        ("t.csv", ",class,threshold\n0,emu,0.1\n1,cat,0.6\n2,dog,0.3\n"),
        ("t.csv", "emu,0.1\ncat,0.6\ndog,0.3\n"),
        ("t.csv", "emu,cat,dog\n0.1,0.6,0.3\n"),
        ("t.csv", ",emu,cat,dog\n0,0.1,0.6,0.3\n"),
        ("t.csv", ",0\nemu,0.1\ncat,0.6\ndog,0.3\n"),
        ("t.csv", "f1,,threshold,label\n0.8,,0.1,emu\n0.7,,0.6,cat\n0.9,,0.3,dog\n"),
        ("t.txt", "6e-01\n3e-01\n1e-01\n"),
    ],
)
def test_files(name, content):
    Path(name).write_text(content)
    assert rule(Path(name)).thresholds == (0.6, 0.3, 0.1)


def test_an_array_in_a_file():
    np.save("t.npy", [0.6, 0.3, 0.1])
    assert rule("t.npy").thresholds == (0.6, 0.3, 0.1)


@pytest.mark.parametrize(
    ("value", "expected"), [(0.2, [1, 1, 0]), ("fraud=0.2", [0, 0, 0]), ([0.8, 0.2], [1, 1, 0])]
)
def test_of_two_classes_the_second_is_positive_unless_one_is_named(value, expected):
    p = np.array([[0.3, 0.7], [0.8, 0.2], [0.9, 0.1]])
    assert list(rule(value, TWO).decide(p)) == expected


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (0.2, "need a threshold each, but it gives 1"),
        ("20,30,50", "20 is no probability"),
        ([0.5, float("nan"), 0.5], "is not a number"),
        (True, "'true', which is neither"),
        ("missing.json", "neither a number nor a file"),
        ("cat=0.2,dog=0.3,owl=0.5", "names the class 'owl'"),
        ('{"cat": 0.2, "cat": 0.3, "emu": 0.1}', "two thresholds for the class 'cat'"),
        ([], "holds no threshold"),
        (object(), "must be a number"),
    ],
)
def test_refusals(value, message):
    with pytest.raises(InputError, match=message):
        rule(value)
