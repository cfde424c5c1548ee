"""The search for nearest neighbours, against brute force."""

import numpy as np
from method_inputs import (
    blobs,
    parts,
)
from scipy.spatial.distance import cdist

from distgini.algorithms import neighbours


def test_the_approximate_index_finds_most_nearest_neighbours():
    h, _, train, _ = parts(blobs(8, rows=(6000, 300)))
    packed = neighbours.pack(train, approximate=True)
    assert "cells" in packed
    assert np.mean(neighbours.Index(packed).nearest(h, 1)[1][:, 0] == cdist(h, train).argmin(axis=1)) > 0.95
