"""PyTorch checkpoints and timm models give the scores that their own library gives."""

import argparse
import json
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import assert_scores, save_onnx, softmax

from distgini import InputError, prioritize
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.models.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("ignore")
PIXELS = np.random.default_rng(0).integers(0, 256, (12, 16, 16, 3), np.uint8)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_checkpoint_is_searched_for_the_weights_that_fit(capsys):
    import torch

    Path("net.py").write_text("import torch\ndef build():\n    return torch.nn.Linear(4, 3)")
    student, average, rows = torch.nn.Linear(4, 3), torch.nn.Linear(4, 3), torch.randn(9, 4)
    checkpoint = {
        "critic": torch.nn.Linear(4, 1).state_dict(),
        "states": [{f"module.backbone.{name}": tensor for name, tensor in student.state_dict().items()}],
        "ema": average.state_dict(),
        "args": argparse.Namespace(best=np.float64(0.9)),
    }
    torch.save(checkpoint, "last.pt")
    for path, module in (("last.pt", student), ("last.pt::ema", average)):
        run = prioritize(path, rows, model_code="net.py::build", outputs="logits", workers=1)
        assert_scores(run.ranking, softmax(module(rows).detach().numpy()))
    assert "under 'states/0/backbone' are used. Those under 'ema' fit too" in capsys.readouterr().err
    torch.save({"critic": checkpoint["critic"]}, "last.pt")
    with pytest.raises(InputError, match="is 1×4, not 3×4"):
        prioritize("last.pt", rows, model_code="net.py::build", workers=1)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_timm_model():
    timm = pytest.importorskip("timm", reason="timm needs a torchvision that fits the installed torch")
    import torch

    module = timm.create_model("test_resnet", num_classes=5).eval()
    module.fc.weight.data *= 50
    timm.models._hub.save_for_hf(module, "model", safe_serialization=True)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(module))
    images = list(map(Image.fromarray, PIXELS))
    expected = softmax(module(torch.stack(list(map(transform, images)))).detach().numpy())
    for model in ("model", module):
        assert_scores(prioritize(model, images, workers=1).ranking, expected)


@pytest.mark.slow
def test_a_timm_model_with_its_weights_in_several_files_is_refused(monkeypatch):
    from safetensors.numpy import save_file

    from distgini.models.transformers import model as transformers_model

    # The refusal comes before any use of timm, so an empty module stands in where it is not installed.
    monkeypatch.setitem(sys.modules, "timm", module_from_spec(ModuleSpec("timm", None)))
    Path("model").mkdir()
    Path("model/config.json").write_text(json.dumps({"architecture": "test_resnet", "pretrained_cfg": {}}))
    weight_map = {f"layer{part}.weight": f"model-0000{part}-of-00002.safetensors" for part in (1, 2)}
    Path("model/model.safetensors.index.json").write_text(json.dumps({"weight_map": weight_map}))
    for name, file in weight_map.items():
        save_file({name: np.ones(1, np.float32)}, f"model/{file}")
    spec = ModelSpec(backends.inspect("model", None, False))
    with pytest.raises(InputError, match="model: a timm model needs its weights in one file"):
        transformers_model.load(spec)


def test_a_module_that_needs_its_layout_keeps_it():
    import torch

    from distgini.models.torch import loading
    from distgini.models.torch.plain_model import TorchModel

    class Viewing(torch.nn.Conv2d):
        def forward(self, rows):
            return super().forward(rows).view(-1, 24)

    save_onnx("m.onnx")
    spec = ModelSpec(backends.inspect("m.onnx", None, False), row_shape=(3, 5, 6), is_shape_given=True)
    module, rows = Viewing(3, 2, 3), np.random.default_rng(0).random((2, 3, 5, 6), np.float32)
    expected = module(torch.tensor(rows)).detach().numpy()
    assert Predictor(TorchModel(loading.Loaded(module), spec)).predict(rows)["outputs"] == pytest.approx(
        expected, abs=1e-5
    )
