"""The files that users bring as pools."""

import os
import pickle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from formats import WRITERS, X, Y, png
from PIL import Image

from distgini import InputError
from distgini.data.dataset import Dataset
from distgini.inference import batching, reshape
from distgini.inference.batching import Batcher
from distgini.labels.truth import labels_in_dataset
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel


def read(path, shape=(32, 32, 3), trust=False):
    """As workers do: by chunks that were pickled, in no set order."""
    pool = Dataset([path], trust)
    reshape.check_fits(pool, shape)
    chunks = [pickle.loads(pickle.dumps(chunk)) for _, chunk in pool.chunks(4)]
    rows = [batching.load_rows(chunk, np.arange(len(chunk)), shape)[0] for chunk in reversed(chunks)]
    return pool, np.concatenate(rows[::-1])


def ids(pool):
    return pool.text("id", np.arange(len(pool))).to_pylist()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows_and_labels(name):
    WRITERS[name](name)
    pool, rows = read(name)
    assert rows.dtype == np.uint8
    assert np.array_equal(rows, X)
    assert labels_in_dataset(pool, SingleLabel(Classes(10))).tolist() == Y.tolist()
    assert ids(pool)[11] == f"{name}#11"


def test_only_svhn_takes_label_10_for_0():
    np.savez("other.npz", X=X, y=np.where(Y == 0, 10, Y))
    with pytest.raises(InputError, match="label 10, but there are 10 classes"):
        labels_in_dataset(Dataset(["other.npz"]), SingleLabel(Classes(10)))


def test_several_candidate_keys_are_listed_and_one_can_be_named():
    np.savez("mnist.npz", x_train=X[:5], y_train=Y[:5], x_test=X[5:], y_test=Y[5:])
    with pytest.raises(InputError, match=r"x_train.*x_test.*mnist\.npz::"):
        Dataset(["mnist.npz"])
    pool, rows = read("mnist.npz::x_test")
    assert np.array_equal(rows, X[5:])
    assert labels_in_dataset(pool, SingleLabel(Classes(10))).tolist() == Y[5:].tolist()


def test_an_untidy_image_folder():
    grey = np.kron(np.array([[0, 80], [160, 240]], np.uint8), np.ones((16, 16), np.uint8))
    image, turned = Image.fromarray(grey), Image.Exif()
    turned[0x0112] = 6
    for folder in ("pool/cat", "pool/dog & côté"):
        Path(folder).mkdir(parents=True)
    image.save("pool/cat/grey.png")
    image.convert("RGB").save("pool/cat/photo.JPG", quality=100)
    image.convert("RGBA").save("pool/cat/alpha.png")
    image.convert("P").save("pool/cat/palette.png")
    Image.fromarray(grey.astype(np.uint16) * 257).save("pool/dog & côté/sixteen bits.png")
    image.rotate(90).save("pool/dog & côté/turned.jpeg", exif=turned, quality=100)
    image.resize((96, 64), Image.Resampling.NEAREST).save("pool/dog & côté/large.png")
    for stray in ("Thumbs.db", ".DS_Store", "cat/._grey.png", "notes.txt"):
        Path("pool", stray).write_bytes(b"stray")
    pool, rows = read("pool")
    assert ids(pool)[-1] == "dog & côté/turned.jpeg"
    assert np.abs(rows - grey[..., None].astype(int)).mean(axis=(1, 2, 3)).max() < 2
    assert (
        labels_in_dataset(pool, SingleLabel(Classes(2, ("dog & côté", "cat")))).tolist() == [1] * 4 + [0] * 3
    )


def test_an_unreadable_image_is_noted_and_skipped():
    batcher = Batcher((32, 32, 3), 8)
    contents = np.array([png(X[0]), png(X[1])[:200], b"text", png(X[3])], object)
    assert np.array_equal(next(batcher.batches(contents))[1], X[[0, 3]])
    assert list(batcher.unreadable) == [1, 2]


@pytest.mark.parametrize(
    ("stored", "wanted"),
    [((28, 28), (28, 28, 1)), ((28, 28, 1), (28, 28)), ((1, 28, 28), (28, 28, 1)), ((784,), (28, 28, 1))],
)
def test_shapes_that_have_one_reading_are_adapted(stored, wanted):
    values = np.arange(3 * 784, dtype=">f4")
    np.save("x.npy", values.reshape(3, *stored))
    assert np.array_equal(read("x.npy", wanted)[1], values.reshape(3, *wanted))


def test_adding_files_changes_no_id():
    Path("pool").mkdir()
    np.save("pool/m.npy", X)
    before = ids(Dataset(["pool"]))
    np.save("pool/a.npy", X[:2])
    assert ids(Dataset(["pool"])) == ids(Dataset(["pool/*.npy"])) == ["a.npy#0", "a.npy#1", *before]


def _repeated_id(path):
    images = pa.FixedShapeTensorArray.from_numpy_ndarray(X[:3])
    pq.write_table(pa.table({"id": ["a", "007", "007"], "image": images}), path)


def _cut_short(path):
    np.save(path, X)
    os.truncate(path, 5000)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("x.npy", lambda path: np.save(path, X[:, :28, :28, :1]), "28×28×1 but the model takes 32×32×3"),
        ("x.npy", lambda path: np.save(path, X[:0]), "is empty"),
        ("folder", os.mkdir, "is empty"),
        ("x.npy", lambda path: None, "no such file"),
        (
            "x.npy",
            lambda path: np.save(path, np.where(Y[:, None, None, None] == 7, np.nan, X)),
            "row 7 holds NaN",
        ),
        ("x.npz", lambda path: np.savez(path, x=X, y=Y[:5]), "12 rows, but 'y' has 5"),
        ("x.parquet", _repeated_id, "repeated id '007'"),
        ("x.npy", _cut_short, "but has 5,000"),
    ],
)
def test_broken_pools_are_refused_by_name(name, write, message):
    write(name)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(name)


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("ran").absolute(),)


def test_no_code_from_a_file_runs_without_trust():
    Path("x.pkl").write_bytes(pickle.dumps({"x": X, "extra": Touch()}))
    np.save("x.npy", np.array([[Touch()]], object))
    for name in ("x.pkl", "x.npy"):
        with pytest.raises(InputError, match="--trust"):
            read(name)
    assert not Path("ran").exists()
    assert np.array_equal(read("x.pkl", trust=True)[1], X)
    assert Path("ran").exists()
