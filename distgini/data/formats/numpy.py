""".npy and .npz, streamed rather than loaded."""

import io
import math
import zipfile

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray, RawArray, UnreadableArray, column_major
from distgini.data.formats import sparse, tensors
from distgini.data.streams import Stream
from distgini.storage.location import File


def _unpickled(stream: Stream) -> np.ndarray:
    with stream.file.location.open() as raw:
        values = np.lib.format.read_array(stream.unpack(raw), allow_pickle=True)
    return np.array(values.tolist())


def _array(stream: Stream, trust: bool, size: int) -> Array:
    """Describe the .npy array in a stream of `size` bytes, from its header."""
    # After six bytes of signature and two of version comes the header's length, in two bytes or in four.
    prefix = stream.read(0, 12).tobytes()
    is_version_1 = prefix[6] == 1
    header_start = 10 if is_version_1 else 12
    header_bytes = int.from_bytes(prefix[8:header_start], "little")
    limits.check(stream.file, header_bytes, limits.HEADER_BYTES, "bytes of header")
    offset = header_start + header_bytes
    read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    shape, by_column, dtype = read_header(io.BytesIO(stream.read(8, offset - 8).tobytes()))
    if dtype.hasobject:
        if trust and shape:
            values = _unpickled(stream)
            return LoadedArray(values.shape, values.dtype, _unpickled, (stream,))
        return UnreadableArray(
            shape,
            f"{stream.file}: holds an object array, which is a pickle and could run code. Save it as numbers "
            "or text, or pass --trust if you know where it came from.",
        )
    needed = offset + math.prod(shape) * dtype.itemsize
    if needed > size:
        raise InputError(
            f"{stream.file}: needs {needed:,} bytes but has {size:,}. Copy or download it again."
        )
    if not shape:
        return UnreadableArray((), f"{stream.file}: holds a single number.")
    if by_column and len(shape) > 1:
        stored_shape = shape[::-1]
        return column_major(RawArray(stream, offset, dtype, stored_shape[0], stored_shape[1:]))
    return RawArray(stream, offset, dtype, shape[0], shape[1:])


def open_npy(file: File, trust: bool) -> dict[str, Array]:
    return {"": _array(Stream(file), trust, file.size)}


def _member(file: File, member: zipfile.ZipInfo) -> Stream:
    """Return a zip member's stream. That of an uncompressed one knows where it starts, so it can seek."""
    if member.compress_type != zipfile.ZIP_STORED:
        return Stream(file, "zip", member.filename)
    # A member's own header has 30 bytes. The last four give the lengths of the two fields that follow it.
    field_lengths = Stream(file).read(member.header_offset + 26, 4).view("<u2")
    start = member.header_offset + 30 + int(field_lengths.sum())
    return Stream(file, "zip", member.filename, start)


def open_npz(file: File, trust: bool) -> dict[str, Array]:
    """Open a zip archive of arrays. What torch.save writes begins alike, and is passed on to its reader."""
    with file.location.open() as raw, zipfile.ZipFile(raw) as archive:
        members = archive.infolist()
    for member in members:
        if member.filename.endswith("/data.pkl"):
            return tensors.open_torch(file, member)
    if {member.filename.removesuffix(".npy") for member in members} > sparse.NPZ_KEYS:
        return {"": sparse.open_npz(file, sum(member.file_size for member in members))}
    arrays = {
        member.filename.removesuffix(".npy"): _array(_member(file, member), trust, member.file_size)
        for member in members
        if member.filename.endswith(".npy")
    }
    if not arrays:
        raise InputError(f"{file}: is a zip archive with no NumPy arrays. Unpack it and pass the folder.")
    return arrays
