"""An ONNX file says what it takes and which classes it has, and gives the scores of its graph."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_scores, save_onnx, softmax

from distgini import prioritize
from distgini.models import backends
from distgini.models.base import ModelSpec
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
