"""Which shapes are images, and where their channels are."""

import pytest

from distgini.core.shapes import channels_first, is_image


@pytest.mark.parametrize("shape", [(8, 8), (32, 32, 4), (3, 224, 224), (None, None, 3), (3, None, None)])
def test_images(shape):
    assert is_image(shape)


@pytest.mark.parametrize("shape", [(), (784,), (100, 7), (32, 32, 5), (3, 7, 32), (16, 32, 32, 3)])
def test_rows_that_are_no_images(shape):
    assert not is_image(shape)


def test_channels_come_first_only_if_they_cannot_come_last():
    assert channels_first((3, 32, 32))
    assert not channels_first((32, 32, 3))
    assert not channels_first((3, 32, 3))
