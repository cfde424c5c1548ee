"""Small changes to an image that should not change its class. `consensus` measures whether they do."""

import numpy as np


def views(images: np.ndarray, height_axis: int) -> list[np.ndarray]:
    """Return three versions of a batch of images: moved one pixel sideways, blurred, and mirrored.

    Not every change suits every model: a mirrored digit is no digit. `consensus` learns that from the pool.
    """
    vertical, horizontal = height_axis, height_axis + 1

    def moved(rows: np.ndarray, axis: int, step: int) -> np.ndarray:
        size = rows.shape[axis]
        return rows.take((np.arange(size) + step).clip(0, size - 1), axis)

    def softened(rows: np.ndarray, axis: int) -> np.ndarray:
        return (rows + moved(rows, axis, 1)) / 2

    return [
        moved(images, horizontal, -1),
        softened(softened(images, vertical), horizontal),
        np.flip(images, horizontal),
    ]
