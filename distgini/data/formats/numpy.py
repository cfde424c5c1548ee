""".npy and .npz, streamed rather than loaded."""

import io
import math
import zipfile

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray, RawArray, Stream, UnreadableArray, column_major
from distgini.data.formats import tensors
from distgini.storage.location import File


def _unpickled(stream: Stream) -> np.ndarray:
    with stream.file.location.open() as raw:
        values = np.lib.format.read_array(stream.unpack(raw), allow_pickle=True)
    return np.array(values.tolist())


def _array(stream: Stream, trust: bool, size: int) -> Array:
    prefix = stream.read(0, 12).tobytes()
    old = prefix[6] == 1
    length = int.from_bytes(prefix[8:10] if old else prefix[8:12], "little")
    limits.check(stream.file, length, limits.HEADER_BYTES, "bytes of header")
    offset = (10 if old else 12) + length
    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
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
    if (needed := offset + math.prod(shape) * dtype.itemsize) > size:
        raise InputError(
            f"{stream.file}: needs {needed:,} bytes but has {size:,}. Copy or download it again."
        )
    if not shape:
        return UnreadableArray((), f"{stream.file}: holds a single number.")
    if by_column and len(shape) > 1:
        return column_major(RawArray(stream, offset, dtype, shape[-1], shape[-2::-1]))
    return RawArray(stream, offset, dtype, shape[0], shape[1:])


def open_npy(file: File, trust: bool) -> dict[str, Array]:
    return {"": _array(Stream(file), trust, file.size)}


def _member(file: File, member: zipfile.ZipInfo) -> Stream:
    if member.compress_type != zipfile.ZIP_STORED:
        return Stream(file, "zip", member.filename)
    name_and_extra = Stream(file).read(member.header_offset + 26, 4).view("<u2")
    return Stream(file, "zip", member.filename, member.header_offset + 30 + int(name_and_extra.sum()))


def open_npz(file: File, trust: bool) -> dict[str, Array]:
    with file.location.open() as raw, zipfile.ZipFile(raw) as archive:
        everything = archive.infolist()
    if pickled := [member for member in everything if member.filename.endswith("/data.pkl")]:
        return tensors.open_torch(file, pickled[0])
    if not (members := [member for member in everything if member.filename.endswith(".npy")]):
        raise InputError(f"{file}: is a zip archive with no NumPy arrays. Unpack it and pass the folder.")
    return {
        member.filename.removesuffix(".npy"): _array(_member(file, member), trust, member.file_size)
        for member in members
    }
