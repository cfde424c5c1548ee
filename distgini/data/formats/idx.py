"""IDX, the format of MNIST, with or without gzip."""

import re

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.arrays import Array, RawArray
from distgini.data.streams import Stream
from distgini.storage.location import File

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def _array(file: File) -> Array:
    stream = Stream(file, "gzip" if file.location.read(2) == b"\x1f\x8b" else "")
    # The header is two zero bytes, the type, the number of axes, and then four bytes for each axis.
    *zeros, kind, rank = stream.read(0, 4).tolist()
    if any(zeros) or kind not in _TYPES or not 1 <= rank <= 8:
        raise InputError(f"{file}: is not an IDX file. If it is an archive, unpack it first.")
    rows, *shape = stream.read(4, 4 * rank).view(">u4").tolist()
    return RawArray(stream, 4 + 4 * rank, np.dtype(_TYPES[kind]), rows, tuple(shape))


def open_idx(file: File, _trust: bool) -> dict[str, Array]:
    """Open an IDX file. Images take their labels from the file that the official naming puts beside them."""
    images = _array(file)
    name = file.location.name
    sibling = re.sub(r"images([-.]idx)\d", r"labels\g<1>1", name)
    labels = (file.location.parent / sibling).file() if sibling != name else None
    if labels is None:
        return {"": images}
    console.say(f"The labels of {name} are taken from {sibling}.")
    return {"images": images, "labels": _array(labels)}
