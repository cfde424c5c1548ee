"""An image processor's steps as plain data, so that Pillow resizes and the device does the arithmetic."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distgini.core import limits
from distgini.core.errors import Unreadable


@dataclass(frozen=True)
class ImageRecipe:
    mode: str  # "L" or "RGB"
    resample: int  # one of Pillow's filters
    size: tuple[int, int] | int  # the height and width to squash to, or the length of the shorter side
    crop: tuple[int, int] | None = None  # the height and width of the centre that is kept

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ImageRecipe":
        size, crop = stored["size"], stored["crop"]
        return cls(
            mode=stored["mode"],
            resample=stored["resample"],
            size=size if isinstance(size, int) else tuple(size),
            crop=tuple(crop) if crop else None,
        )

    def __call__(self, image: Any) -> np.ndarray:
        """Turn a Pillow image into (channels, height, width) bytes."""
        if isinstance(self.size, int):
            width, height = (int(self.size * side / min(image.size)) for side in image.size)
        else:
            height, width = self.size
        if width * height > limits.IMAGE_PIXELS:
            raise Unreadable("the image is too long and thin to resize")
        image = image if image.mode == self.mode else image.convert(self.mode)
        pixels = np.asarray(image.resize((width, height), self.resample)).reshape(height, width, -1)
        if self.crop:
            top, left = (height - self.crop[0]) // 2, (width - self.crop[1]) // 2
            pixels = pixels[top : top + self.crop[0], left : left + self.crop[1]]
        return pixels.transpose(2, 0, 1)
