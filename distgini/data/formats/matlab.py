"""MATLAB level 5 files, the format of SVHN.

SciPy can only load a variable whole, which for SVHN's `extra` split is 1.6 GB in every worker. Images lie
one after another in such a file, so finding where a variable's numbers start is enough to stream them.
"""

import math
from collections.abc import Callable

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray, RawArray, Stream, column_major, read_all
from distgini.storage.location import File

_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX = 0x800
_MAX_VARIABLES = 10_000


def _tag(stream: Stream, offset: int, order: str) -> tuple[int, int, int, int]:
    """Return an element's type, the size and offset of its data, and the offset of the next element."""
    kind, size = stream.read(offset, 8).view(f"{order}u4").tolist()
    if kind >> 16:  # up to four bytes of data share the tag's eight
        return kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
    return kind, size, offset + 8, offset + 8 + size + -size % 8


def _variable(stream: Stream, offset: int, order: str) -> tuple[str, RawArray] | None:
    """Return a numeric variable's name and its array as stored, which is with the axes reversed."""
    kind, size, offset, _ = _tag(stream, offset, order)
    if kind != _MATRIX or not size:
        return None
    fields: list[np.ndarray] = []
    while len(fields) < 3:
        _, size, start, offset = _tag(stream, offset, order)
        limits.check(stream.file, size, limits.HEADER_BYTES, "bytes of header")
        fields.append(stream.read(start, size))
        flags = int(fields[0].view(f"{order}u4")[0])
        if flags & 0xFF not in _NUMERIC_CLASSES or flags & _COMPLEX:
            return None
    *shape, rows = fields[1].view(f"{order}i4").tolist()
    kind, size, start, _ = _tag(stream, offset, order)
    dtype = np.dtype(order + _TYPES[kind])
    if size != rows * math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"{stream.file}: a variable's size does not match its shape. Copy or download it again."
        )
    return fields[2].tobytes().decode("latin-1"), RawArray(stream, start, dtype, rows, tuple(shape[::-1]))


def _svhn_digits(labels: Array) -> np.ndarray:
    values = read_all(labels, "y")
    return np.where(values == 10, 0, values)


def oriented(stored: dict[str, Array], by_image: Callable[[str], Array]) -> dict[str, Array]:
    """Put the row axis of each variable first. MATLAB stores images as height × width × channels × N."""
    counts = {max(array.shape) for array in stored.values() if len(array.shape) == 2 and 1 in array.shape}

    def holds_images(shape: tuple[int, ...]) -> bool:
        if len(shape) > 2 and (shape[0] in counts) != (shape[-1] in counts):
            return shape[0] in counts
        return (len(shape) == 4 and shape[1] in (1, 3, 4)) or (len(shape) == 3 and shape[1] == shape[2])

    arrays = {}
    for name, array in stored.items():
        if len(array.shape) == 2 and array.shape[1] == 1:
            arrays[name] = array
        else:
            arrays[name] = by_image(name) if holds_images(array.shape) else column_major(array)
    if "X" in arrays and "y" in arrays and stored["X"].shape[1:] == (3, 32, 32):
        # SVHN, which labels the digit 0 as 10.
        arrays["y"] = LoadedArray(arrays["y"].shape, arrays["y"].dtype, _svhn_digits, (arrays["y"],))
    return arrays


def open_mat(file: File, _trust: bool) -> dict[str, Array]:
    plain = Stream(file)
    order = {b"IM": "<", b"MI": ">"}[plain.read(126, 2).tobytes()]
    stored: dict[str, RawArray] = {}
    offset, count = 128, 0
    while offset + 8 <= file.size:
        limits.check(file, count := count + 1, _MAX_VARIABLES, "variables")
        kind, size, start, following = _tag(plain, offset, order)
        if start + size > file.size:
            raise InputError(
                f"{file}: ends {start + size - file.size:,} bytes early. Copy or download it again."
            )
        packed = kind == _COMPRESSED
        if (
            variable := _variable(Stream(file, "zlib", start=start), 0, order)
            if packed
            else _variable(plain, offset, order)
        ):
            stored[variable[0]] = variable[1]
        offset = start + size if packed else following

    def by_image(name: str) -> Array:
        raw = stored[name]
        axes = tuple(reversed(range(len(raw.stored_shape))))
        return RawArray(raw.stream, raw.offset, raw.stored_dtype, raw.rows, raw.stored_shape, axes)

    return oriented(dict(stored), by_image)
