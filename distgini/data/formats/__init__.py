"""Opens a file of any supported format as named arrays. The content decides the format, not the name."""

import zipfile
import zlib
from contextlib import suppress
from importlib import import_module

from distgini.core.errors import InputError, parsing
from distgini.data.arrays import Array
from distgini.data.formats import archive
from distgini.data.formats.suffixes import RECORD_SUFFIXES, TABLE_SUFFIXES
from distgini.data.formats.table_layout import NO_HINTS, HeaderHints
from distgini.storage.location import File

# leading bytes → the module and function that read the format, and its name for messages
_SIGNATURES = {
    b"\x93NUMPY": ("numpy.open_npy", "a NumPy array"),
    b"PK": ("numpy.open_npz", "a NumPy archive"),
    b"MATLAB 7.3": ("hdf5.open_matlab", "a MATLAB 7.3 file"),
    b"MATLAB": ("matlab.open_mat", "a MATLAB file"),
    b"\x89HDF": ("hdf5.open_hdf5", "HDF5"),
    b"PAR1": ("arrow.open_parquet", "Parquet"),
    b"ARROW1": ("arrow.open_ipc", "Arrow"),
    b"\xff\xff\xff\xff": ("arrow.open_ipc", "an Arrow stream"),
    b"\x80": ("pickles.open_pickle", "a pickle"),
    b"\x1f\x8b": ("idx.open_idx", "gzipped IDX"),
    b"\0\0": ("idx.open_idx", "IDX"),
}


def _reader(file: File) -> tuple[str, str]:
    """Return the function that reads this file's format, and the format's name for messages."""
    if file.location.suffix in TABLE_SUFFIXES:
        return "table.open_table", "a table"
    if file.location.suffix in RECORD_SUFFIXES:
        return "records.open_records", "JSON"
    if file.location.suffix == ".safetensors":
        return "tensors.open_safetensors", "safetensors"
    if file.location.suffix == ".bin":
        return "cifar.open_binary", "a CIFAR-10 binary batch"
    with parsing(file, "a file"):
        start = file.location.read(16)
    with suppress(zipfile.BadZipFile, OSError, EOFError, zlib.error):  # the format's own reader reports these
        if file.location.suffix not in (".npy", ".npz") and archive.recognises(file):
            return "archive.open_archive", "an archive"
    for signature, reader in _SIGNATURES.items():
        if start.startswith(signature):
            return reader
    raise InputError(
        f"{file}: is in no format that distgini reads, or is damaged. It takes .npy, .npz, .mat, HDF5, IDX, "
        "CIFAR-10 batches, Parquet, Arrow, CSV, .xlsx, JSON Lines, .pt, safetensors, images, zip and tar."
    )


def open_arrays(file: File, trust: bool, hints: HeaderHints = NO_HINTS) -> dict[str, Array]:
    """Open a file as arrays by name. A format that holds one unnamed array gives it the name ""."""
    if file.size == 0:
        raise InputError(f"{file}: is empty.")
    path, kind = _reader(file)
    module, function = path.split(".")
    with parsing(file, kind):
        open_format = getattr(import_module(f"{__name__}.{module}"), function)
        # A table cannot run code, so its reader takes the hints in place of `trust`.
        arrays: dict[str, Array] = open_format(file, hints if module == "table" else trust)
    return {name: array for name, array in arrays.items() if array.shape}  # a single number has no rows
