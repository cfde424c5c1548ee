"""Tensors that PyTorch or safetensors saved, read without PyTorch and without running anything."""

import io
import json
import math
import pickle
import zipfile
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray, RawArray
from distgini.data.formats import pickles
from distgini.data.streams import Stream
from distgini.storage.location import File

_BFLOAT16 = "<u2"  # NumPy lacks the type, so its bits are read as integers
# Each type as safetensors calls it, as PyTorch's storages do, and as NumPy does.
_TYPES = (
    ("F64", "Double", "<f8"),
    ("F32", "Float", "<f4"),
    ("F16", "Half", "<f2"),
    ("BF16", "BFloat16", _BFLOAT16),
    ("I64", "Long", "<i8"),
    ("I32", "Int", "<i4"),
    ("I16", "Short", "<i2"),
    ("I8", "Char", "i1"),
    ("U8", "Byte", "u1"),
    ("BOOL", "Bool", "?"),
)
_DTYPES = {name: np.dtype(code) for *names, code in _TYPES for name in names}


@dataclass(frozen=True)
class _BFloat16Array:
    """A bfloat16 array that reads as float32, of which bfloat16 is the upper half."""

    stored: Array
    dtype: np.dtype = np.dtype(np.float32)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        return (self.stored.read(start, stop).astype(np.uint32) << 16).view(np.float32)


def _usable(array: Array) -> Array:
    return _BFloat16Array(array) if array.dtype == _BFLOAT16 else array


def open_safetensors(file: File, _trust: bool) -> dict[str, Array]:
    # The file has eight bytes that give the header's size, then the header in JSON, and then the numbers.
    stream = Stream(file)
    header_bytes = int.from_bytes(stream.read(0, 8).tobytes(), "little")
    limits.check(file, header_bytes, limits.MODEL_CONFIG_BYTES, "bytes of header")
    header = json.loads(stream.read(8, header_bytes).tobytes())
    arrays = {}
    for name, entry in header.items():
        if entry.get("shape") and name != "__metadata__":
            offset = 8 + header_bytes + entry["data_offsets"][0]
            n_rows, *row_shape = entry["shape"]
            stored = RawArray(stream, offset, _DTYPES[entry["dtype"]], n_rows, tuple(row_shape))
            arrays[name] = _usable(stored)
    return arrays


@dataclass(frozen=True)
class _Tensor:
    """Where a PyTorch tensor lies in its storage. The offset and the strides count values, not bytes."""

    stream: Stream
    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def _byte_offset(self) -> int:
        return self.offset * self.dtype.itemsize

    def _read_strided(self) -> np.ndarray:
        """Read a tensor whose rows do not lie one after another, such as a transposed one."""
        limits.check(self.stream.file, math.prod(self.shape) * 8, limits.UNPACKED_BYTES, "unpacked bytes")
        span = 1 + sum((size - 1) * step for size, step in zip(self.shape, self.strides, strict=True))
        flat = RawArray(self.stream, self._byte_offset, self.dtype, span, ()).read(0, span)
        byte_strides = [step * self.dtype.itemsize for step in self.strides]
        return np.ndarray(self.shape, self.dtype, flat, strides=byte_strides).copy()

    def array(self) -> Array:
        contiguous_strides = tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape)))
        if self.strides == contiguous_strides:
            return _usable(
                RawArray(self.stream, self._byte_offset, self.dtype, self.shape[0], self.shape[1:])
            )
        return _usable(LoadedArray(self.shape, self.dtype, _Tensor._read_strided, (self,)))


def _tensor(
    storage: tuple[Stream, np.dtype], offset: int, shape: Any, strides: Any, *_others: Any
) -> _Tensor:
    """Stand in for the function with which PyTorch rebuilds a tensor."""
    stream, dtype = storage
    return _Tensor(stream, dtype, offset, tuple(shape), tuple(strides))


class _TensorUnpickler(pickle.Unpickler):
    def __init__(self, file: File, folder: str, content: bytes) -> None:
        super().__init__(io.BytesIO(content))
        self._file, self._folder = file, folder

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name.removesuffix("Storage") in _DTYPES:
            return name.removesuffix("Storage")
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return _tensor
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        raise InputError(
            f"{self._file}: is a PyTorch file that holds {module}.{name}, but only plain tensors are read. "
            "Save a tensor or a dict of tensors, or use numpy.save."
        )

    def persistent_load(self, key: Any) -> tuple[Stream, np.dtype]:
        """Return the stream and the type of a storage, which is a member of its own in the archive."""
        type_name, member = key[1], key[2]
        return Stream(self._file, "zip", f"{self._folder}data/{member}"), _DTYPES[type_name]


def open_torch(file: File, member: zipfile.ZipInfo) -> dict[str, Array]:
    """Open the tensors of a torch.save archive, whose data.pkl is `member`."""
    limits.check(file, member.file_size, limits.UNPACKED_BYTES // 4, "bytes of pickle")
    content = Stream(file, "zip", member.filename).read(0, member.file_size).tobytes()
    try:
        pickles.check_sizes(content)
        loaded = _TensorUnpickler(file, member.filename.removesuffix("data.pkl"), content).load()
    except InputError:
        raise
    except Exception:
        loaded = None
    if isinstance(loaded, list) and len(loaded) == 2:  # a pair of inputs and labels
        loaded = tuple(loaded)
    arrays: dict[str, Array] = {}
    for name, value in pickles.by_name(loaded).items():
        if isinstance(value, _Tensor) and value.shape:
            arrays[str(name)] = value.array()
        elif isinstance(value, list) and value and all(isinstance(item, str | int) for item in value):
            arrays[str(name)] = LoadedArray((len(value),), np.array(value).dtype, np.array, (tuple(value),))
    if not arrays:
        raise InputError(
            f"{file}: is a PyTorch file with no tensor that can be read. Save the rows with numpy.save."
        )
    return arrays
