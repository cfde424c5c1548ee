"""Pickles of plain arrays, such as CIFAR-10's Python batches, read without running anything they name."""

import io
import pickle
import pickletools
from typing import Any

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray
from distgini.data.streams import cached_reader
from distgini.storage.location import File


class _ArrayArguments:
    """Stands in for NumPy's constructors, and only notes what they were given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, None

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def array(self) -> np.ndarray:
        """Build the array that the pickle describes, from its bytes alone."""
        if self.state is None:  # pickle protocol 5 passes everything to the constructor
            content, dtype, shape, order = self.arguments[:4]
        else:
            _, shape, dtype, by_column, content = self.state
            order = "F" if by_column else "C"
        # `dtype` is a stand-in too. Its state has the byte order and, for text, the bytes of an item.
        byte_order = _text(dtype.state[1])
        code = _text(dtype.arguments[0])
        if code.startswith("U"):
            n_characters = int(dtype.state[5]) // 4
            code = f"U{n_characters}"
        return np.frombuffer(content, np.dtype(byte_order + code)).reshape(shape, order=order)


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _latin(text: str, _encoding: str) -> bytes:
    return text.encode("latin-1")


class _RestrictedUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] == "numpy" and name in ("_reconstruct", "_frombuffer", "ndarray", "dtype"):
            return _ArrayArguments
        if (module, name) == ("_codecs", "encode"):
            return _latin
        raise PermissionError(f"{module}.{name}")


def check_sizes(content: bytes) -> None:
    """Refuse a pickle that claims sizes beyond its own, since the unpickler would allocate them."""
    for operation, argument, _ in pickletools.genops(content):
        if operation.name.endswith(("PUT", "FRAME")) and int(argument or 0) > len(content):
            raise ValueError("a size is out of range")


def _load(file: File, trust: bool) -> Any:
    limits.check(file, file.size, limits.UNPACKED_BYTES, "bytes of pickle")
    content = file.location.read()
    if trust:
        return pickle.loads(content, encoding="bytes")
    check_sizes(content)
    try:
        return _RestrictedUnpickler(io.BytesIO(content), encoding="bytes").load()
    except PermissionError as name:
        raise InputError(
            f"{file}: is a pickle that would run {name}. "
            "Save the data as .npz, or pass --trust if you know where it came from."
        ) from None


def by_name(loaded: Any) -> dict[Any, Any]:
    """Name what a pickle holds: by a dictionary's keys, as x and y for a pair, or else as "" alone."""
    if isinstance(loaded, tuple) and len(loaded) == 2:
        return {"x": loaded[0], "y": loaded[1]}
    return loaded if isinstance(loaded, dict) else {"": loaded}


def _arrays(file: File, trust: bool) -> dict[str, np.ndarray]:
    """Return a pickle's arrays and lists as arrays by name. CIFAR-10's flat rows become images."""
    arrays = {}
    for key, value in by_name(_load(file, trust)).items():
        if isinstance(value, _ArrayArguments):
            arrays[_text(key)] = value.array()
        elif isinstance(value, np.ndarray):
            arrays[_text(key)] = np.asarray(value)
        elif isinstance(value, list):
            # Untrusted lists must be flat: nested ones can repeat each other into an enormous array.
            is_flat = all(isinstance(item, int | float) for item in value)
            if trust or is_flat:
                arrays[_text(key)] = np.asarray(value)
    is_cifar = "data" in arrays and arrays["data"].shape[1:] == (3 * 32 * 32,)
    if is_cifar:
        arrays["data"] = arrays["data"].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    return arrays


def _load_array(file: File, trust: bool, name: str) -> np.ndarray:
    return cached_reader((file, trust), lambda: _arrays(file, trust))[name]


def open_pickle(file: File, trust: bool) -> dict[str, Array]:
    arrays = cached_reader((file, trust), lambda: _arrays(file, trust))
    if not arrays:
        raise InputError(
            f"{file}: is a pickle with no plain array in it. Save the data as .npz, or pass --trust."
        )
    return {
        name: LoadedArray(array.shape, array.dtype, _load_array, (file, trust, name))
        for name, array in arrays.items()
    }
