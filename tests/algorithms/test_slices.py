"""When few mistakes are enough to call a slice weak, against binomial tails that are worked out by hand."""

import numpy as np
import pytest

from distgini.algorithms.slices import SliceModel


@pytest.mark.parametrize(
    ("n_mistakes", "n_searched", "is_weak"), [(1, 1, False), (2, 1, True), (3, 100, False), (4, 100, True)]
)
def test_mistakes_gather_in_an_unsure_slice_beyond_chance(n_mistakes, n_searched, is_weak):
    """All k mistakes fall into a tenth of the rows with probability 0.1ᵏ. The level is 0.02 / slices."""
    rows = np.arange(1000)
    is_in_slice = rows < 100
    model = SliceModel(np.where(is_in_slice, 0.5, 0.99), rows < 2 * n_mistakes, rows < n_mistakes)
    figures = model.figures(is_in_slice.astype(int), 2)
    assert model.are_weak(figures, n_searched).tolist() == [False, is_weak]
