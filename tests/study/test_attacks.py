"""The attacks, against closed forms and plain Keras, and the command that stores their results."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import ranking, summary

from distgini.data.dataset import Dataset


@pytest.fixture(scope="module")
def linear(keras):
    """For two classes and a linear model, each norm's least perturbation is known exactly."""
    from distgini.models.keras.model import KerasModel
    from distgini.study.attacks.dispatch import attack
    from distgini.study.attacks.target import AttackTarget

    random = np.random.default_rng(0)
    weights = random.normal(size=(100, 1))
    rows = np.float32(0.5 + random.normal(0, 0.02, (40, 100)))
    bias = -0.5 * weights.sum(axis=0)
    model = keras.Sequential([keras.Input((100,)), keras.layers.Dense(1, "sigmoid")])
    model.set_weights([weights, bias])
    logits = (rows @ weights + bias)[:, 0]
    target = AttackTarget(KerasModel(model), (100,), False, (0.0, 1.0))

    def changes(name, *size):
        found = attack(target, name, rows, (logits > 0).astype(int), *size)
        assert found["fool"].all()
        return found["rows"] - rows

    return changes, weights[:, 0], logits


@pytest.mark.parametrize(("name", "norm", "dual"), [("fgsm", np.inf, 1), ("bim", np.inf, 1), ("cw", 2, 2)])
def test_minimal_attacks_reach_the_least_perturbation(linear, name, norm, dual):
    changes, weights, logits = linear
    least = (np.abs(logits) + 0.005) / np.linalg.norm(weights, dual)
    assert np.linalg.norm(changes(name), norm, axis=1) == pytest.approx(least, rel=0.02, abs=2e-5)


def test_jsma_changes_only_the_weightiest_values(linear):
    changes, weights, _ = linear
    assert set(np.flatnonzero(changes("jsma").any(axis=0))) <= set(np.argsort(-np.abs(weights))[:4])


@pytest.mark.parametrize("name", ["fgsm", "bim"])
def test_a_fixed_epsilon_is_used_in_full(linear, name):
    changes, weights, logits = linear
    assert changes(name, 0.05) == pytest.approx(-0.05 * np.sign(np.outer(logits, weights)), abs=1e-6)


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_stored_rows_fool_plain_keras_and_rank_by_attack(digits, cli):
    np.savez("x.npz", x=digits.x[:150], y=digits.y[:150])
    classes = ("--classes", "zero,one,two,three,four,five,six,seven,eight,nine", "--workers", 1)
    cli("attack", "--model", digits.model, "--inputs", "x.npz", "--out", "adv", *classes)
    figures = summary("adv")["attacks"]
    right = np.sum(digits.p.argmax(axis=1)[:150] == digits.y[:150])
    for name, own in figures.items():
        [file] = Path("adv").glob(f"{name}-*.parquet")
        table = pq.read_table(file)
        rows = table["image"].combine_chunks().to_numpy_ndarray()
        sources = [int(source.removeprefix("x.npz#")) for source in table["source_id"].to_pylist()]
        assert table["label"].to_pylist() == digits.y[sources].tolist()
        assert (digits.keras_model(rows).numpy().argmax(axis=1) != digits.y[sources]).all()
        assert 0 <= rows.min() <= rows.max() <= 1
        assert own["attempted"] == right >= own["succeeded"] == len(rows) > 0.9 * right
        distances = np.linalg.norm((rows - digits.x[sources] / 255).reshape(len(rows), -1), axis=1)
        assert own["median_l2"] == pytest.approx(np.median(distances), rel=1e-4)
    assert min(figures, key=lambda name: figures[name]["median_l2"]) == "cw"
    assert min(figures, key=lambda name: figures[name]["median_l0"]) == "jsma"
    assert Dataset(["adv"]).sources[0].class_names[1] == "one"

    cli(
        "prioritize",
        "--model",
        digits.model,
        "--inputs",
        "x.npz",
        "--inputs",
        "adv",
        "--out",
        "run",
        "--workers",
        1,
    )
    for name, own in figures.items():
        assert summary()["attacks"][name] == {"rows": own["succeeded"], "misclassified": own["succeeded"]}
        assert summary()["methods"]["deepgini"]["by_attack"][name]["apfd_normalized"] > 0.8
    assert "x.npz#0@cw" in set(ranking().id)

    given = ("attack", "--model", digits.model, "--inputs", "x.npz", "--out", "adv", "--workers", 1)
    assert "outside --bounds 0,0.5" in cli(*given, "--bounds", "0,0.5", status=2)
    assert "fgsm and bim only" in cli(*given, "--attack", "cw", "--epsilon", 0.1, status=2)
