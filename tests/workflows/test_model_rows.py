"""A network that does not say what shape it takes gets that of its rows, or the user is asked at once."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import assert_scores, ranking, save_onnx, softmax

PIXELS = np.random.default_rng(0).integers(0, 256, (4, 8, 8, 3), np.uint8)
RUN = ("prioritize", "--out", "run")
# It adds a number to each of three channels, and so fails on any other layout.
ALL_SYMBOLIC = """g (float[N,C,H,W] x) => (float[N,K] y) <float[3,1,1] bias = {0, 1, 2}> {
    shifted = Add(x, bias)
    y = ReduceMean<axes=[2,3], keepdims=0>(shifted)
}"""


@pytest.fixture(autouse=True)
def _files(_in_own_folder):
    Path("images").mkdir()
    for number, pixels in enumerate(PIXELS):
        Image.fromarray(pixels).save(f"images/{number}.png")
    np.save("channels-last.npy", PIXELS)
    np.save("channels-first.npy", PIXELS.transpose(0, 3, 1, 2))
    save_onnx("m.onnx", ALL_SYMBOLIC)


@pytest.mark.parametrize("inputs", ["images", "channels-last.npy"])
def test_a_graph_whose_axes_are_all_symbolic_asks_for_the_shape_before_any_work(inputs, cli):
    assert "as --input-shape" in cli(*RUN, "--model", "m.onnx", "--inputs", inputs, status=2)
    assert not Path("run").exists()


def test_so_do_pytorch_weights_without_being_loaded(cli):
    Path("w.safetensors").write_text("not even read")
    Path("net.py").write_text("raise AssertionError")
    model = ("--model", "w.safetensors", "--model-code", "net.py::build")
    assert "as --input-shape" in cli(*RUN, *model, "--inputs", "images", status=2)
    assert not Path("run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        ("images", "--input-shape", "3,8,8", "--second-opinion", "m.onnx", "--method", "deepgini"),
        ("channels-last.npy", "--input-shape", "3,8,8"),
        ("channels-first.npy",),
    ],
)
def test_such_a_graph_runs_once_the_shape_is_clear(given, cli):
    cli(*RUN, "--model", "m.onnx", "--inputs", *given)
    assert_scores(ranking(), softmax((PIXELS / 255).mean(axis=(1, 2)) + np.arange(3)))


@pytest.mark.slow
def test_a_table_tells_the_width_that_a_graph_leaves_open(cli):
    save_onnx("flat.onnx", "g (float[N,F] x) => (float[N,K] y) <float[3] b = {0, 1, 2}> { y = Add(x, b) }")
    np.save("x.npy", rows := np.eye(3, dtype=np.float32))
    cli(*RUN, "--model", "flat.onnx", "--inputs", "x.npy")
    assert_scores(ranking(), softmax(rows + np.arange(3)))
