"""What reaches the device, in which batches, and on which thread."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from support import save_onnx

from distgini.core.types import VIEWS
from distgini.data.chunks import file_groups
from distgini.data.dataset import Dataset
from distgini.inference.extraction import Extraction, name_hashes
from distgini.models import backends, batch_sizes
from distgini.models.base import Model, ModelSpec, Preprocessing, as_float_rows
from distgini.models.predictor import Predictor
from distgini.models.views import views
from distgini.storage.location import File, Location
from distgini.storage.shards import ArrowFile

PREPROCESSING = Preprocessing((2.0,), (0.1, 0.5, 0.9), (0.2, 0.3, 0.4))


def identity_model(backend, shape):
    """A model whose outputs are its preprocessed inputs."""
    if backend == "onnx":
        save_onnx(
            "m.onnx", f"g (float[N,{','.join(map(str, shape))}] x) => (float[N,90] p) {{ p = Flatten(x) }}"
        )
        return backends.load(ModelSpec(backends.inspect("m.onnx", None, False), PREPROCESSING))
    if backend == "keras":
        from distgini.models.keras.model import KerasModel

        import keras  # isort: skip

        return KerasModel(
            keras.Sequential([keras.Input(shape), keras.layers.Reshape((90,))]), preprocessing=PREPROCESSING
        )
    import torch

    convolution = torch.nn.Conv2d(3, 3, 1, bias=False)  # so that channels last are tried
    convolution.weight.data = torch.eye(3)[..., None, None]
    torch.save(torch.nn.Sequential(*[convolution] * (shape[0] == 3), torch.nn.Flatten()), "m.pt")
    spec = ModelSpec(
        backends.inspect("m.pt", None, True), PREPROCESSING, row_shape=shape, is_shape_given=True
    )
    return backends.load(spec)


@pytest.mark.parametrize("backend", ["torch", "onnx", "keras"])
@pytest.mark.parametrize("shape", [(3, 5, 6), (5, 6, 3)])
def test_the_device_preprocesses_and_makes_views_as_numpy_does(backend, shape):
    model = identity_model(backend, shape)
    pixels = np.random.default_rng(0).integers(0, 256, (7, *shape), np.uint8)
    floats = PREPROCESSING(as_float_rows(pixels), shape)
    expected = np.stack(views(floats, 2 if shape[0] == 3 else 1), 1).reshape(7, 3, -1)
    for rows in (pixels, as_float_rows(pixels)):
        predictor = Predictor(model, 4)
        results = predictor.predict(rows, frozenset([VIEWS]))
        assert results["outputs"] == pytest.approx(floats.reshape(7, -1), abs=1e-5)
        assert results[VIEWS] == pytest.approx(expected, abs=1e-5)
    staged = predictor.stage(pixels[:4]).content
    assert staged.are_bytes if backend == "onnx" else "uint8" in str(staged.dtype)


class SmallDevice(Model):
    """It overflows above 4,096 tokens."""

    name, input_shape, tokenize = "small", (None,), staticmethod(lambda texts: ([], []))
    describe = None

    def __init__(self):
        self.calls = []

    def device(self):
        return "GPU"

    def forward(self, batch, columns):
        self.calls.append(len(batch))
        if batch.size > 4096:
            raise MemoryError
        return {"outputs": batch[:, 0, :2]}

    def is_out_of_memory(self, error):
        return isinstance(error, MemoryError)


def test_one_overflow_on_long_texts_halves_the_batch_once():
    predictor = Predictor(model := SmallDevice())
    rows = np.arange(16 * 512).reshape(16, 1, 512)
    assert predictor.predict(rows)["outputs"].tolist() == rows[:, 0, :2].tolist()
    assert (model.calls, predictor.batch_size) == ([16, 8, 8], 128)


def test_shards_hold_whole_batches():
    assert batch_sizes.shard_rows(128, 512, may_use_gpu=False) == 512
    assert batch_sizes.shard_rows(4096, 300, may_use_gpu=False) == 3900
    assert Predictor(identity_model("onnx", (3, 5, 6)), most_rows=128).batch_size == 128
    files = [File(Location(f"/{number}"), 1000, "") for number in range(5000)]
    for shard_rows, batch in ((1024, 1024), (4096, 96), (128, 4)):
        groups = list(file_groups(files, range(5000), shard_rows, batch, tapers=True))
        assert [row for group in groups for row in group] == list(range(5000))
        assert all(len(group) % batch == 0 and len(group) <= shard_rows for group in groups[:-1])
    assert len(groups[0]) == 128 > 4 * len(groups[-2])


def test_only_the_model_runs_on_the_devices_thread(tmp_path, monkeypatch):
    identity_model("onnx", (3, 5, 6))
    np.save("x.npy", np.zeros((9, 3, 5, 6), np.uint8))
    [(_, chunk)] = Dataset(["x.npy"]).chunks(100)
    spec = ModelSpec(backends.inspect("m.onnx", None, False), batch_size=4)
    job = Extraction(
        spec, frozenset(), Location(str(tmp_path / "shards")), decoders=1, listed=name_hashes([])
    )
    model, threads, lookups = backends.predictor(spec).model, set(), []
    stage, metadata = model.stage, ArrowFile.metadata
    monkeypatch.setattr(model, "stage", lambda rows: threads.add(threading.current_thread()) or stage(rows))
    monkeypatch.setattr(ArrowFile, "metadata", lambda file: lookups.append(file.name) or metadata(file))
    computed = job(job.prepare(chunk))
    assert threads
    assert threading.current_thread() not in threads
    assert (lookups, job.cache.children()) == ([], [])
    shard = job.finish(computed)
    assert replace(job, listed=name_hashes(job.cache.children())).prepare(chunk).name == shard.name
    assert lookups == [shard.name]
    backends.forget_models()
