"""The entry point of the ONNX back end, which chooses the class that runs a file."""

from distgini.models.base import ModelSpec
from distgini.models.onnx.network import OnnxModel
from distgini.models.onnx.runtime import gpu_name as gpu_name
from distgini.models.onnx.runtime import why_no_gpu as why_no_gpu
from distgini.models.onnx.with_processor import OnnxImageModel, OnnxTextModel


def load(spec: ModelSpec) -> OnnxModel:
    if not spec.file.preprocesses:
        return OnnxModel(spec)
    if spec.file.takes_text:
        return OnnxTextModel(spec)
    return OnnxImageModel(spec)
