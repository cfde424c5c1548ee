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
from distgini.data.arrays import Array, LoadedArray, RawArray, Stream
from distgini.data.formats import pickles
from distgini.storage.location import File

_BFLOAT16 = "<u2"
_TYPES = {
    ("F64", "Double"): "<f8", ("F32", "Float"): "<f4", ("F16", "Half"): "<f2",
    ("BF16", "BFloat16"): _BFLOAT16,
    ("I64", "Long"): "<i8", ("I32", "Int"): "<i4", ("I16", "Short"): "<i2", ("I8", "Char"): "i1",
    ("U8", "Byte"): "u1", ("BOOL", "Bool"): "?",
}  # fmt: skip
_DTYPES = {name: np.dtype(code) for spellings, code in _TYPES.items() for name in spellings}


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
    stream = Stream(file)
    size = int.from_bytes(stream.read(0, 8).tobytes(), "little")
    limits.check(file, size, limits.MODEL_CONFIG_BYTES, "bytes of header")
    entries = json.loads(stream.read(8, size).tobytes())
    return {
        name: _usable(
            RawArray(
                stream,
                8 + size + entry["data_offsets"][0],
                _DTYPES[entry["dtype"]],
                entry["shape"][0],
                tuple(entry["shape"][1:]),
            )
        )
        for name, entry in entries.items()
        if entry.get("shape") and name != "__metadata__"
    }


@dataclass(frozen=True)
class _Tensor:
    stream: Stream
    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def _read_strided(self) -> np.ndarray:
        limits.check(self.stream.file, math.prod(self.shape) * 8, limits.UNPACKED_BYTES, "unpacked bytes")
        span = 1 + sum((size - 1) * step for size, step in zip(self.shape, self.strides, strict=True))
        flat = RawArray(self.stream, self.offset * self.dtype.itemsize, self.dtype, span, ()).read(0, span)
        return np.ndarray(
            self.shape, self.dtype, flat, strides=[step * self.dtype.itemsize for step in self.strides]
        ).copy()

    def array(self) -> Array:
        if self.strides != tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))):
            return _usable(LoadedArray(self.shape, self.dtype, _Tensor._read_strided, (self,)))
        return _usable(
            RawArray(
                self.stream, self.offset * self.dtype.itemsize, self.dtype, self.shape[0], self.shape[1:]
            )
        )


def _tensor(
    storage: tuple[Stream, np.dtype], offset: int, shape: Any, strides: Any, *_others: Any
) -> _Tensor:
    return _Tensor(*storage, offset, tuple(shape), tuple(strides))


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
        return Stream(self._file, "zip", f"{self._folder}data/{key[2]}"), _DTYPES[key[1]]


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
    if isinstance(loaded, tuple | list) and len(loaded) == 2:
        loaded = dict(zip("xy", loaded, strict=True))
    arrays: dict[str, Array] = {}
    for name, value in (loaded if isinstance(loaded, dict) else {"": loaded}).items():
        if isinstance(value, _Tensor) and value.shape:
            arrays[str(name)] = value.array()
        elif isinstance(value, list) and value and all(isinstance(item, str | int) for item in value):
            arrays[str(name)] = LoadedArray((len(value),), np.array(value).dtype, np.array, (tuple(value),))
    if not arrays:
        raise InputError(
            f"{file}: is a PyTorch file with no tensor that can be read. Save the rows with numpy.save."
        )
    return arrays
