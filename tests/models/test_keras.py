"""Model files of every kind, and which of their layers are neurons."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from distgini import InputError
from distgini.core.errors import RunError
from distgini.models import backends
from distgini.models.base import ModelSpec, Preprocessing
from distgini.models.predictor import Predictor

X = np.random.default_rng(0).integers(0, 256, (5, 8, 8, 3), np.uint8)
FLOATS = np.float32(X / 255)
EVERYTHING = frozenset(["activations", "features", "views"])

CUSTOM = """
import keras, tensorflow as tf

class Subclassed(keras.Model):
    def __init__(self, **options):
        super().__init__(**options)
        self.conv = keras.layers.Conv2D(4, 3, activation="relu")
        self.head = keras.layers.Dense(3, activation="softmax")

    def call(self, rows):
        return self.head(keras.ops.mean(self.conv(rows), (1, 2)))

class Hungry(keras.layers.Layer):
    def compute_output_shape(self, shape):
        return shape

    def call(self, rows):
        size = tf.where(tf.shape(rows)[0] > 2, tf.constant(2**50, tf.int64), 1)
        return rows + 0 * tf.random.uniform([size])[0]
"""


def load(path, code=None, trust=False, **others):
    spec = ModelSpec(backends.inspect(str(path), code, trust), **others)
    return Predictor(backends.load(spec), spec.batch_size)


def custom(name):
    Path("custom.py").write_text(CUSTOM)
    return runpy.run_path("custom.py")[name]


def sequential(k):
    body = [k.layers.Conv2D(4, 3), k.layers.ReLU(), k.layers.MaxPooling2D(), k.layers.Flatten()]
    return k.Sequential([k.Input((8, 8, 3)), *body, k.layers.Dense(3, activation="softmax")])


def nested(k):
    inner = k.Sequential([k.Input((8, 8, 3)), k.layers.SeparableConv2D(5, 3, activation="relu")])
    images = k.Input((8, 8, 3))
    return k.Model(images, k.layers.Dense(3)(k.layers.GlobalAveragePooling2D()(inner(images))))


def shared(k):
    images, twice = k.Input((8, 8, 3)), k.layers.Conv2D(3, 3, activation="tanh")
    return k.Model(images, k.layers.Softmax()(k.layers.Dense(3)(k.layers.Flatten()(twice(twice(images))))))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("build", "neurons"), [(sequential, [4, 4, 3]), (nested, [5, 3]), (shared, [3, 3, 3])]
)
@pytest.mark.parametrize("form", ["3/m.keras", "3/m.h5", "2/m.h5", "2/saved"])
def test_each_kind_of_file_gives_what_keras_gives(keras, build, neurons, form):
    import tf_keras

    model = build(keras if form[0] == "3" else tf_keras)
    model.save(form[2:])
    predictor = load(form[2:])
    info, _ = predictor.model.describe()
    found = predictor.predict(X, EVERYTHING)
    assert found["outputs"] == pytest.approx(model(FLOATS).numpy(), abs=1e-5)
    assert (info.neurons, info.has_head) == (neurons, True)
    assert found["activations"].shape == (5, sum(neurons))


def test_neurons_are_channel_means_and_layers_can_be_chosen(digits, cli):
    predictor = load(digits.model)
    found = predictor.predict(digits.x, EVERYTHING)
    assert found["activations"] == pytest.approx(np.hstack(digits.arrays["activations"]), abs=1e-4)
    assert found["features"] == pytest.approx(digits.arrays["features"], abs=1e-4)
    chosen = load(digits.model, layers=("pool",), feature_layer="conv").predict(digits.x, EVERYTHING)
    assert chosen["activations"] == pytest.approx(digits.arrays["activations"][1], abs=1e-4)
    assert chosen["features"] == pytest.approx(digits.arrays["activations"][0], abs=1e-4)
    assert "46 neurons count" in cli("layers", "--model", digits.model)
    assert "Did you mean 'hidden'" in cli("layers", "--model", digits.model, "--layer", "hiden", status=2)


def test_a_rows_result_does_not_depend_on_its_batch(digits):
    predictor = load(digits.model)
    assert np.array_equal(
        predictor.predict(digits.x)["outputs"][300:303], predictor.predict(digits.x[300:303])["outputs"]
    )


def test_preprocessing_per_channel(keras):
    (model := sequential(keras)).save("m.keras")
    predictor = load("m.keras", preprocessing=Preprocessing((255,), (120, 110, 100), (60, 50, 40)))
    expected = model(np.float32((X - [120, 110, 100]) / [60, 50, 40])).numpy()
    assert predictor.predict(X)["outputs"] == pytest.approx(expected, abs=1e-5)
    with pytest.raises(InputError, match="--mean has 2 values"):
        load("m.keras", preprocessing=Preprocessing(mean=(1, 2)))


def test_a_subclassed_model_needs_its_code_and_then_has_neurons(keras):
    model = custom("Subclassed")()
    expected = model(FLOATS).numpy()
    model.save("m.keras")
    with pytest.raises(InputError, match="--model-code"):
        load("m.keras")
    predictor = load("m.keras", "custom.py", row_shape=(8, 8, 3))
    assert predictor.predict(X)["outputs"] == pytest.approx(expected, abs=1e-5)
    assert predictor.model.describe()[0].neurons == [4, 3]


def test_a_bare_saved_model_gives_its_outputs_and_no_other_layer(keras):
    (model := sequential(keras)).export("saved", verbose=False)
    predictor = load("saved")
    assert predictor.predict(X)["outputs"] == pytest.approx(model(FLOATS).numpy(), abs=1e-5)
    info, _ = predictor.model.describe()
    assert ([layer["name"] for layer in info.layers], info.features) == (["output"], None)


def test_a_classifier_of_sequences(keras):
    model = keras.Sequential([keras.Input((20, 9)), keras.layers.LSTM(6), keras.layers.Dense(1, "sigmoid")])
    model.save("m.keras")
    predictor, rows = load("m.keras"), np.random.default_rng(0).normal(size=(7, 20, 9))
    assert predictor.predict(rows)["outputs"] == pytest.approx(model(rows).numpy(), abs=1e-5)
    assert not predictor.model.describe()[0].takes_images


@pytest.mark.slow
def test_a_batch_that_does_not_fit_shrinks(keras):
    """TensorFlow retries each failed allocation for ten seconds, so this starts just above what fits."""
    from distgini.study.attacks.dispatch import attack
    from distgini.study.attacks.target import AttackTarget

    plain, images = sequential(keras), keras.Input((8, 8, 3))
    keras.Model(images, plain(custom("Hungry")()(images))).save("m.keras")
    predictor, expected = load("m.keras", "custom.py", batch_size=4), plain(FLOATS).numpy()
    assert predictor.predict(X)["outputs"] == pytest.approx(expected, abs=1e-5)
    assert predictor.batch_size == 2
    target = AttackTarget(predictor.model, (8, 8, 3), False, (0.0, 1.0), batch_size=4)
    assert attack(target, "bim", X, expected.argmax(axis=1))["fool"].all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["m.keras", "m.h5"])
def test_a_lambda_layer_needs_trust(keras, name):
    doubling = keras.layers.Lambda(lambda rows: rows * 2, output_shape=(3,))
    keras.Sequential([keras.Input((3,)), doubling]).save(name)
    with pytest.raises(InputError, match=r"Lambda.*--trust"):
        load(name)
    assert load(name, trust=True).predict(np.ones((1, 3)))["outputs"].tolist() == [[2, 2, 2]]


def test_files_that_are_no_whole_model_are_refused_before_ray_starts(keras, cli):
    sequential(keras).save_weights("m.weights.h5")
    Path("m.pt").write_text("something else")
    np.save("x.npy", X)
    for name, message in (
        ("m.weights.h5", "model.save("),
        ("m.pt", "--probabilities"),
        ("m.h5", "no such file"),
    ):
        printed = cli("prioritize", "--model", name, "--inputs", "x.npy", "--out", "run", status=2)
        assert message in printed
        assert "Ray" not in printed


def test_without_keras_2_its_extra_is_named(keras, monkeypatch):
    sequential(keras).export("saved", verbose=False)
    monkeypatch.setitem(sys.modules, "tf_keras", None)
    with pytest.raises(InputError, match="`tf-keras` extra"):
        load("saved")


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("InternalError", "Dst tensor is not initialized"),
        ("NotFoundError", "No algorithm worked!"),
        ("UnknownError", "Failed to get convolution algorithm"),
    ],
)
def test_exhausted_memory_in_disguise_halves_the_batch(digits, kind, message):
    import tensorflow as tf

    from distgini.models.keras.model import KerasModel

    def run(part, room=4):
        if part.stop - part.start > room:
            raise getattr(tf.errors, kind)(None, None, message)
        return {"rows": np.arange(9)[part]}

    predictor = Predictor(KerasModel(digits.keras_model))
    assert (predictor.in_batches(9, run)["rows"].tolist(), predictor.batch_size) == ([*range(9)], 4)
    with pytest.raises(RunError, match=message):
        predictor.in_batches(9, lambda part: run(part, 0))


@pytest.mark.slow
def test_on_a_gpu_kernels_are_deterministic_until_one_cannot_be():
    program = """
import tensorflow as tf
from tensorflow.python.framework.config import is_op_determinism_enabled as enabled
from distgini.models.keras import runtime
tf.config.list_physical_devices = lambda kind: ["a card"]
tf.config.experimental.set_memory_growth = lambda *arguments: None
runtime.tensorflow()
error = lambda message: tf.errors.UnimplementedError(None, None, message)
assert enabled() and not runtime.allow_nondeterminism(error("no such kernel"))
assert runtime.allow_nondeterminism(error("Deterministic GPU implementation is absent"))
assert not enabled()
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
