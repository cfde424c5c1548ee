"""HDF5 data sets, and MATLAB 7.3 files, which are HDF5 with the axes reversed."""

import math
from dataclasses import dataclass, replace

import h5py
import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import ENCODED, Array
from distgini.data.formats.matlab import oriented
from distgini.data.streams import cached_reader
from distgini.storage.location import File


def _open(file: File) -> h5py.File:
    if file.location.scheme:
        return h5py.File(file.location.open(), "r")
    return h5py.File(file.location.path, "r", locking=False)


@dataclass(frozen=True)
class _DataSet:
    file: File
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    reverse: bool = False  # the axes of a row are stored in reverse order

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = cached_reader(self.file, lambda: _open(self.file))[self.name][start:stop]
        if self.dtype == ENCODED:
            return np.array([row.tobytes() for row in rows], object)
        if self.reverse:
            rows = rows.transpose(0, *reversed(range(1, rows.ndim)))
        return np.ascontiguousarray(rows, self.dtype)


def _data_sets(file: File) -> dict[str, _DataSet]:
    """Return every data set that can be read, by its path in the file."""
    data_sets = {}

    def visit(name: str, item: object) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        if item.external or item.is_virtual:
            return  # Data that live in other files would escape the check on changed inputs.
        chunk_bytes = math.prod(item.chunks or ()) * item.dtype.itemsize
        limits.check(file, chunk_bytes, limits.UNPACKED_BYTES, "bytes in a chunk")
        if item.size and not item.id.get_storage_size():
            return  # It was declared, but never written.
        holds_files = h5py.check_vlen_dtype(item.dtype) == np.uint8
        dtype = ENCODED if holds_files else item.dtype.newbyteorder("=")
        data_sets[name] = _DataSet(file, name, item.shape, dtype)

    with _open(file) as content:
        if "model_config" in content.attrs or "layer_names" in content.attrs:
            raise InputError(f"{file}: is a Keras model, not data. Pass it as --model.")
        content.visititems(visit)
    return data_sets


def open_hdf5(file: File, _trust: bool) -> dict[str, Array]:
    return dict(_data_sets(file))


def open_matlab(file: File, _trust: bool) -> dict[str, Array]:
    """Open each variable with its rows first. `oriented` calls `by_image` for those that hold images."""
    # MATLAB keeps its own records under names such as #refs#.
    stored = {name: array for name, array in _data_sets(file).items() if not name.startswith("#")}

    def by_image(name: str) -> Array:
        rows, *shape = stored[name].shape
        return replace(stored[name], shape=(rows, *shape[::-1]), reverse=True)

    return oriented(dict(stored), by_image)
