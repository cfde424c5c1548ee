"""The retraining sweep on Ray Tune."""

import numpy as np
import pandas as pd
import pytest
from support import options, summary


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_a_sweep_learns_a_shift_and_keeps_its_best_model(digits, cli, keras):
    np.savez("inverted.npz", x=255 - digits.x, y=digits.y)
    given = (
        "--model",
        digits.model,
        "--inputs",
        "inverted.npz",
        "--train",
        digits.train,
        "--clean",
        digits.pool,
    )
    sweep = (*options("--prefix", [2, "80%"]), "--seeds", 2, "--learning-rate", 0.01, "--workers", 1)
    cli("retrain", *given, *sweep, "--out", "run")
    facts, table = summary(), pd.read_csv("run/retraining.csv")
    assert len(table.groupby(["method", "prefix", "seed"])) == len(table) == 8
    assert set(table.rows_added) == {8, 318}
    assert facts["before"]["clean_accuracy"] == pytest.approx(np.mean(digits.p.argmax(axis=1) == digits.y))
    few, many = table.groupby("prefix").accuracy.mean()
    assert facts["before"]["accuracy"] < few < many - 0.1
    assert facts["best"]["accuracy"] == pytest.approx(table.accuracy.max())
    predicted = keras.saving.load_model("run/best.keras")(digits.x / 255).numpy().argmax(axis=1)
    assert np.mean(predicted == digits.y) == pytest.approx(facts["best"]["clean_accuracy"])


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
@pytest.mark.filterwarnings("ignore")
def test_a_keras_2_model_trains_on_the_labels_collected_so_far(digits, cli, keras):
    import tf_keras as old

    old.utils.set_random_seed(0)
    body = [
        old.layers.Conv2D(4, 3),
        old.layers.BatchNormalization(),
        old.layers.Flatten(),
        old.layers.Dense(10),
    ]
    old.Sequential([old.Input((8, 8, 1)), *body]).save("saved")
    np.save("x.npy", digits.x)
    np.savez("few.npz", x=digits.x[-5:], y=digits.y[-5:])
    pd.DataFrame({"id": [f"x.npy#{row}" for row in range(300)], "label": digits.y[:300]}).to_csv("labels.csv")
    given = (
        "retrain",
        "--model",
        "saved",
        "--inputs",
        "x.npy",
        "--train",
        "few.npz",
        "--out",
        "run",
        "--workers",
        1,
    )
    cli(*given, "--labels", "labels.csv", "--learning-rate", 0.01)
    assert (summary()["best"]["rows_added"], summary()["best"]["accuracy"]) == (300, None)
    predicted = old.models.load_model("run/best.h5")(digits.x[300:] / 255).numpy().argmax(axis=1)
    assert np.mean(predicted == digits.y[300:]) > 0.5
    assert "no labels to train on" in cli(*given, status=2)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_rounds_train_on_and_a_longer_sweep_resumes_at_its_round(digits, cli):
    np.savez("inverted.npz", x=255 - digits.x, y=digits.y)
    given = (
        "retrain",
        "--model",
        digits.model,
        "--inputs",
        "inverted.npz",
        "--train",
        digits.train,
        "--rounds",
    )
    given += ("--method", "diverse", "--method", "dsa", "--learning-rate", 0.01, "--epochs", 4)
    cli(*given, *options("--prefix", [5, 20]), "--out", "run")
    early = pd.read_csv("run/retraining.csv")
    for out in ("run", "whole"):
        cli(*given, *options("--prefix", [5, 20, 60]), "--out", out)
    assert (summary()["trials_reused"], summary("whole")["trials_reused"]) == (5, 0)
    resumed, whole = (pd.read_csv(f"{out}/retraining.csv") for out in ("run", "whole"))
    assert resumed[resumed.prefix < 60].seconds.tolist() == early.seconds.tolist()
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"))
    assert resumed.rows_added.tolist() == [20, 80, 239] * 2
    first, _, last = resumed.groupby("prefix").accuracy.mean()
    assert summary()["before"]["accuracy"] < first < last - 0.1


@pytest.mark.parametrize(
    ("more", "message"),
    [(("--selection", "fixed"), "--rounds only"), (("--rounds", "--labels", "y"), "Give one")],
)
def test_options_that_contradict_rounds_are_refused(cli, more, message):
    given = ("retrain", "--model", "m", "--inputs", "x", "--train", "t", "--out", "run")
    assert message in cli(*given, *more, status=2)
