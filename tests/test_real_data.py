"""Other people's models on real test sets, against figures from plain `model.predict` and NumPy."""

import os
from pathlib import Path

import pytest
from support import summary

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("real_data", "ray_running")]
MNIST = "mnist/t10k-images-idx3-ubyte.gz"
FASHION = Path(
    os.environ.get("DISTGINI_FASHION", "/usr/share/datasets/fashion-mnist"), "t10k-images-idx3-ubyte.gz"
)
STANDARDISED = ["--scale", 255, "--mean", "125.307,122.95,113.865", "--std", "62.9932,62.0887,66.7048"]


@pytest.mark.parametrize(
    ("model", "pool", "more", "neurons", "wrong", "apfd"),
    [
        ("svhn_lenet5.hdf5", "svhn/test_32x32.mat", [], 258, 1211, (0.8408, 0.8878)),
        ("mnist_lenet1.hdf5", MNIST, [], 42, 106, (0.9764, 0.9815)),
        ("cifar10_resnet20.h5", "cifar10/test.npz", STANDARDISED, 698, 826, (0.8847, 0.9193)),
        ("fashion_mlp_logits.h5", FASHION, [], None, 1085, (0.8465, 0.8886)),
        ("mnist_lenet5_sequential.h5", MNIST, [], 258, 103, (0.9793, 0.9843)),
        ("fashion_cnn_savedmodel", FASHION, [], None, 948, (0.8717, 0.9106)),
    ],
)
def test_published_models(real_data, cli, model, pool, more, neurons, wrong, apfd):
    given = ("--model", real_data / "models" / model, "--inputs", real_data / pool, *more, "--workers", 1)
    cli("prioritize", *given, "--out", "run", "--method", "deepgini", "--method", "nac-0.75-ctm")
    facts, gini = summary(), summary()["methods"]["deepgini"]
    assert facts["misclassified"] == wrong
    assert neurons in (None, facts["neurons"])
    assert (gini["apfd"], gini["apfd_normalized"]) == pytest.approx(apfd, abs=1e-4)


def test_a_file_of_weights_is_refused(real_data, cli):
    given = ("--model", real_data / "models/mnist_weights_only.h5", "--inputs", real_data / MNIST)
    assert "weights only" in cli("prioritize", *given, "--out", "run", status=2)
