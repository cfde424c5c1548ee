"""The paper's data sets and architectures, and `train` and `reproduce` at a small size."""

import hashlib
import tarfile
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formats import WRITERS, X
from support import summary

from distgini import InputError, RunError
from distgini.data.dataset import Dataset
from distgini.study import datasets


@pytest.mark.parametrize(
    ("name", "neurons"), [("lenet1", 42), ("lenet5", 258), ("resnet20", 698), ("vgg16", 7242)]
)
def test_the_architectures_have_the_papers_neurons(name, neurons):
    from distgini.models.keras.model import KerasModel
    from distgini.study import architectures

    card, _ = KerasModel(architectures.build(name, (28, 28, 1), 10, 0)).describe()
    assert sum(card.neurons) == neurons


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


@pytest.mark.slow
def test_train_writes_a_model_that_has_learnt_and_replaces_no_file(cli, keras):
    given = ("train", "--dataset", "mnist-5k", "--architecture", "LeNet-1", "--epochs", 5, "--out", "m.keras")
    cli(*given)
    test = np.load(datasets.locate("mnist-5k", None, None).test[0])
    assert (
        np.mean(keras.saving.load_model("m.keras")(test["x"] / 255).numpy().argmax(axis=1) == test["y"]) > 0.8
    )
    assert "will not be replaced" in cli(*given, status=2)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize("architecture", ["resnet20", "vgg16"])
def test_the_deep_architectures_go_through_reproduce(cli, architecture):
    subject = ("--dataset", "svhn", "--data", svhn_folder("train", "test"), "--architecture", architecture)
    small = (
        "--attack",
        "bim",
        "--retrain-method",
        "random",
        "--prefix",
        50,
        "--retrain-epochs",
        1,
        "--workers",
        1,
    )
    cli("reproduce", *subject, *small, "--epochs", 1, "--out", "run")
    table = pd.read_csv("run/prioritization.csv")
    assert table.groupby("tests").size().to_dict() == {"original": 25, "with-adversarial": 25}
    assert summary("run/original")["neurons"] == {"resnet20": 698, "vgg16": 7242}[architecture]
    assert summary()["runs"]["with-adversarial"]["rows"] == 12 + summary()["attacks"]["bim"]["succeeded"]
    assert len(pd.read_csv("run/retraining.csv")) == 1
