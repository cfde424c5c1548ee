"""The paper's architectures: their neurons, and the deep ones through `reproduce` at a small size."""

from pathlib import Path

import pandas as pd
import pytest
from formats import WRITERS
from support import summary


@pytest.mark.parametrize(
    ("name", "neurons"),
    [
        ("lenet1", 42),
        ("lenet5", 258),
        pytest.param("resnet20", 698, marks=pytest.mark.slow),
        pytest.param("vgg16", 7242, marks=pytest.mark.slow),
    ],
)
def test_the_architectures_have_the_papers_neurons(name, neurons):
    from distgini.models.keras.model import KerasModel
    from distgini.study import architectures

    card, _ = KerasModel(architectures.build(name, (28, 28, 1), 10, 0)).describe()
    assert sum(card.neurons) == neurons


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize("architecture", ["resnet20", "vgg16"])
def test_the_deep_architectures_go_through_reproduce(cli, architecture):
    Path("svhn").mkdir()
    for split in ("train", "test"):
        WRITERS["svhn.mat"](f"svhn/{split}_32x32.mat")
    subject = ("--dataset", "svhn", "--data", "svhn", "--architecture", architecture)
    retraining = ("--attack", "bim", "--retrain-method", "random", "--prefix", 50, "--retrain-epochs", 1)
    cli("reproduce", *subject, *retraining, "--epochs", 1, "--workers", 1, "--out", "run")
    table = pd.read_csv("run/prioritization.csv")
    assert table.groupby("tests").size().to_dict() == {"original": 25, "with-adversarial": 25}
    assert summary("run/original")["neurons"] == {"resnet20": 698, "vgg16": 7242}[architecture]
    assert summary()["runs"]["with-adversarial"]["rows"] == 12 + summary()["attacks"]["bim"]["succeeded"]
    assert len(pd.read_csv("run/retraining.csv")) == 1
