"""HDF5 data sets, and MATLAB 7.3 files, which are HDF5 with the axes reversed."""

import math
from dataclasses import dataclass, replace

import h5py
import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import ENCODED, Array, cached_reader
from distgini.data.formats.matlab import oriented
from distgini.storage.location import File


def _open(file: File) -> h5py.File:
    location = file.location
    return (
        h5py.File(location.open(), "r") if location.scheme else h5py.File(location.path, "r", locking=False)
    )


@dataclass(frozen=True)
class _DataSet:
    file: File
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    reverse: bool = False

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = cached_reader(self.file, lambda: _open(self.file))[self.name][start:stop]
        if self.dtype == ENCODED:
            return np.array([row.tobytes() for row in rows], object)
        return np.ascontiguousarray(
            rows.transpose(0, *range(rows.ndim - 1, 0, -1)) if self.reverse else rows, self.dtype
        )


def _data_sets(file: File) -> dict[str, _DataSet]:
    data_sets = {}

    def visit(name: str, item: object) -> None:
        # Data that live in other files would escape the check on changed inputs.
        if isinstance(item, h5py.Dataset) and item.shape and not item.external and not item.is_virtual:
            limits.check(
                file,
                math.prod(item.chunks or ()) * item.dtype.itemsize,
                limits.UNPACKED_BYTES,
                "bytes in a chunk",
            )
            if item.size and not item.id.get_storage_size():
                return  # declared, but never written
            encoded = h5py.check_vlen_dtype(item.dtype) == np.uint8
            data_sets[name] = _DataSet(
                file, name, item.shape, ENCODED if encoded else item.dtype.newbyteorder("=")
            )

    with _open(file) as content:
        if "model_config" in content.attrs or "layer_names" in content.attrs:
            raise InputError(f"{file}: is a Keras model, not data. Pass it as --model.")
        content.visititems(visit)
    return data_sets


def open_hdf5(file: File, _trust: bool) -> dict[str, Array]:
    return dict(_data_sets(file))


def open_matlab(file: File, _trust: bool) -> dict[str, Array]:
    stored = {name: array for name, array in _data_sets(file).items() if not name.startswith("#")}

    def by_image(name: str) -> Array:
        rows, *shape = stored[name].shape
        return replace(stored[name], shape=(rows, *shape[::-1]), reverse=True)

    return oriented(dict(stored), by_image)
