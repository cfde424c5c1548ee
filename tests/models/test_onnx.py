"""An ONNX file says what it takes and which classes it has, and gives the scores of its graph."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_scores, save_onnx, softmax

from distgini import prioritize
from distgini.models import backends
from distgini.models.base import ModelSpec, Preprocessing
from distgini.models.export import NotConvertible
from distgini.models.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("ignore")
PIXELS = np.random.default_rng(0).integers(0, 256, (12, 16, 16, 3), np.uint8)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_onnx_metadata_gives_classes_and_columns():
    import onnx

    save_onnx("m.onnx")
    model = onnx.load("m.onnx")
    onnx.helper.set_model_props(
        model, {"names": "{0: 'x', 1: 'y', 2: 'z'}", "feature_names": '["a", "b", "c"]'}
    )
    onnx.save(model, "m.onnx")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=list("abc"))
    frame[list("cab")].assign(other=1.5).to_csv("pool.csv", index=False)
    run = prioritize("m.onnx", "pool.csv", workers=1)
    assert_scores(run.ranking, softmax(frame.to_numpy()))
    assert run["classes"] == ["x", "y", "z"]


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_an_onnx_pipeline_of_text():
    from skl2onnx import to_onnx
    from skl2onnx.common.data_types import StringTensorType
    from sklearn.feature_extraction.text import CountVectorizer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    texts = ["good stuff", "bad stuff", "good good", "so bad"]
    model = make_pipeline(CountVectorizer(lowercase=False), LogisticRegression()).fit(
        texts, ["yes", "no", "yes", "no"]
    )
    Path("m.onnx").write_bytes(
        to_onnx(model, initial_types=[("text", StringTensorType([None, 1]))]).SerializeToString()
    )
    assert_scores(prioritize("m.onnx", texts, workers=1).ranking, model.predict_proba(texts))


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_graph_that_rescales_gets_bytes_and_one_class_for_all_is_warned_of():
    graph = """g (float[N,16,16,3] x) => (float[N,3] y) <float divisor = {255}> {
        scaled = Div(x, divisor)
        y = ReduceMean<axes = [1, 2], keepdims = 0>(scaled) }"""
    save_onnx("m.onnx", graph)
    run = prioritize("m.onnx", PIXELS, outputs="logits", workers=1)
    assert_scores(run.ranking, softmax(PIXELS.mean(axis=(1, 2)) / 255), tolerance=1e-6)
    assert not any("one class" in warning for warning in run["warnings"])
    shifted = prioritize("m.onnx", PIXELS, outputs="logits", mean=[0, 0, -9], workers=1)
    assert any("one class for 12 of 12" in warning for warning in shifted["warnings"])


def test_an_onnx_layer_is_averaged_before_it_leaves_the_device():
    save_onnx(
        "m.onnx",
        "g (float[N,3,8,8] x) => (float[N,3] p) "
        "{ m = MaxPool<kernel_shape=[2,2]>(x) a = GlobalAveragePool(m) p = Flatten(a) }",
    )
    model = backends.load(ModelSpec(backends.inspect("m.onnx", None, False)))
    results = Predictor(model).predict(np.ones((2, 3, 8, 8), np.float32), frozenset(["activations"]))
    assert results["activations"].tolist() == [[1] * 6] * 2
    assert {
        len(output.shape) for session in model._sessions.values() for output in session.get_outputs()
    } == {2}


def test_half_precision_never_serialises_a_model_with_its_external_weights(monkeypatch):
    import onnx

    random = np.random.default_rng(0)
    kernel, rows = np.float32(random.normal(size=(64, 200)) / 8), np.float32(random.normal(size=(5, 64)))
    save_onnx("m.onnx", "g (float[N,64] x) => (float[N,200] p) { z = MatMul(x, kernel) p = Softmax(z) }")
    graph = onnx.load("m.onnx")
    graph.graph.initializer.append(onnx.numpy_helper.from_array(kernel, "kernel"))
    onnx.save(graph, "m.onnx", save_as_external_data=True, location="m.data")

    # The limit of 2 GiB is lowered until even the halved weights exceed it.
    serialize = onnx.ModelProto.SerializeToString

    def serialize_within_limit(model, **options):
        content = serialize(model, **options)
        assert len(content) < kernel.nbytes / 4
        return content

    monkeypatch.setattr(onnx.ModelProto, "SerializeToString", serialize_within_limit)
    model = backends.load(ModelSpec(backends.inspect("m.onnx", None, False), precision="half"))
    error = np.abs(model.forward(rows, frozenset())["outputs"] / softmax(rows @ kernel) - 1).max()
    assert 1e-5 < error < 1e-2  # rounded, but no more than that


def test_an_exported_graph_stands_alone_and_gives_the_same_outputs():
    import onnx

    from distgini.models.onnx.converted import ConvertedModel

    graph = """g (float[N,16,16,3] x) => (float[N,16,16,400] other, float[N,1,1,400] logits) {
        other = MatMul(x, kernel)
        logits = ReduceMean<axes=[1,2]>(other)
    }"""
    save_onnx("m.onnx", graph)
    saved = onnx.load("m.onnx")
    kernel = np.float32(np.random.default_rng(0).normal(size=(3, 400)))
    saved.graph.initializer.append(onnx.numpy_helper.from_array(kernel, "kernel"))
    onnx.save(saved, "m.onnx", save_as_external_data=True, location="m.data")
    model = backends.load(ModelSpec(backends.inspect("m.onnx", None, False), Preprocessing(mean=(0.5,))))
    copy = ConvertedModel("copy", model.export(), model.describe()[0])
    expected = (PIXELS / 255 - 0.5).mean(axis=(1, 2)) @ kernel
    np.testing.assert_allclose(copy.forward(PIXELS, frozenset())["outputs"], expected, atol=1e-5)

    save_onnx("ids.onnx", "g (int64[N,3] x) => (float[N,3] y) { y = Cast<to=1>(x) }")
    with pytest.raises(NotConvertible, match="one input of floats"):
        backends.load(ModelSpec(backends.inspect("ids.onnx", None, False))).export()
