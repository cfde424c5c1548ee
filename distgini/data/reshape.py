"""Rows as a file holds them, brought into the shape that a model takes."""

import math
from collections.abc import Callable

import numpy as np

from distgini.core.errors import InputError, dimensions
from distgini.core.shapes import Shape, channels_first, is_image
from distgini.data.arrays import ENCODED
from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset


def _fits(shape: tuple[int, ...], wanted: Shape) -> bool:
    return len(shape) == len(wanted) and all(
        want in (None, size) for size, want in zip(shape, wanted, strict=True)
    )


def _reading(shape: tuple[int, ...], wanted: Shape) -> Callable[[np.ndarray], np.ndarray] | None:
    """The one way to see rows of `shape` as `wanted`, if there is one."""
    if _fits(shape, wanted):
        return lambda rows: rows
    squeezed = tuple(size for size in shape if size != 1)
    for candidate in (squeezed, (*squeezed, 1), (1, *squeezed)):
        if _fits(candidate, wanted):
            return lambda rows: rows.reshape(len(rows), *candidate)
    if len(shape) == 3:
        moves = [(source, target) for source, target in ((1, 3), (3, 1)) if shape[source - 1] <= 4]
        moves = [move for move in moves if _fits(np.moveaxis(np.empty((0, *shape)), *move).shape[1:], wanted)]
        if len(moves) == 1:
            return lambda rows: np.moveaxis(rows, *moves[0])
    # With colour, flat and shaped rows could correspond with channels first or last.
    known = [size for size in wanted if size is not None]
    ranks = sorted((len(squeezed), sum(size != 1 for size in known)))
    if len(known) == len(wanted) and math.prod(known) == math.prod(shape) and ranks == [1, 2]:
        return lambda rows: rows.reshape(len(rows), *known)
    return None


def image_form(wanted: Shape) -> tuple[int | None, int | None, int] | None:
    """The height, width and channels to which encoded images are converted."""
    if len(wanted) == 1 and wanted[0] and math.isqrt(wanted[0]) ** 2 == wanted[0]:
        return math.isqrt(wanted[0]), math.isqrt(wanted[0]), 1
    if len(wanted) == 2:
        return wanted[0], wanted[1], 1
    if len(wanted) != 3:
        return None
    height, width, channels = (*wanted[1:], wanted[0]) if channels_first(wanted) else wanted
    return (height, width, channels or 3) if (channels or 3) <= 4 else None


def _mismatch(name: object, found: str, wanted: Shape) -> InputError:
    return InputError(
        f"{name}: rows are {found} but the model takes {dimensions(wanted)}. "
        "Reshape them, or pass the model that was trained on such rows."
    )


def check_fits(pool: Dataset, wanted: Shape, resizes: bool = False) -> None:
    """With `resizes`, arrays of images are treated as image files are."""
    for source in pool.sources if pool.content == "inputs" else ():
        if source.data.dtype == ENCODED or (resizes and is_image(source.data.shape[1:])):
            if image_form(wanted) is None:
                raise _mismatch(source.file, "images", wanted)
        elif _reading(source.data.shape[1:], wanted) is None:
            raise _mismatch(source.file, dimensions(source.data.shape[1:]), wanted)


def check_finite(chunk: Chunk, rows: np.ndarray) -> None:
    """A record may have gaps, which its model may be made to fill."""
    if rows.dtype.kind == "f" and not (finite := np.isfinite(rows)).all():
        row = chunk.start + int(finite.reshape(len(rows), -1).all(axis=1).argmin())
        raise InputError(f"{chunk.file}: row {row} holds NaN or infinite values. Mend or remove it.")


def shaped(rows: np.ndarray, wanted: Shape) -> np.ndarray:
    if (reading := _reading(rows.shape[1:], wanted)) is None:
        raise _mismatch("The inputs", dimensions(rows.shape[1:]), wanted)
    return reading(rows)
