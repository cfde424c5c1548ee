"""What decides whether a first run on a GPU works, as far as a machine without one can tell."""

import json
import os
import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, distgini, save_onnx, summary

from distgini import InputError
from distgini.algorithms import neighbours
from distgini.core.threads import cores
from distgini.models import backends, files
from distgini.models.base import ModelSpec
from distgini.workflows import doctor_checks

RUN = (
    "prioritize",
    "--model",
    "m.onnx",
    "--inputs",
    "x.npy",
    "--out",
    "run",
    "--workers",
    1,
    "--gpus-per-worker",
    1,
)


def pretend_installed(*names):
    """Make the folder `site` look as if these packages were installed in it."""
    for name in names:
        Path(f"site/{name}-9.0.dist-info").mkdir(parents=True)
        Path(f"site/{name}-9.0.dist-info/METADATA").write_text(f"Name: {name}\nVersion: 9.0\n")


def test_the_doctor_fails_on_two_stacks_of_cuda(monkeypatch):
    assert not doctor_checks.no_mixture(False).remedy
    pretend_installed("nvidia_cudnn_cu12", "nvidia_cudnn_cu13")
    monkeypatch.syspath_prepend("site")
    assert any(distributions(name="nvidia-cudnn-cu12"))
    assert "exactly one of the extras" in doctor_checks.no_mixture(False).remedy


@pytest.mark.slow
def test_the_build_of_the_image_fails_on_two_stacks_of_cuda():
    lines = (ROOT / "cluster/Dockerfile").read_text().splitlines()
    [step] = [shlex.split(line)[2:] for line in lines if line.startswith("RUN python ")]
    subprocess.run([sys.executable, *step], check=True)
    pretend_installed("nvidia_cudnn_cu12", "nvidia_cudnn_cu13")
    ended = subprocess.run([sys.executable, *step], cwd="site", capture_output=True, text=True)
    assert ended.returncode == 1
    assert "torch, peft and timm" in ended.stderr


@pytest.mark.parametrize(
    ("installed", "extra", "advice"),
    [
        ([], "peft", r"its `peft` extra: pip install '.\[peft]'"),
        (["nvidia-cudnn-cu12"], "torch", r"a new one.*'.\[gpu-torch]'"),
        (["nvidia-cudnn-cu12"], "timm", r"a new one.*'.\[gpu-torch,timm]'"),
        (["nvidia-cudnn-cu12"], "onnx", r"'.\[onnx]'"),
        (["onnxruntime-gpu"], "onnx", r"'.\[gpu-onnx]'"),
    ],
)
def test_the_advice_for_a_missing_package_spares_the_gpu_build(installed, extra, advice, monkeypatch):
    monkeypatch.setattr(files, "is_installed", installed.__contains__)
    with pytest.raises(InputError, match=advice):
        files.require("model", extra, "a_package_that_is_missing")


@pytest.mark.parametrize("model", ["folder", "folder/model.onnx"])
def test_an_onnx_model_with_a_tokenizer_names_the_extra_that_has_transformers(model, monkeypatch, cli):
    Path("folder").mkdir()
    save_onnx("folder/model.onnx", "g (int64[N,3] input_ids) => (float[N,3] y) { y = Cast<to=1>(input_ids) }")
    Path("folder/config.json").write_text("{}")
    Path("folder/vocab.txt").write_text("word")
    Path("pool.txt").write_text("one text\nand another\n")
    monkeypatch.setitem(sys.modules, "transformers", None)  # which hides it
    printed = cli("prioritize", "--model", model, "--inputs", "pool.txt", "--out", "run", status=2)
    assert "needs transformers" in printed
    assert "'.[torch]'" in printed


def test_every_extra_that_the_doctor_advises_exists():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {framework.extra for framework in doctor_checks.FRAMEWORKS.values()} <= extras.keys()


@pytest.mark.slow
def test_one_worker_on_a_gpu_still_has_the_cores_to_feed_it():
    save_onnx("m.onnx")
    np.save("x.npy", np.zeros((5, 3), np.float32))
    environment = os.environ | {"RAY_OVERRIDE_RESOURCES": json.dumps({"GPU": 1})}
    with distgini(*RUN, "--cpus-per-worker", cores(), "--wait", 20, environment=environment) as running:
        running.finish()
    assert summary()["devices"][0]["gpu"] == "0"
    with distgini(*RUN[:6], "other", *RUN[7:], "--cpus-per-worker", 999, environment=environment) as refused:
        assert "--cpus-per-worker is 999" in refused.finish(2)


@pytest.mark.slow
def test_the_doctor_fails_if_the_gpu_worker_that_was_asked_for_does_not_come():
    with distgini("doctor", "--gpus-per-worker", 1, "--workers", 2) as doctor:
        assert "this machine has none" in doctor.finish(1)


def test_a_full_card_is_not_blamed_on_the_models_file():
    Path("code.py").write_text(
        "def build(): raise RuntimeError('CUDA out of memory')\ndef broken(): raise KeyError"
    )
    from safetensors.numpy import save_file

    save_file({"weight": np.zeros(1)}, "w.safetensors")
    for function, error in (("build", MemoryError), ("broken", InputError)):
        with pytest.raises(error):
            backends.load(ModelSpec(backends.inspect("w.safetensors", f"code.py::{function}", False)))


@pytest.mark.parametrize("approximate", [False, True])
def test_an_index_that_does_not_fit_the_card_is_searched_on_the_cpu(approximate, monkeypatch):
    import faiss

    def overflow(*_arguments):
        raise RuntimeError("StandardGpuResources: alloc fail type IVFLists")

    vectors = np.random.default_rng(0).random((5000, 8), np.float32)
    monkeypatch.setattr(neighbours, "_gpu", object)
    monkeypatch.setattr(neighbours, "_BLOCK_VALUES", 8000)
    monkeypatch.setattr(faiss, "index_cpu_to_gpu", overflow, raising=False)
    positions = neighbours.Index(neighbours.pack(vectors, approximate)).nearest(vectors[::50], 1)[1]
    assert positions[:, 0].tolist() == list(range(0, 5000, 50))


def test_saved_outputs_may_change_their_owner_but_not_their_content_during_a_run():
    from distgini import RunError
    from distgini.options.ranking import QueueOptions
    from distgini.workflows.steps.files import open_files

    np.save("p.npy", np.eye(2))
    options = QueueOptions(probabilities="p.npy", out="run")
    inputs = open_files(options, wants_train=False, watches_content=True).datasets
    os.chmod("p.npy", 0o600)
    inputs.check_unchanged()
    status = os.stat("p.npy")
    np.save("p.npy", 1 - np.eye(2))
    os.utime("p.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(RunError, match="changed during the run"):
        inputs.check_unchanged()
