"""The order of a job's steps: what is wrong with the labels is found before the model runs over the pool."""

from pathlib import Path

import numpy as np
import pytest

import distgini

ROWS = np.linspace(0, 1, 2000)[:, None]
batch_sizes = []


def model(rows):
    batch_sizes.append(len(rows))
    return np.c_[rows, 1 - rows]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,label\n3,zebra\n", "has the label 'zebra'"),
        ("id,label\n3,0\n3,1\n", "'3' is labelled both"),
        ("id,label\nelsewhere,0\n", "are not in the pool"),
    ],
)
def test_wrong_labels_cost_no_inference(table, message):
    batch_sizes.clear()
    Path("labels.csv").write_text(table)
    with pytest.raises(distgini.InputError, match=message):
        distgini.prioritize(model, ROWS, labels="labels.csv")
    assert 0 < sum(batch_sizes) < 100  # only the rows that show how many classes there are
