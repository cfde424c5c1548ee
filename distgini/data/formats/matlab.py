"""MATLAB level 5 files, the format of SVHN.

SciPy can only load a variable whole, which for SVHN's `extra` split is 1.6 GB in every worker. Images lie
one after another in such a file, so finding where a variable's numbers start is enough to stream them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray, RawArray, column_major, read_all
from distgini.data.streams import Stream
from distgini.storage.location import File

_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX = 0x800
_MAX_VARIABLES = 10_000


class _Element(NamedTuple):
    """A file is a sequence of elements, and so is a matrix. Each begins with a tag of its type and size."""

    kind: int
    size: int  # of its data
    start: int  # of its data
    next_offset: int  # of the element that follows


def _element_at(stream: Stream, offset: int, byte_order: str) -> _Element:
    kind, size = stream.read(offset, 8).view(f"{byte_order}u4").tolist()
    small_size = kind >> 16
    if small_size:  # up to four bytes of data share the tag's eight
        return _Element(kind & 0xFFFF, small_size, offset + 4, offset + 8)
    padding = -size % 8
    return _Element(kind, size, offset + 8, offset + 8 + size + padding)


def _header_field(stream: Stream, offset: int, byte_order: str) -> tuple[np.ndarray, int]:
    """Return the bytes of an element of a matrix's header, and the offset of the next element."""
    element = _element_at(stream, offset, byte_order)
    limits.check(stream.file, element.size, limits.HEADER_BYTES, "bytes of header")
    return stream.read(element.start, element.size), element.next_offset


def _variable(stream: Stream, offset: int, byte_order: str) -> tuple[str, RawArray] | None:
    """Return a variable's name and its array as stored, with the axes reversed, or None if it is no numbers.

    A matrix holds four elements: its flags, its shape, its name and its numbers.
    """
    matrix = _element_at(stream, offset, byte_order)
    if matrix.kind != _MATRIX or not matrix.size:
        return None
    flag_bytes, offset = _header_field(stream, matrix.start, byte_order)
    flags = int(flag_bytes.view(f"{byte_order}u4")[0])
    if (flags & 0xFF) not in _NUMERIC_CLASSES or flags & _COMPLEX:
        return None
    shape_bytes, offset = _header_field(stream, offset, byte_order)
    name_bytes, offset = _header_field(stream, offset, byte_order)
    *shape, rows = shape_bytes.view(f"{byte_order}i4").tolist()
    numbers = _element_at(stream, offset, byte_order)
    dtype = np.dtype(byte_order + _TYPES[numbers.kind])
    if numbers.size != rows * math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"{stream.file}: a variable's size does not match its shape. Copy or download it again."
        )
    name = name_bytes.tobytes().decode("latin-1")
    return name, RawArray(stream, numbers.start, dtype, rows, tuple(shape[::-1]))


def _svhn_digits(labels: Array) -> np.ndarray:
    values = read_all(labels, "y")
    return np.where(values == 10, 0, values)


def _holds_images(stored_shape: tuple[int, ...], vector_lengths: set[int]) -> bool:
    """Return whether a variable, whose stored shape is MATLAB's in reverse, has a row for each last index."""
    # A vector, such as the labels, tells how many rows there are. That decides if only one end has as many.
    first_fits = stored_shape[0] in vector_lengths
    last_fits = stored_shape[-1] in vector_lengths
    if len(stored_shape) > 2 and first_fits != last_fits:
        return first_fits
    if len(stored_shape) == 4:
        return stored_shape[1] in (1, 3, 4)  # channels
    return len(stored_shape) == 3 and stored_shape[1] == stored_shape[2]  # square and grey


def oriented(stored: dict[str, Array], by_image: Callable[[str], Array]) -> dict[str, Array]:
    """Put the row axis of each variable first.

    MATLAB stores images as height × width × channels × N, and tables as N × columns. `by_image` returns
    the variable of a name with an image in each row.
    """
    vectors = [array for array in stored.values() if len(array.shape) == 2 and 1 in array.shape]
    vector_lengths = {max(array.shape) for array in vectors}
    arrays = {}
    for name, array in stored.items():
        if len(array.shape) == 2 and array.shape[1] == 1:
            arrays[name] = array
        elif _holds_images(array.shape, vector_lengths):
            arrays[name] = by_image(name)
        else:
            arrays[name] = column_major(array)
    is_svhn = "X" in arrays and "y" in arrays and stored["X"].shape[1:] == (3, 32, 32)
    if is_svhn:  # it labels the digit 0 as 10
        arrays["y"] = LoadedArray(arrays["y"].shape, arrays["y"].dtype, _svhn_digits, (arrays["y"],))
    return arrays


def open_mat(file: File, _trust: bool) -> dict[str, Array]:
    """Go through a file's elements, and describe each variable of numbers without reading it."""
    # The header has 128 bytes, and its last two tell the byte order.
    stream = Stream(file)
    byte_order = {b"IM": "<", b"MI": ">"}[stream.read(126, 2).tobytes()]
    offset = 128
    stored: dict[str, RawArray] = {}
    n_variables = 0
    while offset + 8 <= file.size:
        n_variables += 1
        limits.check(file, n_variables, _MAX_VARIABLES, "variables")
        element = _element_at(stream, offset, byte_order)
        end = element.start + element.size
        if end > file.size:
            raise InputError(f"{file}: ends {end - file.size:,} bytes early. Copy or download it again.")
        if element.kind == _COMPRESSED:
            variable = _variable(Stream(file, "zlib", start=element.start), 0, byte_order)
            offset = end  # a compressed element is not padded
        else:
            variable = _variable(stream, offset, byte_order)
            offset = element.next_offset
        if variable:
            name, array = variable
            stored[name] = array

    def by_image(name: str) -> Array:
        n_axes = len(stored[name].stored_shape)
        return replace(stored[name], axes=tuple(reversed(range(n_axes))))

    return oriented(dict(stored), by_image)
