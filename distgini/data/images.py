"""Encoded images to uint8 pixels, and any row to a picture for people."""

import io
import math
import warnings

import numpy as np
from PIL import Image, ImageOps

from distgini.core import limits
from distgini.core.errors import one_line

# Not all that Pillow knows: some of its readers hand the file to other programs.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


class Unreadable(Exception):
    """One image among many cannot be decoded. The run goes on without it."""


def _open(content: bytes | str | None) -> Image.Image:
    if not isinstance(content, bytes):
        raise Unreadable(content or "the row holds no image bytes")
    try:
        with warnings.catch_warnings(action="ignore"):
            image: Image.Image = Image.open(io.BytesIO(content), formats=_FORMATS)
            limits.check("the image", image.width * image.height, limits.IMAGE_PIXELS, "pixels")
            image = ImageOps.exif_transpose(image)
            if image.mode.startswith("I"):  # 16 bits a pixel, which Pillow would clip rather than scale
                return Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
            return image.convert("RGBA") if image.mode in ("P", "PA") else image
    except Image.UnidentifiedImageError:
        raise Unreadable("not an image in a known format") from None
    except Image.DecompressionBombError:
        raise Unreadable(f"the image is past the limit of {limits.IMAGE_PIXELS:,} pixels") from None
    except Exception as error:
        raise Unreadable(one_line(error)) from error


def decode(content: bytes | str | None, height: int | None, width: int | None, channels: int) -> np.ndarray:
    """height × width × channels, upright. A size that is None stays as it is; alpha is dropped."""
    image = _open(content).convert(_MODES[channels])
    image = image.resize((width or image.width, height or image.height), Image.Resampling.BILINEAR)
    return np.asarray(image).reshape(image.height, image.width, channels)


def _pixels(row: np.ndarray) -> np.ndarray | None:
    row = row.squeeze()
    if row.ndim == 1 and len(row) >= 784 and math.isqrt(len(row)) ** 2 == len(row):
        row = row.reshape(math.isqrt(len(row)), -1)
    if row.ndim == 3 and row.shape[2] > 4:
        row = np.moveaxis(row, 0, 2)
    if row.ndim not in (2, 3) or (row.ndim == 3 and row.shape[2] > 4):
        return None
    if row.dtype == np.uint8:
        return row
    values = row.astype(np.float64)
    low, high = values.min(), values.max()
    if low < 0 or high > 255:  # standardised, or more than 8 bits
        values = (values - low) / ((high - low) or 1) * 255
    return (values * 255 if low >= 0 and high <= 1 else values).round().astype(np.uint8)


def picture(row: np.ndarray | bytes | str | None, most_side: int | None = None) -> tuple[str, bytes] | None:
    """A row's image format and bytes, or None if it is no image. Only large ones are shrunk, as JPEG."""
    if isinstance(row, np.ndarray):
        if (pixels := _pixels(row)) is None:
            return None
        image = Image.fromarray(np.ascontiguousarray(pixels))
    else:
        image = _open(row)
    image = image if image.mode == "L" else image.convert("RGB")
    kind = "jpeg" if most_side and max(image.size) > 64 else "png"
    if most_side:
        image.thumbnail((most_side, most_side))
    image.save(content := io.BytesIO(), kind)
    return kind, content.getvalue()
