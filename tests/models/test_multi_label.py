"""A multi-label model of each framework is ranked by its own sigmoids, and says what it is where it can."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from support import by_row, ranking, save_onnx, summary

import distgini
from distgini.models import backends, sigmoid_head

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
ROWS = np.float32(np.random.default_rng(0).normal(size=(30, 3)) * 3)
RUN = ("prioritize", "--out", "run", "--model")
ON_RAY = ("--workers", 1)


def assert_is_ranked_by(p):
    assert summary()["task"] == "multi-label"
    assert summary()["predicted"] == (p >= 0.5).sum(axis=0).tolist()
    expected_errors = np.minimum(p, 1 - p).sum(axis=1)
    np.testing.assert_allclose(by_row(ranking(method="expected-errors")), expected_errors, atol=1e-4)


@pytest.fixture
def bert():
    """A multi-label BERT with its tokenizer, and its probabilities for the texts of pool.txt."""
    import small_models as small
    import torch

    model, tokenizer = small.bert(problem_type="multi_label_classification"), small.tokenizer()
    Path("pool.txt").write_text("\n".join(small.texts()))
    with torch.no_grad():
        logits = [model(**tokenizer(text, return_tensors="pt")).logits for text in small.texts()]
    return model, tokenizer, expit(np.vstack(logits))


@pytest.mark.usefixtures("ray_running")
def test_a_transformers_folder_declares_the_task_and_is_no_second_opinion(bert, cli):
    import small_models as small

    model, tokenizer, p = bert
    for folder, network in (("model", model), ("single", small.bert())):
        network.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    cli(*RUN, "model", "--inputs", "pool.txt", *ON_RAY)
    assert_is_ranked_by(p)
    assert summary()["classes"] == ["cold", "mild", "hot"]
    given = ("--model", "single", "--inputs", "pool.txt", "--second-opinion", "model", "--out", "other")
    assert "a second opinion must give one class" in cli("prioritize", *given, status=2)


def test_a_pipeline_declares_the_task(bert):
    import transformers

    model, tokenizer, p = bert
    pipeline = transformers.pipeline("text-classification", model, tokenizer=tokenizer)
    distgini.prioritize(pipeline, "pool.txt", out="run")
    assert_is_ranked_by(p)


def test_a_configuration_declares_the_task_of_an_onnx_graph_also_without_its_tokenizer(cli):
    save_onnx("m.onnx", "g (float[N,3] pixel_values) => (float[N,3] logits) { logits = Neg(pixel_values) }")
    config = {"problem_type": "multi_label_classification", "id2label": dict(enumerate("abc"))}
    Path("config.json").write_text(json.dumps(config))
    np.save("x.npy", ROWS)
    cli(*RUN, "m.onnx", "--inputs", "x.npy")
    assert_is_ranked_by(expit(-ROWS))
    assert summary()["classes"] == ["a", "b", "c"]


@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize("operation", ["Sigmoid", "Identity"])
def test_an_onnx_graph_with_the_option(operation, cli):
    save_onnx("m.onnx", f"g (float[N,3] x) => (float[N,3] y) {{ y = {operation}(x) }}")
    np.save("x.npy", ROWS)
    cli(*RUN, "m.onnx", "--inputs", "x.npy", "--task", "multi-label", *ON_RAY)
    assert_is_ranked_by(expit(ROWS))


@pytest.mark.usefixtures("ray_running")
def test_pytorch_weights_with_the_option(cli):
    import torch

    torch.manual_seed(0)
    torch.save((module := torch.nn.Linear(3, 4)).state_dict(), "weights.pt")
    Path("net.py").write_text("import torch\ndef build(): return torch.nn.Linear(3, 4)")
    np.save("x.npy", ROWS)
    given = ("weights.pt", "--model-code", "net.py::build", "--inputs", "x.npy", "--task", "multi-label")
    cli(*RUN, *given, *ON_RAY)
    assert_is_ranked_by(torch.sigmoid(module(torch.from_numpy(ROWS))).detach().numpy())


@pytest.mark.usefixtures("ray_running")
def test_a_keras_sigmoid_declares_the_task_which_attack_and_retrain_refuse(keras, cli):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(4, activation="sigmoid")])
    model.save("m.keras")
    np.save("x.npy", ROWS)
    p = np.asarray(model(ROWS))
    cli(*RUN, "m.keras", "--inputs", "x.npy", *ON_RAY)
    assert_is_ranked_by(p)
    assert distgini.prioritize(model, ROWS)["task"] == "multi-label"

    given = ("--model", "m.keras", "--inputs", "x.npy", "--out", "other")
    assert "need one class for each row" in cli("attack", *given, status=2)
    assert "training_set()" in cli("retrain", *given, "--train", "x.npy", status=2)
    cli("prioritize", *given, "--outputs", "logits", *ON_RAY)
    assert summary("other")["task"] == "single-label"


@pytest.mark.parametrize(
    ("units", "activation", "loss", "task"),
    [
        (4, "sigmoid", "binary_crossentropy", "multi-label"),
        (4, "sigmoid", "sparse_categorical_crossentropy", ""),
        (4, "softmax", "binary_crossentropy", ""),
        (1, "sigmoid", "binary_crossentropy", ""),
    ],
)
def test_only_a_sigmoid_over_several_classes_without_a_categorical_loss_declares_it(
    units, activation, loss, task, keras
):
    rows = keras.Input((3,))
    hidden = keras.layers.Dense(5, activation="sigmoid")(rows)
    model = keras.Model(rows, keras.layers.Activation(activation)(keras.layers.Dense(units)(hidden)))
    model.compile("sgd", loss)
    assert sigmoid_head.task_of_object(model) == task
    for name in ("m.keras", "m.h5"):
        model.save(name)
        assert backends.inspect(name, None, False).task == task
