"""An ONNX graph as one message, with its weights inside and the classifier's output alone."""

from copy import deepcopy
from pathlib import Path
from typing import Any

import onnx
from onnx import TensorProto, helper

from distgini.models.export import NotConvertible

_OUTPUT = "distgini_outputs"
_MOST_BYTES = 2_000_000_000  # a little below the 2 GiB at which a message ends
_QUANTISED = ("Quantize", "Dequantize", "QLinear", "Integer", "NBits")


def standalone_graph(model: Any, output: str, folder: Path, n_bytes: int) -> bytes:
    """Serialise a graph whose only output is the tensor `output`, as (n, width) floats.

    `folder` holds its external weights, and `n_bytes` is the size of all its files.
    """
    if n_bytes > _MOST_BYTES:
        raise NotConvertible("it is larger than 2 GB")
    for node in model.graph.node:
        if node.domain == "ai.onnx.ml":
            raise NotConvertible("it is not a neural network")
        if any(word in node.op_type for word in _QUANTISED):
            raise NotConvertible("it is quantised already")
    model = deepcopy(model)
    onnx.load_external_data_for_model(model, str(folder))
    model.graph.node.append(helper.make_node("Flatten", [output], [f"{_OUTPUT}_flat"], axis=1))
    model.graph.node.append(helper.make_node("Cast", [f"{_OUTPUT}_flat"], [_OUTPUT], to=TensorProto.FLOAT))
    del model.graph.output[:]
    model.graph.output.append(helper.make_tensor_value_info(_OUTPUT, TensorProto.FLOAT, [None, None]))
    return bytes(model.SerializeToString())
