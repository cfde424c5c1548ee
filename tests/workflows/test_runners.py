"""Where a job runs. Each test has a new process, since a run goes on using a Ray that is there already."""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, Command, assert_scores, distgini, eventually, ranking, save_onnx, softmax, summary

pytestmark = pytest.mark.slow
ROWS = np.random.default_rng(0).normal(size=(100, 3)).astype(np.float32)
ONNX = ("prioritize", "--model", "m.onnx", "--inputs", "x.npy", "--shard-rows", 10)
# It notes its number of threads in a file, and waits while there is a file `hold`.
NETWORK = """
import os, pathlib, time, torch

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))

    def forward(self, x):
        if len(x) > 100:  # a padded batch of the pool, and not a probe of the model's structure
            pathlib.Path("threads").write_text(str(torch.get_num_threads()))
            while os.path.exists("hold"):
                time.sleep(0.05)
        return (self.weight * x).softmax(1)
"""
TORCH = ("prioritize", "--model", "w.safetensors", "--model-code", "net.py::Net", "--inputs", "x.npy")


@pytest.fixture(autouse=True)
def _models_and_rows(_in_own_folder, monkeypatch):
    from safetensors.numpy import save_file

    save_onnx("m.onnx")
    np.save("x.npy", ROWS)
    save_file({"weight": np.ones(1, np.float32)}, "w.safetensors")
    Path("net.py").write_text(NETWORK)
    monkeypatch.delenv("OMP_NUM_THREADS")  # which would do the product's work for it


def after(change, *arguments):
    """Run a command in a process in which `change` has run first."""
    imports = "from distgini.execution import in_process; from distgini.workflows import runners"
    program = f"from distgini.cli import main; {imports}; {change}; main()"
    return Command(sys.executable, "-c", program, *arguments)


def rows_here_and_on_ray(command, run="run"):
    devices = summary(run)["devices"]
    here = sum(device["rows"] for device in devices if device["pid"] == command.process.pid)
    return here, sum(device["rows"] for device in devices if device["node"])


def options_for(backend, digits):
    import networks
    import torch

    if backend == "onnx":
        return ONNX[1:]
    if backend == "transformers":
        networks.text_model("bert")
        Path("texts.txt").write_text("good film\nvery bad film\nnot good\nbad\n")
        return "--model", "bert", "--inputs", "texts.txt"
    methods = [f"--method={name}" for name in ("deepgini", "dsa", "lsa", "kmnc-100-cam", "consensus")]
    rows = ("--inputs", digits.pool, "--train", digits.train, "--shard-rows", 300, *methods)
    if backend == "keras":
        return "--model", digits.model, *rows
    torch.save(networks.like(digits.keras_model).state_dict(), "net.pt")
    return "--model", "net.pt", "--model-code", f"{ROOT}/tests/networks.py::build", *rows


@pytest.mark.parametrize("backend", ["keras", "torch", "onnx", "transformers"])
def test_short_work_starts_no_ray_and_gives_the_rankings_that_ray_gives(backend, digits, ray_running, cli):
    given = options_for(backend, digits)
    with distgini("prioritize", *given, "--out", "run") as running:
        printed = running.finish()
    assert "Running on" not in printed
    assert not any(noise in printed.lower() for noise in ("tensorflow", "cuda", "absl", "userwarning"))
    [device] = summary()["devices"]
    assert (device["pid"], device["node"], device["device"]) == (running.process.pid, None, "CPU")

    cli("prioritize", *given, "--out", "on-ray")
    assert all(device["node"] for device in summary("on-ray")["devices"])
    for method in summary()["methods"]:
        assert ranking("run", method).equals(ranking("on-ray", method)), method


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ("pass", ("--workers", 1)),
        ("pass", ("--gpus-per-worker", 0)),
        ("runners._SHORT_SECONDS = 0", ()),
    ],
)
def test_ray_is_used_at_once_on_request_or_if_the_work_looks_long(change, options):
    with after(change, *ONNX, "--out", "run", *options) as running:
        running.finish()
    assert rows_here_and_on_ray(running) == (0, 100)


def test_a_machine_with_a_gpu_asks_ray_for_it_even_for_short_work():
    environment = os.environ | {"RAY_OVERRIDE_RESOURCES": json.dumps({"GPU": 1})}
    with distgini(*ONNX, "--out", "run", environment=environment) as running:
        running.finish()
    assert rows_here_and_on_ray(running) == (0, 100)


def test_work_that_turns_out_long_moves_to_ray_and_no_row_runs_twice():
    change = "in_process._SECONDS_WORTH_RAY = 0; in_process._MOST_THREADS = 2"
    with after(change, *ONNX, "--out", "run") as running:
        running.finish()
    here, on_ray = rows_here_and_on_ray(running)
    assert 0 < here < 100
    assert here + on_ray == summary()["rows_inferred"] == 100
    assert_scores(ranking(), softmax(ROWS))


def test_reducers_that_turn_out_long_move_to_ray():
    program = """
import os
from distgini.execution import in_process
from distgini.execution.resources import Request
from distgini.execution.runner import InProcessRules, RayRunner
from distgini.storage.folder import Folder
from distgini.storage.location import Location

in_process._SECONDS_WORTH_RAY = 0
folder = Folder(Location.parse("run"), "prioritize")
with RayRunner(folder, [], None, Request(), in_process_rules=InProcessRules()) as runner:
    results = list(runner.map(lambda number: (number, os.getpid()), range(9)))
assert [number for number, _ in results] == list(range(9))
assert results[0][1] == os.getpid() != results[-1][1]
"""
    with Command(sys.executable, "-c", program) as running:
        running.finish()


def test_a_shard_that_fails_here_is_tried_again_on_ray():
    fail_here = "from distgini.models.predictor import Predictor; Predictor.stage = lambda *_: 1 / 0"
    with after(fail_here, *ONNX, "--out", "run") as running:
        assert "failed in this process (ZeroDivisionError" in running.finish()
    assert rows_here_and_on_ray(running) == (0, 100)
    assert_scores(ranking(), softmax(ROWS))


@pytest.mark.parametrize(
    "line", ["import sys; sys.exit()", "import argparse; argparse.ArgumentParser().parse_args()"]
)
def test_model_code_that_exits_fails_the_command_and_is_named(line):
    Path("net.py").write_text(f"{line}\n{NETWORK}")
    with distgini(*TORCH, "--out", "run") as running:
        assert "net.py, line 1, exits the program" in running.finish(1)


def test_a_model_here_has_one_thread_and_ctrl_c_stops_it():
    Path("hold").touch()
    with distgini(*TORCH, "--out", "run") as running:
        threads = Path("threads")
        assert eventually(lambda: threads.exists() and threads.read_text(), "the first batch") == "1"
        assert len(running.family()) == 1
        os.killpg(running.process.pid, signal.SIGINT)
        assert "resumes" in running.finish(130)


def test_a_callers_process_gets_no_framework_and_keeps_its_environment():
    program = """
import os, sys, distgini

before = dict(os.environ)
[device] = distgini.prioritize("m.onnx", "x.npy")["devices"]
assert device["pid"] == os.getpid() and "ray" not in sys.modules
assert dict(os.environ) == before
devices = distgini.prioritize("w.safetensors", "x.npy", model_code="net.py::Net")["devices"]
assert all(device["node"] for device in devices) and "torch" not in sys.modules
"""
    with Command(sys.executable, "-c", program) as running:
        running.finish()
