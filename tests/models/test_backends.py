"""Every back end is held to the same network, and refuses what would fail in silence."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, by_row, ranking, summary

import distgini
from distgini import InputError
from distgini.data.dataset import Dataset
from distgini.inference import reshape
from distgini.models import backends
from distgini.models.predictor import Predictor
from distgini.options.ranking import ModelOptions
from distgini.workflows.steps.model_rows import model_spec

pytestmark = pytest.mark.filterwarnings("ignore")
CODE = f"{ROOT}/tests/networks.py"


@pytest.fixture(scope="module")
def saved(digits, tmp_path_factory):
    """The options that name the same network in each kind of file."""
    import networks
    import onnx
    import torch
    from safetensors.torch import save_file

    folder = tmp_path_factory.mktemp("saved")
    net = networks.like(digits.keras_model)
    x = torch.zeros(3, 1, 8, 8)
    torch.save(
        {"epoch": 3, "state_dict": {f"module.{key}": one for key, one in net.state_dict().items()}},
        folder / "weights.pt",
    )
    save_file(net.state_dict(), folder / "weights.safetensors")
    torch.save(net, folder / "pickled.pt")
    torch.jit.script(net).save(folder / "script.pt")
    torch.export.save(
        torch.export.export(net, (x,), dynamic_shapes=[{0: torch.export.Dim("n")}]), folder / "net.pt2"
    )
    torch.export.save(torch.export.export(net, (x,)), folder / "fixed.pt2")
    torch.onnx.export(net, (x,), folder / "fixed.onnx", dynamo=False)
    torch.onnx.export(
        net, (x,), folder / "net.onnx", dynamo=False, input_names=["x"], dynamic_axes={"x": {0: "n"}}
    )
    onnx.save(
        onnx.load(folder / "net.onnx"), folder / "net.onnx", save_as_external_data=True, location="net.data"
    )
    digits.keras_model.save(folder / "unzipped", zipped=False)
    torch.export.save(torch.export.export(net.train(), (x,)), folder / "training.pt2")
    built, trusted = {"model_code": f"{CODE}::build"}, {"trust": True}
    options = {
        "weights.pt": built,
        "weights.safetensors": built,
        "pickled.pt": trusted | {"model_code": CODE},
    }
    options |= dict.fromkeys(("script.pt", "net.pt2", "fixed.pt2", "training.pt2"), trusted)
    return lambda name: {"model": folder / name} | options.get(name, {})


def load(given, pool=None, **others):
    options = ModelOptions.from_values(given)
    return backends.load(
        model_spec(options, options.model_file(), [Dataset([str(pool)])] if pool else [], **others)
    )


@pytest.mark.parametrize(
    "name",
    [
        "unzipped",
        "weights.pt",
        "weights.safetensors",
        "pickled.pt",
        "script.pt",
        "net.pt2",
        "fixed.pt2",
        "net.onnx",
        "fixed.onnx",
    ],
)
def test_equal_outputs_features_neurons_and_head(name, saved, digits):
    model = load(saved(name), digits.pool)
    rows = reshape.shaped(digits.x[:20], model.input_shape)
    found = Predictor(model).predict(rows, frozenset(["activations", "features", "views"]))
    info, head = model.describe()
    assert (info.neurons, info.width, info.takes_images) == ([6, 6, 24, 10], 10, True)
    assert found["outputs"] == pytest.approx(digits.p[:20], abs=1e-5)
    assert found["features"] == pytest.approx(digits.arrays["features"][:20], abs=1e-4)
    assert found["activations"] == pytest.approx(np.hstack(digits.arrays["activations"])[:20], abs=1e-4)
    assert found["views"][:, -1] == pytest.approx(
        digits.keras_model(digits.x[:20, :, ::-1] / 255).numpy(), abs=1e-5
    )
    assert np.array_equal(head["kernel"], digits.arrays["head"][0])


def test_a_modules_output_can_be_named(saved, digits):
    model = load(saved("weights.pt"), digits.pool, layers=("conv",), features="act")
    found = Predictor(model).predict(np.moveaxis(digits.x[:5], 3, 1), frozenset(["activations", "features"]))
    assert found["features"] == pytest.approx(digits.arrays["activations"][0][:5], abs=1e-5)
    assert (found["activations"] <= found["features"]).all()
    assert (found["activations"] < found["features"]).any()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("net.pt2", {"trust": False}, "--trust"),
        ("script.pt", {"trust": False}, "--trust"),
        ("pickled.pt", {"trust": False}, "--trust"),
        ("weights.pt", {"model_code": None}, "FILE::FUNCTION"),
        ("weights.pt", {"model_code": f"{CODE}::absent"}, "no function 'absent'"),
        ("script.pt", {}, "--input-shape"),
        ("script.pt", {"input_shape": "3,8,8"}, "fails on rows of 3×8×8"),
        ("training.pt2", {}, "model.eval"),
        ("net.onnx", {"model_output": "absent"}, "has no output 'absent'"),
    ],
)
def test_refusals(name, change, message, saved):
    with pytest.raises(InputError, match=message):
        load(saved(name) | change)


def test_a_missing_extra_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r"pip install '.\[onnx\]'"):
        load(saved("net.onnx"))


def test_a_back_end_imports_only_its_own_framework(saved):
    program = (
        "import sys; from distgini.models import backends, base; import distgini.commands.prioritize;"
        "file = backends.inspect(sys.argv[1], None, False); backends.load(base.ModelSpec(file)).describe();"
        "print(*{'tensorflow', 'torch', 'onnxruntime'} & sys.modules.keys())"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program, saved("net.onnx")["model"]])
        == b"onnxruntime\n"
    )


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_a_job_and_a_second_opinion_of_another_framework(saved, digits, cli):
    given = ("--model", saved("fixed.onnx")["model"], "--inputs", digits.pool, "--train", digits.train)
    cli(
        "prioritize",
        *given,
        "--out",
        "run",
        "--method",
        "dsa",
        "--method",
        "disagreement",
        "--second-opinion",
        digits.model,
    )
    expected = distgini.rank("dsa", digits.p, **digits.arrays)
    assert by_row(ranking("run", "dsa")) == pytest.approx(by_row(expected), rel=1e-3)
    assert summary()["comparison"][0]["disagreements"] == 0
    assert "only Keras" in cli("attack", *given[:4], "--out", "adversarial", status=2)
    assert "Relu" in cli("layers", *given[:2])


@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize("by_column", [False, True])
def test_scikit_learns_exports_rank_a_table_and_show_its_values(by_column, cli):
    from skl2onnx import to_onnx
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    random = np.random.default_rng(0)
    x = pd.DataFrame(
        {"age": random.integers(18, 70, 30).astype("f4"), "income": random.random(30, "f4").round(2)}
    )
    y, steps = random.choice([5, 15, 25], 30), [LogisticRegression(max_iter=999)]
    if by_column:
        x["town"] = pd.Series(random.choice(["Ulm", "Pau"], 30), dtype=object)
        steps.insert(0, make_column_transformer((OneHotEncoder(), ["town"]), remainder="passthrough"))
    rows = x if by_column else x.to_numpy()
    fitted = make_pipeline(*steps).fit(rows, y)
    Path("m.onnx").write_bytes(to_onnx(fitted, rows[:1]).SerializeToString())
    x.assign(label=y).to_csv("x.csv", index=False)
    cli("prioritize", "--model", "m.onnx", "--inputs", "x.csv", "--out", "run")
    assert by_row(ranking(), "confidence") == pytest.approx(fitted.predict_proba(rows).max(axis=1), abs=1e-4)
    assert (summary()["classes"], summary()["misclassified"]) == (
        ["5", "15", "25"],
        np.sum(fitted.predict(rows) != y),
    )
    assert pd.read_csv("run/queue.csv").text[0].startswith(f"age: {x.age[ranking().row[0]]:g}\nincome")


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_a_keras_model_of_two_inputs_and_two_outputs(keras, cli):
    a, b = keras.Input((3,), name="a"), keras.Input((2,), name="b", dtype="int32")
    hidden = keras.layers.Concatenate()([a, keras.layers.Flatten()(keras.layers.Embedding(9, 2)(b))])
    model = keras.Model(
        [a, b],
        [
            keras.layers.Dense(4, activation="softmax", name="kind")(hidden),
            keras.layers.Dense(1, name="size")(hidden),
        ],
    )
    model.save("m.keras")
    random = np.random.default_rng(0)
    np.savez("x.npz", **(x := {"b": random.integers(0, 9, (7, 2)), "a": random.random((7, 3))}))
    given = ("prioritize", "--model", "m.keras", "--inputs", "x.npz", "--out", "run")
    assert "--model-output" in cli(*given, status=2)
    cli(*given, "--model-output", "kind")
    assert by_row(ranking(), "confidence") == pytest.approx(
        np.max(model([x["a"], x["b"]])[0], axis=1), abs=1e-5
    )


def test_saved_tensors_are_read_without_pytorch(cli):
    import torch
    from safetensors.torch import save_file

    logits = torch.randn(4, 9, generator=torch.Generator().manual_seed(0)).T
    for dtype in (torch.float32, torch.bfloat16):
        torch.save(
            {"logits": logits.to(dtype), "labels": torch.arange(9) % 4, "ids": list("abcdefghi")}, "p.pt"
        )
        save_file({"logits": logits.to(dtype).contiguous(), "labels": torch.arange(9) % 4}, "p.safetensors")
        for name in ("p.pt", "p.safetensors"):
            cli("prioritize", "--probabilities", name, "--out", "run")
            assert by_row(ranking(), "confidence") == pytest.approx(
                logits.to(dtype).float().softmax(1).max(1)[0].numpy(), abs=1e-6
            )
            assert summary()["rows_with_truth"] == 9


def test_dropout_is_sampled_alike_for_a_row_wherever_it_is(saved, digits, keras):
    body = [keras.layers.Flatten(), keras.layers.Dropout(0.5), keras.layers.Dense(10, activation="softmax")]
    keras.Sequential([keras.Input((8, 8, 1)), *body]).save("m.keras")
    for given in (saved("weights.pt"), {"model": "m.keras"}):
        model = load(given, digits.pool)
        rows = reshape.shaped(digits.x[[0, 1, 0]], model.input_shape)
        found = Predictor(model).predict(rows, frozenset(["dropout"]))
        assert model.describe()[0].has_dropout
        assert found["dropout"][0] == pytest.approx(found["dropout"][2], abs=1e-6)
        assert len(np.unique(found["dropout"][0], axis=0)) > 10
