"""The rows that `distgini attack` stores, against plain Keras."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import ranking, summary

from distgini.data.dataset import Dataset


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

    inputs = ("--inputs", "x.npz", "--inputs", "adv")
    cli("prioritize", "--model", digits.model, *inputs, "--out", "run", "--workers", 1)
    for name, own in figures.items():
        assert summary()["attacks"][name] == {"rows": own["succeeded"], "misclassified": own["succeeded"]}
        assert summary()["methods"]["deepgini"]["by_attack"][name]["apfd_normalized"] > 0.8
    assert "x.npz#0@cw" in set(ranking().id)

    given = ("attack", "--model", digits.model, "--inputs", "x.npz", "--out", "adv", "--workers", 1)
    assert "outside --bounds 0,0.5" in cli(*given, "--bounds", "0,0.5", status=2)
    assert "fgsm and bim only" in cli(*given, "--attack", "cw", "--epsilon", 0.1, status=2)
