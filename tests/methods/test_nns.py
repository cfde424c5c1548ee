"""nns, against brute force."""

import numpy as np
import pytest
from method_inputs import (
    blobs,
    gini,
    unit,
)
from scipy.spatial.distance import cdist
from support import by_row

import distgini


def test_nns_equals_brute_force_across_shards():
    data = blobs(5, rows=(10, 9000))
    z, p = unit(data["features"].astype(float)), data["probabilities"]
    rows = np.arange(0, 9000, 50)
    nearest = np.argsort(cdist(z[rows], z), axis=1)[:, 1:11]
    assert by_row(distgini.rank("nns", **data))[rows] == pytest.approx(
        gini((p[rows] + p[nearest].mean(axis=1)) / 2)
    )


def test_nns_leaves_out_the_row_itself_but_not_its_copy():
    ranked = distgini.rank("nns", [[1.0, 0.0], [0.0, 1.0]], features=np.ones((2, 3)))
    assert ranked.score.tolist() == [0.5, 0.5]
