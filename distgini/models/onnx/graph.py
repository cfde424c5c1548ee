"""Which tensors of an ONNX graph are its output, its neurons and its features."""

from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from distgini.models import structure

# The operations whose outputs count as neurons for coverage: non-linearities and max-pooling.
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
_LAYERS = _COUNTED | _DENSE | {"Conv", "GlobalAveragePool"}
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


def _nodes_leading_to(graph: Any, tensor: str) -> list[Any]:
    """Return the nodes that a tensor depends on, in the graph's order."""
    needed = {tensor}
    nodes = []
    for node in reversed(graph.node):
        if needed & set(node.output):
            needed |= set(node.input)
            nodes.append(node)
    return nodes[::-1]


class Graph:
    """The part of a graph that computes the classifier's output. Tensors are referred to by name."""

    def __init__(self, graph: Any, model: object, output: str | None, folder: Path) -> None:
        """`model` is for messages, `output` is the user's choice, and `folder` holds external weights."""
        self._folder = str(folder)
        self._constants = {tensor.name: tensor for tensor in graph.initializer}
        self._producers = {name: node for node in graph.node for name in node.output}
        self.output: str = structure.chosen_output(model, self._float_outputs(graph), output)
        self._nodes = _nodes_leading_to(graph, self.output)
        output_origin = self._origin(self.output)
        self.layers = {
            node.name or node.output[0]: node
            for node in self._nodes
            if node.op_type in _LAYERS and node.output[0] != output_origin
        }

    def _float_outputs(self, graph: Any) -> dict[str, str]:
        """Return the name of the tensor of floats behind each output that has one."""
        tensors = {}
        for value in graph.output:
            producer = self._producers.get(value.name)
            if producer is not None and producer.op_type == "ZipMap":  # scikit-learn's list of dicts
                tensors[value.name] = producer.input[0]
            elif value.type.tensor_type.elem_type in _FLOATS:
                tensors[value.name] = value.name
        return tensors

    def _origin(self, tensor: str) -> str:
        """Return the tensor as it was before any nodes that only rename or reshape it."""
        while tensor in self._producers and self._producers[tensor].op_type in _RELABELLING:
            tensor = self._producers[tensor].input[0]
        return tensor

    def counts(self, layer: str) -> bool:
        """Return whether a layer's outputs count as neurons by default."""
        return self.layers[layer].op_type in _COUNTED

    @property
    def convolves(self) -> bool:
        return any(node.op_type == "Conv" for node in self._nodes)

    def has_channels_first(self, tensor: str) -> bool:
        """Return whether a tensor is (n, channels, …), by going back to a node that fixes the layout.

        ONNX convolves with channels first. An export from Keras transposes around each convolution.
        """
        node = self._producers.get(tensor)
        while node is not None and node.op_type not in _DENSE:
            if node.op_type == "Conv" or "Pool" in node.op_type:
                return True
            if node.op_type == "Transpose" and node.attribute:
                order = list(node.attribute[0].ints)
                # True for an order such as (0, 3, 1, 2), which moves the last axis to the second place.
                return len(order) > 3 and order[1] == len(order) - 1
            node = self._previous(node)
        return False

    def _previous(self, node: Any) -> Any:
        """Return the node that computes the first of this node's inputs that is no constant, or None."""
        for name in node.input:
            producer = self._producers.get(name)
            if producer is not None and producer.input:
                return producer
        return None

    def last_dense(self) -> Any:
        """Return the last node that multiplies by a constant matrix, or None."""
        for node in reversed(self._nodes):
            if node.op_type in _DENSE and self.constant(node.input[1]) is not None:
                return node
        return None

    def constant(self, tensor: str) -> np.ndarray | None:
        """Return the values of a tensor that is stored in the model, or None if it is computed."""
        tensor = self._origin(tensor)
        node = self._producers.get(tensor)
        if tensor in self._constants:
            stored = self._constants[tensor]
        elif node is not None and node.op_type == "Constant":
            stored = node.attribute[0].t
        else:
            return None
        # Reading external weights writes them into the tensor, so a copy is read.
        return numpy_helper.to_array(copy(stored), self._folder)

    def weights(self, dense: Any) -> tuple[np.ndarray, Any]:
        """Return a dense node's kernel and bias. After a MatMul, the bias is added by a node of its own."""
        kernel = np.asarray(self.constant(dense.input[1]))
        attributes = {item.name: helper.get_attribute_value(item) for item in dense.attribute}
        if attributes.get("transB"):
            kernel = kernel.T
        bias_candidates = list(dense.input[2:])
        for node in self._nodes:
            if node.op_type == "Add" and dense.output[0] in node.input:
                bias_candidates += node.input
        for name in bias_candidates:
            bias = self.constant(name)
            if bias is not None:
                return kernel, bias
        return kernel, 0
