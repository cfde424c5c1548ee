"""Each view's pixels, against NumPy's padding."""

import numpy as np
import pytest

from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.models.predictor import Predictor
from distgini.models.views import views

IMAGES = np.random.default_rng(0).random((3, 9, 11, 2), np.float32)


def expected_views():
    padded = np.pad(IMAGES, [(0, 0), (1, 1), (1, 1), (0, 0)], mode="edge")

    def window(down, across):
        return padded[:, 1 + down : 10 + down, 1 + across : 12 + across]

    softened = (window(0, 0) + window(1, 0) + window(0, 1) + window(1, 1)) / 4
    return [window(0, -1), softened, IMAGES[:, :, ::-1]]


def test_each_view_with_channels_last_and_first():
    last, first = views(IMAGES, 1), views(np.moveaxis(IMAGES, 3, 1), 2)
    assert np.array(last) == pytest.approx(np.array(expected_views()), abs=1e-6)
    assert np.array_equal(np.moveaxis(first, 2, 4), last)


def test_the_model_is_given_each_view(digits):
    predictor = Predictor(backends.load(ModelSpec(backends.inspect(str(digits.model), None, False))))
    expected = [digits.keras_model(view).numpy() for view in views(np.float32(digits.x[:20] / 255), 1)]
    assert predictor.predict(digits.x[:20], frozenset(["views"]))["views"] == pytest.approx(
        np.stack(expected, 1), abs=1e-5
    )
