"""Rows as a file holds them, brought into the shape that a model takes."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from distgini.core.errors import InputError, dimensions
from distgini.core.shapes import Shape, channels_first
from distgini.data.arrays import ENCODED
from distgini.data.dataset import Chunk, Dataset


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


def _image_form(wanted: Shape) -> tuple[int | None, int | None, int] | None:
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


def check_fits(pool: Dataset, wanted: Shape) -> None:
    for source in pool.sources:
        if source.data.dtype == ENCODED:
            if _image_form(wanted) is None:
                raise _mismatch(source.file, "images", wanted)
        elif _reading(source.data.shape[1:], wanted) is None:
            raise _mismatch(source.file, dimensions(source.data.shape[1:]), wanted)


def check_finite(chunk: Chunk, rows: np.ndarray) -> None:
    if rows.dtype.kind == "f" and not (finite := np.isfinite(rows)).all():
        row = chunk.start + int(finite.reshape(len(rows), -1).all(axis=1).argmin())
        raise InputError(f"{chunk.file}: row {row} holds NaN or infinite values. Mend or remove it.")


def batches(rows: np.ndarray, wanted: Shape, size: int, unreadable: dict[int, str]) -> Iterator[np.ndarray]:
    """The rows in order, shaped for the model. Images that do not decode are noted in `unreadable`."""

    def shaped(batch: np.ndarray) -> np.ndarray:
        if (reading := _reading(batch.shape[1:], wanted)) is None:
            raise _mismatch("The inputs", dimensions(batch.shape[1:]), wanted)
        return reading(batch)

    if rows.dtype != object:
        yield from (shaped(rows[start : start + size]) for start in range(0, len(rows), size))
        return

    from distgini.data import images

    if (form := _image_form(wanted)) is None:
        raise _mismatch("The inputs", "images", wanted)
    held: list[np.ndarray] = []
    for row, content in enumerate(rows):
        try:
            pixels = images.decode(content, *form)
        except images.Unreadable as reason:
            unreadable[row] = str(reason)
            continue
        if held and (len(held) == size or held[0].shape != pixels.shape):
            yield shaped(np.stack(held))
            held = []
        held.append(pixels)
    if held:
        yield shaped(np.stack(held))


def load_rows(
    chunk: Chunk, places: np.ndarray, wanted: Shape, resize: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of a chunk as one array, shaped for the model, and which of `places` were readable."""
    content = chunk.read()
    check_finite(chunk, content)
    unreadable: dict[int, str] = {}
    found = list(batches(content[places], wanted, max(len(places), 1), unreadable))
    if len(found) > 1:
        raise InputError(
            f"{chunk}: the images differ in size and the model takes any. Resize them to one size."
        )
    readable = np.setdiff1d(np.arange(len(places)), list(unreadable))
    return found[0] if found else np.empty((0, *(size or 1 for size in wanted)), np.uint8), readable
