"""Which tensors of an ONNX graph are its output, its neurons and its features."""

from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from distgini.models import structure

_COUNTED = {
    "Relu",
    "LeakyRelu",
    "PRelu",
    "Elu",
    "Selu",
    "Celu",
    "Gelu",
    "Clip",
    "Sigmoid",
    "HardSigmoid",
    "HardSwish",
    "Mish",
    "Softplus",
    "Tanh",
    "MaxPool",
}
_DENSE = {"Gemm", "MatMul"}
_RELABELLING = {"Identity", "Reshape", "Squeeze", "Flatten", "Cast"}
_FLOATS = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE)


def add_mean(model: Any, tensor: str, axes: tuple[int, ...]) -> str:
    """Add a node that averages a tensor over some axes, and return the name of its output."""
    name = f"distgini_mean_of_{tensor}"
    opset = next(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))
    if opset < 18:
        node = helper.make_node("ReduceMean", [tensor], [name], axes=axes, keepdims=0)
    else:  # where the axes have become an input
        model.graph.initializer.append(numpy_helper.from_array(np.array(axes, np.int64), f"{name}_axes"))
        node = helper.make_node("ReduceMean", [tensor, f"{name}_axes"], [name], keepdims=0)
    model.graph.node.append(node)
    return name


class Graph:
    def __init__(self, graph: Any, model: object, output: str | None, folder: Path) -> None:
        """`folder` holds the files of external weights."""
        self._folder = str(folder)
        self._constants = {tensor.name: tensor for tensor in graph.initializer}
        self._producers = {name: node for node in graph.node for name in node.output}
        outputs = {}
        for value in graph.output:
            producer = self._producers.get(value.name)
            if producer is not None and producer.op_type == "ZipMap":  # scikit-learn's list of dicts
                outputs[value.name] = producer.input[0]
            elif value.type.tensor_type.elem_type in _FLOATS:
                outputs[value.name] = value.name
        self.output: str = structure.chosen_output(model, outputs, output)
        needed, nodes = {self.output}, []
        for node in reversed(graph.node):
            if needed & set(node.output):
                needed |= set(node.input)
                nodes.append(node)
        self._nodes, last = nodes[::-1], self._origin(self.output)
        self.layers = {
            node.name or node.output[0]: node
            for node in self._nodes
            if node.op_type in _COUNTED | _DENSE | {"Conv", "GlobalAveragePool"} and node.output[0] != last
        }

    def _origin(self, tensor: str) -> str:
        while tensor in self._producers and self._producers[tensor].op_type in _RELABELLING:
            tensor = self._producers[tensor].input[0]
        return tensor

    def counts(self, layer: str) -> bool:
        return self.layers[layer].op_type in _COUNTED

    @property
    def convolves(self) -> bool:
        return any(node.op_type == "Conv" for node in self._nodes)

    def has_channels_first(self, tensor: str) -> bool:
        """Return whether a tensor is (n, channels, …). Keras exports transpose around each convolution."""
        while (node := self._producers.get(tensor)) is not None and node.op_type not in _DENSE:
            if node.op_type == "Conv" or "Pool" in node.op_type:
                return True
            if node.op_type == "Transpose" and node.attribute:
                order = list(node.attribute[0].ints)
                return len(order) > 3 and order[1] == len(order) - 1
            tensor = next(
                (name for name in node.input if name in self._producers and self._producers[name].input), ""
            )
        return False

    def last_dense(self) -> Any:
        return next(
            (
                node
                for node in reversed(self._nodes)
                if node.op_type in _DENSE and self.constant(node.input[1]) is not None
            ),
            None,
        )

    def constant(self, tensor: str) -> np.ndarray | None:
        if (tensor := self._origin(tensor)) in self._constants:
            return numpy_helper.to_array(copy(self._constants[tensor]), self._folder)
        node = self._producers.get(tensor)
        return (
            numpy_helper.to_array(copy(node.attribute[0].t), self._folder)
            if node is not None and node.op_type == "Constant"
            else None
        )

    def weights(self, dense: Any) -> tuple[np.ndarray, Any]:
        """Return a dense node's kernel and bias. After a MatMul, the bias is added by a node of its own."""
        kernel = np.asarray(self.constant(dense.input[1]))
        flags = {item.name: helper.get_attribute_value(item) for item in dense.attribute}
        added = [
            name
            for node in self._nodes
            if node.op_type == "Add" and dense.output[0] in node.input
            for name in node.input
        ]
        biases = (self.constant(name) for name in [*dense.input[2:], *added])
        return kernel.T if flags.get("transB") else kernel, next(
            (item for item in biases if item is not None), 0
        )
