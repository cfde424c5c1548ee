"""`distgini train` at a small size."""

import numpy as np
import pytest

from distgini.study import datasets


@pytest.mark.slow
def test_train_writes_a_model_that_has_learnt_and_replaces_no_file(cli, keras):
    given = ("train", "--dataset", "mnist-5k", "--architecture", "LeNet-1", "--epochs", 5, "--out", "m.keras")
    cli(*given)
    test = np.load(datasets.locate("mnist-5k", None, None).test[0])
    assert (
        np.mean(keras.saving.load_model("m.keras")(test["x"] / 255).numpy().argmax(axis=1) == test["y"]) > 0.8
    )
    assert "will not be replaced" in cli(*given, status=2)
