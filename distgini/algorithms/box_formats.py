"""`BoxFormat`: what the four numbers of a box mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

XYWH, XYXY, CXCYWH = "xywh", "xyxy", "cxcywh"
LAYOUTS = {
    XYWH: "left, top, width, height",
    XYXY: "left, top, right, bottom",
    CXCYWH: "centre x, centre y, width, height",
}
LARGEST_RELATIVE = 2  # of a number that is a share of the image, past which a box may reach somewhat
_DECIMALS = 2  # of a pixel, to which relative boxes are rounded, so that whole pixels come back whole


@dataclass(frozen=True)
class BoxFormat:
    layout: str  # one of LAYOUTS
    is_relative: bool = False  # the numbers are shares of the image's width and height

    @classmethod
    def named(cls, name: str) -> Self:
        """Return the format that a value of --box-format names."""
        return cls(CXCYWH, is_relative=True) if name == "yolo" else cls(name)

    @property
    def name(self) -> str:
        """Its value of --box-format. Whether any other layout than YOLO's is relative shows in the data."""
        return "yolo" if self == YOLO else self.layout

    def __str__(self) -> str:
        unit = "relative to the image" if self.is_relative else "in pixels"
        return f"{self.name} ({LAYOUTS[self.layout]}, {unit})"

    def have_negative_size(self, places: np.ndarray) -> np.ndarray:
        """Return which of (k, 4) boxes end before they begin."""
        least = places[:, :2] if self.layout == XYXY else 0
        is_negative = places[:, 2:] < least
        return is_negative[:, 0] | is_negative[:, 1]

    def corners(self, places: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """Convert (k, 4) boxes to corners in pixels. Relative ones need their images' (k, 2) `sizes`."""
        corners = places.astype(np.float64)
        if self.layout == CXCYWH:
            corners[:, :2] -= corners[:, 2:] / 2
        if self.layout != XYXY:
            corners[:, 2:] += corners[:, :2]
        if self.is_relative:
            assert sizes is not None
            corners = (corners * np.tile(sizes, 2)).round(_DECIMALS)
        return corners


YOLO = BoxFormat(CXCYWH, is_relative=True)
