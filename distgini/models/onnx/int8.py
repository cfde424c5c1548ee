"""Making an ONNX graph compute in bytes, with ONNX Runtime's own quantisation."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnxruntime import quantization

from distgini.core import processor

_PRODUCTS = ("MatMul", "Gemm")
# What lies between convolutions is quantised too, so that the values can stay bytes from one to the next.
_CONVOLUTIONAL = ["Conv", "Add", "Relu", "Clip", "MaxPool", "AveragePool", "Concat"]


class _Calibration(quantization.CalibrationDataReader):
    def __init__(self, feeds: Iterable[dict[str, np.ndarray]]) -> None:
        self._feeds = iter(feeds)

    def get_next(self) -> Any:
        return next(self._feeds, None)


def _head(nodes: list[Any]) -> list[str]:
    """Return the names of the last matrix product and the nodes after it, which give the outputs."""
    products = [index for index, node in enumerate(nodes) if node.op_type in _PRODUCTS]
    last_convolution = max((index for index, node in enumerate(nodes) if node.op_type == "Conv"), default=0)
    start = max([*products[-1:], last_convolution])
    return [node.name for node in nodes[start:]]


def to_int8(graph: bytes, feeds: Iterable[dict[str, np.ndarray]]) -> bytes:
    """Quantise a graph, but for its last layer. `feeds` are its inputs for a few real rows, one by one.

    A convolutional network gets fixed ranges for its activations, from the feeds. Those of a transformer
    differ too much from row to row, so it finds them for each batch.
    """
    model = onnx.load_from_string(graph)
    nodes = list(model.graph.node)
    for number, node in enumerate(nodes):
        node.name = node.name or f"distgini_node_{number}"
    n_convolutions = sum(node.op_type == "Conv" for node in nodes)
    n_products = sum(node.op_type in _PRODUCTS for node in nodes)
    settings = {
        "per_channel": True,
        "reduce_range": not processor.has_int8_products(),  # without which sums of bytes overflow
        "nodes_to_exclude": _head(nodes),
    }
    with tempfile.TemporaryDirectory(prefix="distgini-int8-") as folder:
        result = Path(folder, "int8.onnx")
        if n_convolutions and n_convolutions >= n_products / 2:
            quantization.quantize_static(
                model,
                result,
                _Calibration(feeds),
                op_types_to_quantize=_CONVOLUTIONAL,
                activation_type=quantization.QuantType.QUInt8,
                extra_options={"CalibMovingAverage": True},  # so that one row's outlier sets no range
                **settings,
            )
        else:
            quantization.quantize_dynamic(model, result, op_types_to_quantize=["MatMul"], **settings)
        return result.read_bytes()
