"""datis, against brute force."""

import numpy as np
import pytest
from method_inputs import (
    blobs,
    parts,
    unit,
)
from scipy.spatial.distance import cdist
from support import by_row

import distgini


def test_datis_equals_brute_force():
    h, predicted, train, labels = parts(data := blobs(6))
    expected = []
    for squared, own in zip(cdist(unit(h), unit(train)) ** 2, predicted, strict=True):
        nearest = np.argsort(squared)[:100]
        q = np.bincount(labels[nearest], np.exp(-squared[nearest] / 0.1), 3)
        q /= q.sum()
        expected.append(np.delete(q, own).max() / (q[own] + 1e-15))
    assert by_row(distgini.rank("datis", **data)) == pytest.approx(expected, rel=1e-4)
