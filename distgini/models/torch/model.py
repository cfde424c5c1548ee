"""The entry point of the PyTorch back end, which chooses the class that runs a module."""

from typing import Any

from distgini.models.base import ModelSpec
from distgini.models.torch import loading
from distgini.models.torch.detector import TorchDetector
from distgini.models.torch.network import TorchNetwork
from distgini.models.torch.network import gpu_name as gpu_name
from distgini.models.torch.network import why_no_gpu as why_no_gpu
from distgini.models.torch.plain_model import TorchModel
from distgini.models.torch.timm_model import TimmModel


def _adapt(loaded: loading.Loaded, spec: ModelSpec) -> TorchNetwork:
    return TorchDetector(loaded, spec) if spec.file.is_detector else TorchModel(loaded, spec)


def from_object(module: Any, spec: ModelSpec) -> TorchNetwork:
    """Wrap a module that is already in memory. One from timm brings its own preprocessing."""
    module = TorchNetwork.on_device(module, spec)
    if spec.file.preprocesses:
        return TimmModel(module, module.pretrained_cfg, spec)
    return _adapt(loading.Loaded(module), spec)


def load(spec: ModelSpec) -> TorchNetwork:
    return _adapt(loading.load(spec.file), spec)
