"""Bringing rows from the shape in which a file holds them into the shape that a model takes."""

import math
from collections.abc import Callable

import numpy as np

from distgini.core.errors import InputError, format_shape
from distgini.core.shapes import Shape, channels_first, is_image
from distgini.data.arrays import ENCODED
from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset


def _fits(shape: tuple[int, ...], model_shape: Shape) -> bool:
    return len(shape) == len(model_shape) and all(
        want in (None, size) for size, want in zip(shape, model_shape, strict=True)
    )


def _find_reshaper(shape: tuple[int, ...], model_shape: Shape) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the function that turns rows of `shape` into `model_shape`, if exactly one way exists."""
    if _fits(shape, model_shape):
        return lambda rows: rows
    squeezed = tuple(size for size in shape if size != 1)
    for candidate in (squeezed, (*squeezed, 1), (1, *squeezed)):
        if _fits(candidate, model_shape):
            return lambda rows: rows.reshape(len(rows), *candidate)
    if len(shape) == 3:
        # The channels, of which there are at most four, may be first where the model has them last.
        first, middle, last = shape
        moves = []  # from which axis of a batch to which
        if first <= 4 and _fits((middle, last, first), model_shape):
            moves.append((1, 3))
        if last <= 4 and _fits((last, first, middle), model_shape):
            moves.append((3, 1))
        if len(moves) == 1:
            return lambda rows: np.moveaxis(rows, *moves[0])
    # A grey image may be flat on one side. A colour image may not, since its channels could be either way.
    known = [size for size in model_shape if size is not None]
    ranks = sorted((len(squeezed), sum(size != 1 for size in known)))
    if len(known) == len(model_shape) and math.prod(known) == math.prod(shape) and ranks == [1, 2]:
        return lambda rows: rows.reshape(len(rows), *known)
    return None


def image_form(model_shape: Shape) -> tuple[int | None, int | None, int] | None:
    """Return the height, width and channels to decode images to, or None if the model takes no images."""
    if len(model_shape) == 1 and model_shape[0] and math.isqrt(model_shape[0]) ** 2 == model_shape[0]:
        return math.isqrt(model_shape[0]), math.isqrt(model_shape[0]), 1
    if len(model_shape) == 2:
        return model_shape[0], model_shape[1], 1
    if len(model_shape) != 3:
        return None
    height, width, channels = (
        (*model_shape[1:], model_shape[0]) if channels_first(model_shape) else model_shape
    )
    return (height, width, channels or 3) if (channels or 3) <= 4 else None


def _mismatch_error(name: object, row_shape: str, model_shape: Shape) -> InputError:
    return InputError(
        f"{name}: rows are {row_shape} but the model takes {format_shape(model_shape)}. "
        "Reshape them, or pass the model that was trained on such rows."
    )


def check_fits(pool: Dataset, model_shape: Shape, resizes: bool = False) -> None:
    """Refuse a pool whose rows the model cannot take. With `resizes`, image arrays may have any size."""
    for source in pool.sources if pool.content == "inputs" else ():  # a source is a file, or a run of images
        if source.data.dtype == ENCODED or (resizes and is_image(source.data.shape[1:])):
            if image_form(model_shape) is None:
                raise _mismatch_error(source.file, "images", model_shape)
        elif _find_reshaper(source.data.shape[1:], model_shape) is None:
            raise _mismatch_error(source.file, format_shape(source.data.shape[1:]), model_shape)


def check_finite(chunk: Chunk, rows: np.ndarray) -> None:
    """Refuse rows with NaN or infinite values. Records are exempt, since their model may fill gaps."""
    if rows.dtype.kind != "f":
        return
    is_finite = np.isfinite(rows)
    if not is_finite.all():
        row = chunk.start + int(is_finite.reshape(len(rows), -1).all(axis=1).argmin())
        raise InputError(f"{chunk.file}: row {row} holds NaN or infinite values. Fix or remove it.")


def shaped(rows: np.ndarray, model_shape: Shape) -> np.ndarray:
    if (reshaper := _find_reshaper(rows.shape[1:], model_shape)) is None:
        raise _mismatch_error("The inputs", format_shape(rows.shape[1:]), model_shape)
    return reshaper(rows)
