"""The mistakes found along a ranking, against a plain running count."""

import numpy as np

from distgini.algorithms.evaluation import DetectionCurve


def test_the_curve_counts_a_mistake_at_its_own_row_whatever_the_batches():
    is_mistake = np.random.default_rng(0).random(1000) < 0.3
    is_mistake[99] = True  # the last row of the first tenth
    curve = DetectionCurve(1000)
    for batch in np.array_split(is_mistake, 7):
        curve.add(batch)
    assert curve.found_within(0.1) == is_mistake[:100].sum()
    assert list(curve.found) == [is_mistake[:n_rows].sum() for n_rows in curve.labelled]
