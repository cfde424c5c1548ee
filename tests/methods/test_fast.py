"""fast, against zeroing each feature in turn."""

import numpy as np
import pytest
from method_inputs import (
    blobs,
    gini,
    parts,
)
from support import by_row, softmax

import distgini


def test_fast_equals_zeroing_each_feature_in_turn():
    h, predicted, train, labels = parts(data := blobs(7, width=40))
    data["head"] = kernel, bias = data["head"][0] / 8, data["head"][1] / 8
    pruned, p = h.copy(), softmax(train @ kernel + bias)
    for label in range(3):
        sure = train[(labels == label) & (p[:, label] > 0.9)]
        left = [softmax(sure * (np.arange(40) != j) @ kernel + bias)[:, label].mean() for j in range(40)]
        pruned[np.ix_(predicted == label, np.argsort(left)[-2:])] = 0
    assert by_row(distgini.rank("fast", **data)) == pytest.approx(
        gini(softmax(pruned @ kernel + bias)), abs=1e-6
    )
