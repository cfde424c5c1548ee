"""The rows that a detector or a tagger gets. Its batch is an (n,) array of them.

Each knows where it came from, so that a fault in the model's result is reported with its file and row.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distgini.core import ragged

IMAGE_SHAPE = (3, None, None)  # as a detector's `input_shape`
IMAGES_PER_BATCH = 8


@dataclass(frozen=True)
class ImageRow:
    where: str
    image: Any  # of Pillow, grey or RGB, as a viewer shows it
    stored: Any = None  # the row itself if it is an array, or the path of its file if the model wants that
    prepared: Any = None  # what the model's own `preprocess` has made of the image

    def unit_pixels(self) -> np.ndarray:
        """Return the image as (3, height, width) floats in 0..1. Floats that are stored so stay exact."""
        width, height = self.image.size
        is_float_array = isinstance(self.stored, np.ndarray) and self.stored.dtype.kind == "f"
        if is_float_array and self.stored.min() >= 0 and self.stored.max() <= 1:
            if self.stored.shape == (3, height, width):
                return np.array(self.stored, np.float32)
            if self.stored.shape == (height, width, 3):
                return np.array(self.stored.transpose(2, 0, 1), np.float32, order="C")
        pixels = np.asarray(self.image.convert("RGB")).transpose(2, 0, 1)
        return np.divide(pixels, 255, dtype=np.float32, order="C")


@dataclass(frozen=True)
class TextRow:
    where: str
    text: str
    offsets: np.ndarray  # (words, 2): where each word starts and ends, in characters
    came_as_words: bool = False  # and not as a plain text that distgini has split

    @property
    def words(self) -> list[str]:
        return [self.text[start:end] for start, end in self.offsets.tolist()]

    def with_probabilities(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the text's outputs, as tasks/entities.py has them, from the (words, tags) probabilities."""
        return np.hstack([self.offsets, probabilities], dtype=np.float32, casting="unsafe")


def run_by_size(
    rows: Sequence[ImageRow] | np.ndarray,
    size_of: Callable[[ImageRow], Hashable],
    run: Callable[[list[ImageRow]], list[np.ndarray]],
) -> np.ndarray:
    """Call `run` on the rows of each size apart, and return its results as a ragged array in the rows' order.

    A detector pads the images of a batch to one size, and that changes its boxes. Without padding, the
    result for an image does not depend on which others are beside it.
    """
    indexes_by_size: dict[Hashable, list[int]] = {}
    for index, row in enumerate(rows):
        indexes_by_size.setdefault(size_of(row), []).append(index)
    results: dict[int, np.ndarray] = {}
    for indexes in indexes_by_size.values():
        results.update(zip(indexes, run([rows[index] for index in indexes]), strict=True))
    return ragged.from_rows([results[index] for index in range(len(rows))])
