"""Stored outputs and converted copies are used only for as long as they are the model's own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_scores, by_row, latest, ranking, softmax, summary

from distgini.inference import samples

LOGITS = np.random.default_rng(0).normal(size=(600, 4)) * 2
FUNCTION = ("--model", "model.py::predict", "--inputs", "pool")


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def write_function(logits, rows=LOGITS):
    """Write a pool and a function of it, for which no hash can see whether the file `changed` exists."""
    Path("pool").mkdir()
    np.save("pool/a.npy", rows)
    Path("model.py").write_text(
        "import os, numpy as np, scipy.special\n"
        "def predict(x):\n"
        "    changed = os.path.exists('changed')\n"
        f"    return scipy.special.softmax({logits}, axis=1)\n"
    )


def results(run="run"):
    return [(entry["what"], entry["result"]) for entry in summary(run)["checked"]]


def test_outputs_that_the_model_no_longer_gives_are_dropped(cli):
    write_function("x * (1.05 if changed else 1)")
    run = ("prioritize", *FUNCTION, "--out", "run")
    cli(*run)
    assert results() == []
    cli(*run)
    assert (results(), summary()["rows_inferred"]) == ([("reused outputs", "agrees")], 0)

    Path("changed").touch()
    assert "Warning: The outputs that an earlier run stored differ" in cli(*run)
    assert (results(), summary()["rows_inferred"]) == ([("reused outputs", "differs")], len(LOGITS))
    assert_scores(ranking(), softmax(1.05 * LOGITS), 1e-9)
    cli(*run)
    assert (results(), summary()["rows_inferred"]) == ([("reused outputs", "agrees")], 0)
    assert_scores(ranking(), softmax(1.05 * LOGITS), 1e-9)


def test_a_change_to_one_rare_class_is_found(cli):
    rows = LOGITS - [0, 0, 0, 20]
    rows[[17, 300], 3] = 12
    write_function("x - [0, 0, 0, 3 * changed]", rows)
    cli("prioritize", *FUNCTION, "--out", "run")
    Path("changed").touch()
    cli("prioritize", *FUNCTION, "--out", "run")
    assert_scores(ranking(), softmax(rows - [0, 0, 0, 3]), 1e-9)


def test_the_checked_rows_are_unlike_each_other_and_differ_from_run_to_run():
    points = np.random.default_rng(0).normal(size=(500, 2))
    points[[5, 77]] = [[40, 0], [0, -40]]
    choices = [tuple(samples.unlike_each_other(points, 6)) for _ in range(10)]
    assert all({5, 77} <= set(choice) and len(set(choice)) == 6 for choice in choices)
    assert len(set(choices)) > 1


@pytest.mark.parametrize("logits", ["x + np.random.default_rng().normal(size=x.shape)", "x * np.log(len(x))"])
def test_a_model_that_disagrees_with_itself_is_named_as_such_and_keeps_its_outputs(logits, cli):
    write_function(logits)
    cli("prioritize", *FUNCTION, "--out", "run")
    first = ranking()
    assert "gives other outputs each time" in cli("prioritize", *FUNCTION, "--out", "run")
    assert results() == [("reused outputs", "varies")]
    assert ranking().equals(first)


def test_a_quiet_night_says_that_it_checks_nothing_and_the_next_one_finds_a_new_model(cli):
    write_function("np.roll(x, 1, axis=1) if changed else x")
    night = ("nightly", *FUNCTION, "--out", "nights", "--random-share", 0.5)
    cli(*night)
    queue = pd.read_parquet(latest() / "queue.parquet")
    pd.DataFrame({"id": queue.id, "label": (queue.predicted + 1) % 4}).to_csv("labels.csv", index=False)
    assert "used unchecked" in cli(*night, "--labels", "labels.csv")
    assert results(latest()) == [("reused outputs", "skipped")]
    assert summary(latest())["estimate"]["rows_maybe_learnt"] == 0

    Path("changed").touch()
    np.save("pool/b.npy", -LOGITS[:60])
    cli(*night, "--labels", "labels.csv")
    p = softmax(np.roll(np.r_[LOGITS, -LOGITS[:60]], 1, axis=1))
    assert list(by_row(ranking(latest()), "predicted")) == list(np.delete(p.argmax(1), queue.row))
    news = summary(latest())["changes"]["model"]
    assert (news["is_new"], news["accepted"]) == (True, False)
    # Whatever changed may have been trained on the labels, although the model's file is the same.
    assert news["rows_maybe_learnt"] == len(queue)


def test_a_second_opinion_is_checked_too(cli):
    write_function("x * (3 if changed else 1)")
    Path("own.py").write_text("import scipy.special\ndef predict(x): return scipy.special.softmax(x, axis=1)")
    models = ("--model", "own.py::predict", "--second-opinion", "model.py::predict")
    run = ("prioritize", *models, "--inputs", "pool", "--method", "ensemble")
    cli(*run, "--out", "run")
    Path("changed").touch()
    cli(*run, "--out", "run")
    cli(*run, "--out", "fresh")
    assert results() == [("reused outputs", "agrees"), ("reused outputs", "differs")]
    assert by_row(ranking("run", "ensemble")) == pytest.approx(by_row(ranking("fresh", "ensemble")))


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_converted_copy_that_differs_from_the_model_is_dropped(cli):
    import torch

    flag = str(Path("changed").absolute())
    Path("net.py").write_text(
        "import os, torch\n"
        "class Net(torch.nn.Module):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.weight = torch.nn.Parameter(torch.ones(1))\n"
        "    def forward(self, x):\n"
        f"        return self.weight * x * (2 if os.path.exists({flag!r}) else 1)\n"
    )
    torch.save({"weight": torch.ones(1)}, "w.pt")
    np.save("x.npy", np.float32(LOGITS))
    run = ("prioritize", "--model", "w.pt", "--model-code", "net.py::Net", "--inputs", "x.npy")
    cli(*run, "--engine", "onnxruntime", "--out", "first")
    assert results("first") == [("converted copy", "agrees")]

    Path("changed").touch()
    assert "Warning: The copy that was converted to ONNX differs" in cli(*run, "--out", "run")
    assert (results(), summary()["engine"]) == ([("converted copy", "differs")], "native")
    assert_scores(ranking(), softmax(2 * LOGITS))
    assert not list(Path("cache/distgini/converted").iterdir())
