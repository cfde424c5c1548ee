"""Decoding images to uint8 pixels, and encoding any row as a picture for people."""

import io
import math
import warnings
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageOps

from distgini.core import limits
from distgini.core.errors import Unreadable as Unreadable
from distgini.core.errors import one_line

# Not all that Pillow knows: some of its readers hand the file to other programs.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
TRANSPARENT = "transparent"
FULL_SIZE = "full size"  # in the `info` of an image that was decoded at a reduced size
_SIDEWAYS = (5, 6, 7, 8)  # the orientations in EXIF that swap the width and the height
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}  # by the number of channels

warnings.filterwarnings("ignore", module="PIL")  # Pillow warns of files that are odd but readable.


def _eight_bits(image: Image.Image) -> Image.Image:
    """Scale 16-bit and float pixels to 8 bits. Pillow would clip them instead."""
    if image.mode.startswith("I"):
        return Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.mode != "F":
        return image
    values = np.asarray(image)
    if not (values.min() >= 0 and values.max() <= 255):
        raise Unreadable("its float pixels lie neither in 0..1 nor in 0..255")
    if values.max() <= 1:
        values = values * 255
    return Image.fromarray(values.round().astype(np.uint8))


def _on_white(image: Image.Image) -> Image.Image:
    """Lay an image on a white background. If any of it was transparent, its `info` says so."""
    image = image.convert("RGBA")
    if image.getchannel("A").getextrema()[0] == 255:
        return image.convert("RGB")
    flattened = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    flattened.info[TRANSPARENT] = True
    return flattened


def _is_sideways(image: Image.Image) -> bool:
    return image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS


def size_in_header(stream: BinaryIO) -> tuple[int, int] | None:
    """Return the width and height at which a viewer shows an image file, or None if it is none."""
    try:
        image = Image.open(stream, formats=_FORMATS)
        # A TIFF's size is turned already, and looking for a PNG's absent EXIF would decode all its pixels.
        has_exif = "exif" in image.info and image.format != "TIFF"
        return (image.height, image.width) if has_exif and _is_sideways(image) else image.size
    except Exception:  # Pillow raises many kinds for a damaged file
        return None


def _reduce(image: Image.Image, min_side: int) -> None:
    """Let a JPEG that is yet to be decoded shrink, and note the size at which a viewer shows it."""
    size = image.size
    image.draft(None, (min_side, min_side))
    if image.size != size:
        image.info[FULL_SIZE] = size[::-1] if _is_sideways(image) else size


def decode_image(content: bytes | str | None, min_side: int | None = None) -> Image.Image:
    """Decode an image to grey or RGB, as a viewer shows it. Text in place of bytes says why there are none.

    With `min_side`, a JPEG may be decoded at a reduced size that is at least that large.
    That is far quicker than decoding it whole.
    """
    if not isinstance(content, bytes):
        raise Unreadable(content or "the row holds no image bytes")
    try:
        image: Image.Image = Image.open(io.BytesIO(content), formats=_FORMATS)
        limits.check("the image", image.width * image.height, limits.IMAGE_PIXELS, "pixels")
        if min_side:
            _reduce(image, min_side)
        ImageOps.exif_transpose(image, in_place=True)
        image = _eight_bits(image)
        if image.has_transparency_data:
            return _on_white(image)
        return image if image.mode in ("L", "RGB") else image.convert("RGB")
    except Unreadable:
        raise
    except Image.UnidentifiedImageError:
        raise Unreadable("not an image in a known format") from None
    except Image.DecompressionBombError:
        raise Unreadable(f"the image is past the limit of {limits.IMAGE_PIXELS:,} pixels") from None
    except Exception as error:
        raise Unreadable(one_line(error)) from error


def _with_shorter_side(image: Image.Image, length: int) -> Image.Image:
    width, height = (side * length // min(image.size) for side in image.size)
    if width * height > limits.IMAGE_PIXELS:
        raise Unreadable("the image is too long and thin to resize")
    return image.resize((width, height), Image.Resampling.BILINEAR)


def _centre_crop(image: Image.Image, height: int, width: int) -> Image.Image:
    left = round((image.width - width) / 2)
    top = round((image.height - height) / 2)
    return image.crop((left, top, left + width, top + height))


def fitted(
    image: Image.Image, height: int | None, width: int | None, channels: int, resize: int | None = None
) -> np.ndarray:
    """Return the image as a (height, width, channels) array, where None leaves a size as it is.

    The image is squashed to that size. With `resize`, its shorter side is scaled to that length and the
    centre is cropped instead.
    """
    if image.mode != _MODES[channels]:
        image = image.convert(_MODES[channels])
    if resize is None:
        image = image.resize((width or image.width, height or image.height), Image.Resampling.BILINEAR)
    else:
        image = _centre_crop(_with_shorter_side(image, resize), height or resize, width or resize)
    return np.asarray(image).reshape(image.height, image.width, channels)


def image_from_array(row: np.ndarray) -> Image.Image | None:
    """Convert an array row to an image. Return None if its shape is not that of an image."""
    pixels = _pixels(row)
    return None if pixels is None else Image.fromarray(np.ascontiguousarray(pixels))


def _pixels(row: np.ndarray) -> np.ndarray | None:
    """Return a row as uint8 pixels with any channels last, or None if its shape is not that of an image."""
    row = row.squeeze()
    if row.ndim == 1:
        side = math.isqrt(len(row))
        if side >= 28 and side * side == len(row):  # a flattened square, as MNIST often is
            row = row.reshape(side, side)
    if row.ndim == 3 and row.shape[2] > 4:  # the channels come first
        row = np.moveaxis(row, 0, 2)
    has_image_shape = row.ndim == 2 or (row.ndim == 3 and row.shape[2] <= 4)
    if not has_image_shape or row.dtype.names:
        return None
    if row.dtype == np.uint8:
        return row
    values = row.astype(np.float64)
    low, high = values.min(), values.max()
    if low < 0 or high > 255:  # standardised, or more than 8 bits
        values = (values - low) / ((high - low) or 1) * 255
    elif high <= 1:
        values = values * 255
    return values.round().astype(np.uint8)


def picture(
    row: np.ndarray | bytes | str | None, max_side: int | None = None
) -> tuple[tuple[str, bytes], tuple[int, int]] | None:
    """Return a row as an image format and its bytes, or None if it is no image. Large ones become JPEG.

    Also return the width and height that it has before it is scaled down, as a viewer shows it.
    """
    image = image_from_array(row) if isinstance(row, np.ndarray) else decode_image(row, max_side)
    if image is None:
        return None
    size = image.info.get(FULL_SIZE, image.size)
    if image.mode != "L":
        image = image.convert("RGB")
    image_format = "jpeg" if max_side and max(image.size) > 64 else "png"
    if max_side:
        image.thumbnail((max_side, max_side))
    content = io.BytesIO()
    image.save(content, image_format)
    return (image_format, content.getvalue()), size
