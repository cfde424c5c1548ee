"""CIFAR-10's binary batches: a label byte, then the red, green and blue planes."""

import numpy as np

from distgini.core.errors import InputError
from distgini.data.arrays import Array, RawArray
from distgini.data.streams import Stream
from distgini.storage.location import File

_PIXELS = 3 * 32 * 32


def open_binary(file: File, _trust: bool) -> dict[str, Array]:
    rows, rest = divmod(file.size, 1 + _PIXELS)
    if rest:
        raise InputError(
            f"{file}: has {file.size:,} bytes, but a CIFAR-10 batch is a multiple of {1 + _PIXELS:,}. "
            "Copy or download it again."
        )
    stream, byte = Stream(file), np.dtype("u1")
    return {
        "images": RawArray(stream, 0, byte, rows, (3, 32, 32), axes=(1, 2, 0), prefix_bytes=1),
        "labels": RawArray(stream, 0, byte, rows, (), suffix_bytes=_PIXELS),
    }
