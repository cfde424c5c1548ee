"""A row's image as a file that trainers and labelling tools read with the same pixels as distgini does."""

import io
from dataclasses import dataclass, replace

import numpy as np
from PIL import ExifTags, Image

from distgini.core.errors import Unreadable, format_shape
from distgini.data import images

# The formats that every such tool reads. The first suffix is the usual one.
_SUFFIXES = {"JPEG": (".jpg", ".jpeg"), "PNG": (".png",), "BMP": (".bmp",), "WEBP": (".webp",)}
_JPEG_QUALITY = 95


@dataclass(frozen=True)
class ImageFile:
    content: bytes
    suffixes: tuple[str, ...]  # that suit its format, the usual one first
    size: tuple[int, int]  # its width and height
    was_turned: bool = False  # the pool's own file lies another way, and has an EXIF tag that says so


def _encoded(image: Image.Image, image_format: str) -> ImageFile:
    content = io.BytesIO()
    upright = image if image.mode == "L" else image.convert("RGB")
    upright.save(content, image_format, quality=_JPEG_QUALITY, exif=b"")
    return ImageFile(content.getvalue(), _SUFFIXES[image_format], image.size)


def as_image_file(row: np.ndarray | bytes | str | None) -> ImageFile:
    """Return a row's own file where possible, or raise `Unreadable`.

    Some tools turn an image as its EXIF tag says and some do not, so such an image is written upright.
    """
    if isinstance(row, np.ndarray):
        image = images.image_from_array(row)
        if image is None:
            raise Unreadable(f"an array of {format_shape(row.shape)} is no image")
        return _encoded(image, "PNG")
    images.decode_image(row, min_side=1)  # which refuses a damaged file, and any format that is not safe
    assert isinstance(row, bytes)
    stored = Image.open(io.BytesIO(row))
    stored_format = "JPEG" if stored.format == "MPO" else stored.format  # a camera's JPEG with a preview
    is_upright = stored.getexif().get(ExifTags.Base.Orientation, 1) == 1
    if is_upright and stored_format in _SUFFIXES:
        return ImageFile(row, _SUFFIXES[stored_format], stored.size)
    rewritten = _encoded(images.decode_image(row), "JPEG" if stored_format == "JPEG" else "PNG")
    return replace(rewritten, was_turned=not is_upright)
