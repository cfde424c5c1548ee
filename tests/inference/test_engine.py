"""--engine and --precision, against the frameworks themselves."""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import ROOT, assert_scores, by_row, latest, ranking, save_onnx, summary

from distgini.inference import engine

pytestmark = [pytest.mark.usefixtures("ray_running"), pytest.mark.filterwarnings("ignore")]
CODE = f"{ROOT}/tests/networks.py"


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def save_torch(digits, name="net.pt"):
    import networks
    import torch

    net = networks.like(digits.keras_model)
    if name.endswith(".pt2"):
        program = torch.export.export(
            net, (torch.zeros(3, 1, 8, 8),), dynamic_shapes=[{0: torch.export.Dim("n")}]
        )
        torch.export.save(program, name)
    elif name == "script.pt":
        torch.jit.script(net).save(name)
    else:
        torch.save(net.state_dict(), name)
        return "--model", name, "--model-code", f"{CODE}::build"
    return "--model", name, "--trust"


@pytest.mark.slow
def test_auto_converts_a_large_pool_once_and_a_workspace_keeps_its_engine(digits, cli, monkeypatch):
    def night(out, *options):
        printed = cli("nightly", *digits.given, "--out", out, *options)
        assert_scores(ranking(latest(out)), digits.p)
        return summary(latest(out))["engine"], summary(latest(out))["rows_inferred"], "Converting" in printed

    assert night("small") == ("native", len(digits.x), False)
    with monkeypatch.context() as patch:
        patch.setattr(engine, "_VALUES_TO_REPAY", 1)
        assert night("small") == ("native", 0, False)
        assert night("large") == ("onnxruntime", len(digits.x), True)
    assert night("large") == ("onnxruntime", 0, False)
    assert night("cached") == ("onnxruntime", len(digits.x), False)
    assert night("cached", "--engine", "native") == ("native", len(digits.x), False)
    for out in ("large", "small"):
        night(out, "--method", "deepgini", "--method", "consensus")
    converted, native = (by_row(ranking(latest(out), "consensus")) for out in ("large", "small"))
    assert summary(latest("large"))["engine"] == "onnxruntime"
    assert converted == pytest.approx(native, abs=1e-3)
    coverage = ("--method", "deepgini", "--method", "nac-0-ctm")
    assert night("large", *coverage)[0] == "native"
    assert "needs activations" in cli(
        "nightly", *digits.given, "--out", "large", *coverage, "--engine", "onnxruntime", status=2
    )

    [converted_file] = Path("cache/distgini/converted").iterdir()
    code = (
        "import sys; from distgini.models import backends, base; from distgini.storage.location import "
        "Location;"
        f"file = backends.inspect({str(digits.model)!r}, None, False);"
        f"backends.load(base.ModelSpec(file, converted=Location({str(converted_file)!r})));"
        "assert 'onnxruntime' in sys.modules and not {'tensorflow', 'keras', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["net.pt", "script.pt", "net.pt2"])
def test_a_converted_pytorch_model_gives_the_same_ranking(name, digits, cli):
    cli(
        "prioritize",
        *save_torch(digits, name),
        "--inputs",
        digits.pool,
        "--out",
        "run",
        "--engine",
        "onnxruntime",
    )
    assert summary()["engine"] == "onnxruntime"
    assert_scores(ranking(), digits.p)


@pytest.mark.slow
def test_converted_transformers_models_keep_their_preprocessing(cli):
    import networks

    model, processor = networks.image_model("images")
    Path("pool").mkdir()
    random = np.random.default_rng(0)
    images = [
        Image.fromarray(random.integers(0, 256, (30 + 9 * n, 70 - 5 * n, 3), np.uint8)) for n in range(9)
    ]
    for number, image in enumerate(images):
        image.save(f"pool/{number}.png")
    convert = (
        "prioritize",
        "--engine",
        "onnxruntime",
        "--out",
        "run",
        "--method",
        "deepgini",
        "--method",
        "nns",
    )
    cli(*convert, "--model", "images", "--inputs", "pool")
    assert_scores(
        ranking(), model(**processor(images, return_tensors="pt")).logits.softmax(1).detach().numpy(), 1e-5
    )

    model, tokenizer = networks.text_model("text")
    texts = ["good film", "bad", "very " * 30, "not very good film"]
    pd.DataFrame({"text": texts}).to_csv("pool.csv", index=False)
    cli(*convert, "--model", "text", "--inputs", "pool.csv")
    tokens = tokenizer(texts, truncation=True, max_length=12, padding=True, return_tensors="pt")
    assert_scores(ranking(), model(**tokens).logits.softmax(1).detach().numpy())
    assert (summary()["engine"], summary()["rows_truncated"]) == ("onnxruntime", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forward", "reason"),
    [
        ("super().forward(x * 0 if x.max() > 5 else x)", "branches on the values"),
        ("super().forward(x * 0 if len(x[x > 5]) else x)", "branches on the values"),
        ("super().forward(x * 0.5 if torch.jit.is_tracing() else x)", "outputs differ by"),
    ],
)
def test_a_model_that_would_convert_wrongly_stays_native(forward, reason, digits, cli, monkeypatch):
    save_torch(digits)
    Path("code.py").write_text(
        f"{Path(CODE).read_text()}\nclass Odd(Net):\n def forward(self, x): return {forward}"
    )
    monkeypatch.setattr(engine, "_VALUES_TO_REPAY", 1)
    run = (
        "prioritize",
        "--model",
        "net.pt",
        "--model-code",
        "code.py::Odd",
        "--inputs",
        digits.pool,
        "--out",
        "run",
    )
    assert reason in cli(*run)
    assert summary()["engine"] == "native"
    assert_scores(ranking(), digits.p)
    assert reason in cli(*run, "--engine", "onnxruntime", status=2)


@pytest.mark.parametrize(
    ("forward", "branches"),
    [
        (lambda x: max(x.flatten().tolist()) > 5, True),
        (lambda x: x.numpy().max() > 5, True),
        (lambda x: np.max(np.asarray(x)) > 5, True),
        (lambda x: len(x.nonzero()), True),
        (lambda x: len(x.unique()), True),
        (lambda x: x.masked_select(x > 5).numel(), True),
        (lambda x: x[x > 5].shape[0], True),
        (lambda x: float(x.sum()), True),
        (lambda x: x.where(x > 5, 0)[:, x.argsort()[0]] if x.shape[1] == 3 else x, False),
    ],
)
def test_every_way_of_reading_a_tensors_values_counts_as_a_branch(forward, branches):
    import torch

    from distgini.models.export import NotConvertible
    from distgini.models.torch.export import refuse_branches

    with pytest.raises(NotConvertible) if branches else nullcontext():
        refuse_branches(lambda: forward(torch.ones(2, 3)))


@pytest.mark.slow
def test_a_model_of_text_whose_own_code_branches_is_not_converted():
    import torch

    from distgini.models.export import NotConvertible
    from distgini.models.torch.export import to_onnx

    module = torch.nn.Embedding(9, 2)

    def run(ids):
        return module(ids).mean(1) * (2 if (ids == 7).any() else 1)

    with pytest.raises(NotConvertible, match="branches"):
        to_onnx(module, run, {"input_ids": torch.ones(2, 3, dtype=int)}, (0, 1), is_program=False)


@pytest.mark.slow
def test_many_workers_run_the_native_model_until_its_copy_is_ready(digits, cli, monkeypatch):
    save_torch(digits)
    # The export waits until the workers have run some rows, and they then wait for its result.
    Path("code.py").write_text(
        f"""{Path(CODE).read_text()}
import glob, time
class Slow(Net):
    def forward(self, x):
        def n_shards():
            return len(glob.glob({str(Path("run/shards").absolute())!r} + "/*.arrow"))
        while torch.jit.is_tracing() and n_shards() < 8:
            time.sleep(0.1)
        if not torch.jit.is_tracing() and n_shards() >= 8 and len(x) == 8 and "ray" in sys.modules:
            time.sleep(1)
        return super().forward(x)
import sys
"""
    )
    monkeypatch.setattr(engine, "_VALUES_TO_REPAY", 1)
    monkeypatch.setattr(engine, "_TOO_FEW_TO_WORK_MEANWHILE", 1)
    model = ("--model", "net.pt", "--model-code", "code.py::Slow")
    cli("prioritize", *model, "--inputs", digits.pool, "--shard-rows", 8, "--workers", 2, "--out", "run")
    assert (summary()["engine"], summary()["rows_inferred"]) == ("onnxruntime", len(digits.x))
    assert_scores(ranking(), digits.p)
    checked = {entry["what"]: entry["rows"] for entry in summary()["checked"]}
    assert 0 < checked["reused outputs"] < len(digits.x)  # the native shards, which the copy has taken over


def test_a_copy_that_measures_slower_is_used_only_where_the_import_would_cost_more():
    def chooser(n_rows):
        return engine.EngineChooser(None, None, (), None, None, None, n_rows)

    timings = {"native": 1e-3, "onnxruntime": 1.25e-3}
    chooser(1000)._check_faster(timings)
    with pytest.raises(engine._StaysNative, match=r"only 0\.80 of its speed"):
        chooser(10**8)._check_faster(timings)


@pytest.mark.parametrize("kind", ["keras", pytest.param("torch", marks=pytest.mark.slow), "onnx"])
def test_half_precision_is_really_used_and_its_effect_is_measured(kind, digits, cli):
    model, pool, p = ("--model", digits.model), digits.pool, digits.p
    if kind == "torch":
        model = save_torch(digits)
    if kind == "onnx":
        save_onnx("m.onnx", "g (float[N,3] x) => (float[N,3] p) { z = Mul(x, x) p = Softmax(z) }")
        np.save(pool := "x.npy", x := np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32))
        model, p = ("--model", "m.onnx"), np.exp(x * x) / np.exp(x * x).sum(axis=1, keepdims=True)
    run = ("prioritize", *model, "--inputs", pool, "--out", "run")
    cli(*run)
    assert "rank correlation" in cli(*run, "--precision", "half")
    assert summary()["rows_inferred"] == len(p)
    assert 1e-5 < np.abs(by_row(ranking(), "confidence") - p.max(axis=1)).max() < 0.1
    assert 0.99 < summary()["half_precision"]["rank_correlation"] < 1


def test_half_precision_warns_when_it_scrambles_the_ranking(cli):
    weights = "<float[2,2] w = {1000.2, 1000, 1000, 1000.4}>"  # which float16 rounds to halves
    save_onnx("m.onnx", f"g (float[N,2] x) => (float[N,2] p) {weights} {{ z = MatMul(x, w) p = Softmax(z) }}")
    np.save("x.npy", np.random.default_rng(0).normal(size=(300, 2)).astype(np.float32))
    printed = cli(
        "prioritize", "--model", "m.onnx", "--inputs", "x.npy", "--out", "run", "--precision", "half"
    )
    assert "Warning: Half precision moves the ranking far" in printed


def test_a_value_that_is_not_finite_in_half_precision_is_not_blamed_on_the_row(cli):
    save_onnx("m.onnx", "g (float[N,2] x) => (float[N,2] z) { z = Exp(x) }")
    np.save("x.npy", np.float32([[1, 2], [3, 400]]))
    run = ("prioritize", "--model", "m.onnx", "--inputs", "x.npy", "--out", "run")
    assert "--precision" not in cli(*run, status=2)
    assert "Use --precision full" in cli(*run, "--precision", "half", status=2)
