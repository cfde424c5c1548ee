"""The same labelled images in every format that distgini reads, each written by that format's own library."""

import gzip
import io
import pickle
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
from PIL import Image

X = np.random.default_rng(0).integers(0, 256, (12, 32, 32, 3), np.uint8)
Y = np.arange(12) % 10
_PLANES = X.transpose(0, 3, 1, 2).reshape(12, -1)
_SVHN = {"X": X.transpose(1, 2, 3, 0), "y": np.where(Y == 0, 10, Y).astype(np.uint8)[:, None]}


def png(pixels):
    Image.fromarray(pixels).save(content := io.BytesIO(), "png")
    return content.getvalue()


def _hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip")


def _matlab_73(path):
    _hdf5(path, {name: array.T for name, array in _SVHN.items()}, userblock_size=512)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def _idx(path):
    pack = gzip.compress if path.endswith(".gz") else bytes
    for name, array in ((path, X), (path.replace("images-idx4", "labels-idx1"), Y.astype(np.uint8))):
        header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
        Path(name).write_bytes(pack(header + array.tobytes()))


def _ipc(path, writer):
    table = pa.table({"image": pa.FixedShapeTensorArray.from_numpy_ndarray(X), "label": Y})
    with writer(path, table.schema) as file:
        file.write_table(table, max_chunksize=5)


def _parquet(path, images):
    pq.write_table(pa.table({"image": images, "label": Y}), path, row_group_size=5)


WRITERS = {
    "xy.npz": lambda path: np.savez(path, x=X, y=Y),
    "keras.npz": lambda path: np.savez_compressed(path, x_test=X, y_test=Y[:, None]),
    "named.npz": lambda path: np.savez(path, images=X, labels=np.eye(10)[Y]),
    "unnamed.npz": lambda path: np.savez(path, X, Y),
    "fortran.npz": lambda path: np.savez(path, x=np.asfortranarray(X), y=Y.astype(float)),
    "channels-first.npz": lambda path: np.savez(path, x=X.transpose(0, 3, 1, 2), y=Y),
    "svhn.mat": lambda path: scipy.io.savemat(path, _SVHN),
    "packed.mat": lambda path: scipy.io.savemat(path, _SVHN, do_compression=True),
    "v73.mat": _matlab_73,
    "data.h5": lambda path: _hdf5(path, {"test/images": X, "test/labels": Y}),
    "t-images-idx4-ubyte": _idx,
    "t-images-idx4-ubyte.gz": _idx,
    "test_batch.bin": lambda path: Path(path).write_bytes(np.c_[Y, _PLANES].astype(np.uint8).tobytes()),
    "test_batch": lambda path: Path(path).write_bytes(
        pickle.dumps({b"data": _PLANES, b"labels": Y.tolist()}, 2)
    ),
    "tensors.parquet": lambda path: _parquet(path, pa.FixedShapeTensorArray.from_numpy_ndarray(X)),
    "lists.parquet": lambda path: _parquet(
        path, pa.array(X.tolist(), pa.list_(pa.list_(pa.list_(pa.uint8()))))
    ),
    "hugging-face.parquet": lambda path: _parquet(path, [{"bytes": png(row), "path": None} for row in X]),
    "file.arrow": lambda path: _ipc(path, pa.ipc.new_file),
    "stream.arrow": lambda path: _ipc(path, pa.ipc.new_stream),
}
