"""Finding and downloading the paper's data sets."""

import hashlib
import tarfile
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
from formats import WRITERS, X

from distgini import InputError, RunError
from distgini.data.dataset import Dataset
from distgini.study import datasets


def cifar_archive(folder):
    Path("cifar-10-batches-py").mkdir()
    for name in (*datasets.OFFICIAL["cifar10"].train, "test_batch"):
        WRITERS["test_batch"](f"cifar-10-batches-py/{name}")
    Path(folder).mkdir()
    with tarfile.open(path := Path(folder, "cifar-10-python.tar.gz"), "w:gz") as archive:
        archive.add("cifar-10-batches-py")
    return path


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    ) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_data_set_is_downloaded_once_and_only_with_its_checksum(mirror, monkeypatch):
    with pytest.raises(RunError, match=r"404.*--data"):
        datasets.locate("cifar10", None, mirror)
    archive = cifar_archive("site")
    with pytest.raises(RunError, match="not the official"):
        datasets.locate("cifar10", None, mirror)
    assert not any(path.is_file() for path in Path("cache").rglob("*"))
    checksums = {archive.name: hashlib.md5(archive.read_bytes()).hexdigest()}
    monkeypatch.setitem(
        datasets.OFFICIAL, "cifar10", replace(datasets.OFFICIAL["cifar10"], checksums=checksums)
    )
    splits = datasets.locate("cifar10", None, mirror)
    assert len(Dataset(splits.train)) == 60
    assert np.array_equal(Dataset(splits.test).sources[0].data.read(0, 12), X)
    archive.unlink()
    assert datasets.locate("cifar10", None, mirror) == splits


def svhn_folder(*splits):
    Path("svhn").mkdir(exist_ok=True)
    for split in splits:
        WRITERS["svhn.mat"](f"svhn/{split}_32x32.mat")
    return "svhn"


def test_a_folder_of_official_files(mirror):
    with pytest.raises(InputError, match=r"lacks extra_32x32\.mat"):
        datasets.locate("svhn-extra", svhn_folder("train", "test"), mirror)
    assert len(Dataset(datasets.locate("svhn-extra", svhn_folder("extra"), mirror).train)) == 24
    cifar_archive("packed")
    for folder in ("packed", "."):
        assert len(Dataset(datasets.locate("cifar10", folder, mirror).train)) == 60
