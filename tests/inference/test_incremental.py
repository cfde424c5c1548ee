"""A run in a used folder equals a run in a new one, and a model's inputs are matched by name."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import by_row, ranking, save_onnx, softmax, summary


@pytest.mark.usefixtures("ray_running")
def test_other_columns_of_the_same_file_are_inferred_again(cli):
    save_onnx("m.onnx", "g (float[N,2] x) => (float[N,2] p) { p = Softmax(x) }")
    table = pd.DataFrame({"sex": [0, 1, 1, 0], "age": [3, 2, 5, 1], "sick": [1, 0, 1, 0]})
    table.to_csv("x.csv", index=False)
    for left_out in ("sex", "sick"):
        options = ("--id-column", "none", "--label-column", left_out, "--out", "run")
        cli("prioritize", "--model", "m.onnx", "--inputs", "x.csv", *options)
        expected = softmax(table.drop(columns=left_out).to_numpy(float)).max(axis=1)
        assert by_row(ranking(), "confidence") == pytest.approx(expected, abs=1e-6)


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_files_that_the_models_code_imports_or_reads_are_part_of_its_key(cli):
    import torch

    Path("parts").mkdir()
    Path("net.py").write_text(
        "import pathlib, torch\n"
        "class Net(torch.nn.Module):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.weight = torch.nn.Parameter(torch.ones(1))\n"
        "        self.scale = float(pathlib.Path(__file__).with_name('scale.txt').read_text())\n"
        "    def forward(self, x):\n"
        "        from parts.blocks import POWER\n"
        "        return (self.weight * self.scale * x**POWER).softmax(1)\n"
    )
    torch.save({"weight": torch.ones(1)}, "w.pt")
    np.save("x.npy", x := np.random.default_rng(0).normal(size=(4, 3)).astype("f4"))
    for power, scale, inferred in ((1, 1, 4), (1, 1, 0), (3, 1, 4), (3, 2, 4)):
        Path("parts/blocks.py").write_text(f"POWER = {power}")
        Path("scale.txt").write_text(str(scale))
        cli(
            "prioritize",
            "--model",
            "w.pt",
            "--model-code",
            "net.py::Net",
            "--inputs",
            "x.npy",
            "--out",
            "run",
        )
        assert by_row(ranking(), "confidence") == pytest.approx(
            softmax(scale * x**power).max(axis=1), abs=1e-6
        )
        assert summary()["rows_inferred"] == inferred


@pytest.mark.usefixtures("ray_running")
def test_a_second_opinion_takes_its_inputs_by_name(cli):
    body = "=> (float[N,2] p) { x = Concat<axis=1>(age, income)\n p = Softmax(x) }"
    save_onnx("new.onnx", f"g (float[N,1] age, float[N,1] income) {body}")
    save_onnx("old.onnx", f"g (float[N,1] income, float[N,1] age) {body}")
    pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["age", "income"]).to_csv(
        "x.csv", index=False
    )
    options = ("--second-opinion", "old.onnx", "--method", "disagreement", "--out", "run")
    cli("prioritize", "--model", "new.onnx", "--inputs", "x.csv", *options)
    assert summary()["comparison"][0]["disagreements"] == 0


@pytest.mark.usefixtures("ray_running")
def test_a_small_shard_is_not_padded_to_a_large_batch(cli):
    # The first output of this graph is the size of the batch that it gets.
    graph = (
        "g (float[N,2] x) => (float[N,2] z) <float[2] first = {1, 0}> "
        "{ s = Shape<end=1>(x) n = Cast<to=1>(s) m = Mul(n, first) z = Add(x, m) }"
    )
    save_onnx("m.onnx", graph)
    np.save("x.npy", np.zeros((64, 2), np.float32))
    cli("prioritize", "--model", "m.onnx", "--inputs", "x.npy", "--shard-rows", 4, "--out", "run")
    assert by_row(ranking(), "confidence") == pytest.approx(softmax(np.array([[4.0, 0]]))[0, 0])
