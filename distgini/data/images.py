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
TRANSPARENT = "transparent"
warnings.filterwarnings("ignore", module="PIL")  # of odd but readable files
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


class Unreadable(Exception):
    """One image among many cannot be decoded. The run goes on without it."""


def _eight_bits(image: Image.Image) -> Image.Image:
    """Pillow would clip deeper pixels rather than scale them."""
    if image.mode.startswith("I"):
        return Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.mode != "F":
        return image
    values = np.asarray(image)
    if not (values.min() >= 0 and values.max() <= 255):
        raise Unreadable("its float pixels lie neither in 0..1 nor in 0..255")
    return Image.fromarray((values * 255 if values.max() <= 1 else values).round().astype(np.uint8))


def _on_white(image: Image.Image) -> Image.Image:
    image = image.convert("RGBA")
    if image.getchannel("A").getextrema()[0] == 255:
        return image.convert("RGB")
    flattened = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    flattened.info[TRANSPARENT] = True
    return flattened


def opened(content: bytes | str | None, least_side: int | None = None) -> Image.Image:
    """Grey or RGB, as a viewer shows it.

    A JPEG may come smaller, but keeps `least_side`, which is far quicker.
    """
    if not isinstance(content, bytes):
        raise Unreadable(content or "the row holds no image bytes")
    try:
        image: Image.Image = Image.open(io.BytesIO(content), formats=_FORMATS)
        limits.check("the image", image.width * image.height, limits.IMAGE_PIXELS, "pixels")
        if least_side:
            image.draft(None, (least_side, least_side))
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


def needs_conversion(content: bytes) -> bool:
    """Whether it has transparency or float pixels, by its header."""
    if content.startswith(b"\xff\xd8") or not content.startswith(
        (b"\x89PNG", b"GIF", b"II", b"MM", b"RIFF", b"\0", b"BM")
    ):
        return False
    try:
        image = Image.open(io.BytesIO(content), formats=_FORMATS)
        return image.mode == "F" or image.has_transparency_data
    except Exception:
        return False


def fitted(
    image: Image.Image, height: int | None, width: int | None, channels: int, resize: int | None = None
) -> np.ndarray:
    """height × width × channels, where None leaves a size as it is.

    The image is squashed to that size. With `resize`, its shorter side is scaled to that and the centre is
    cut out.
    """
    if image.mode != _MODES[channels]:
        image = image.convert(_MODES[channels])
    if resize is None:
        image = image.resize((width or image.width, height or image.height), Image.Resampling.BILINEAR)
    else:
        shorter, width, height = min(image.size), width or resize, height or resize
        across, down = (side * resize // shorter for side in image.size)
        left, top = round((across - width) / 2), round((down - height) / 2)
        if across * down > limits.IMAGE_PIXELS:
            raise Unreadable("the image is too long and thin to resize")
        image = image.resize((across, down), Image.Resampling.BILINEAR).crop(
            (left, top, left + width, top + height)
        )
    return np.asarray(image).reshape(image.height, image.width, channels)


def of_array(row: np.ndarray) -> Image.Image | None:
    """None if the row is no image."""
    pixels = _pixels(row)
    return None if pixels is None else Image.fromarray(np.ascontiguousarray(pixels))


def _pixels(row: np.ndarray) -> np.ndarray | None:
    row = row.squeeze()
    if row.ndim == 1 and len(row) >= 784 and math.isqrt(len(row)) ** 2 == len(row):
        row = row.reshape(math.isqrt(len(row)), -1)
    if row.ndim == 3 and row.shape[2] > 4:
        row = np.moveaxis(row, 0, 2)
    if row.ndim not in (2, 3) or row.dtype.names or (row.ndim == 3 and row.shape[2] > 4):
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
    if (image := of_array(row) if isinstance(row, np.ndarray) else opened(row, most_side)) is None:
        return None
    image = image if image.mode == "L" else image.convert("RGB")
    kind = "jpeg" if most_side and max(image.size) > 64 else "png"
    if most_side:
        image.thumbnail((most_side, most_side))
    image.save(content := io.BytesIO(), kind)
    return kind, content.getvalue()
