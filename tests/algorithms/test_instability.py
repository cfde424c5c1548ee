"""The instability of a row, from its outputs and those of its views."""

import numpy as np
import pytest
from scipy.special import softmax

from distgini.algorithms.instability import instability


@pytest.mark.parametrize("are_logits", [True, False])
def test_it_is_the_share_of_the_log_odds_that_the_shift_and_the_blur_take_away(are_logits):
    """The last row is so sure that its probability rounds to 1, and every mirrored view is contrary."""
    outputs = np.array([[5, 0], [0, 5], [40, 0]], np.float32)
    views = np.array(
        [[[5, 0], [5, 0], [0, 9]], [[5, 0], [0, 0], [9, 0]], [[20, 0], [20, 0], [0, 9]]], np.float32
    )
    if not are_logits:
        outputs, views = softmax(outputs, axis=-1), softmax(views, axis=-1)
    assert instability(outputs, views, are_logits) == pytest.approx([0, 0.5, 0.4], abs=1e-4)
