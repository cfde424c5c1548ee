"""Sending rows to ONNX Runtime's device as they are stored. A small graph does the arithmetic there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from distgini.core.shapes import Shape, channels_first
from distgini.models.base import Preprocessing
from distgini.models.onnx import runtime

_END = 2**62  # of an axis, whatever its length


@dataclass(frozen=True)
class DeviceRows:
    value: Any  # an OrtValue
    shape: tuple[int, ...]
    are_bytes: bool = False
    is_preprocessed: bool = False

    def __len__(self) -> int:
        return self.shape[0]


class _GraphBuilder:
    def __init__(self) -> None:
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def apply(self, operator: str, *inputs: str | np.ndarray, **attributes: Any) -> str:
        """Add a node whose inputs are tensors by name, or constants. Return the name of its output."""
        names = []
        for value in inputs:
            if isinstance(value, str):
                names.append(value)
            else:
                name = f"constant_{len(self._constants)}"
                self._constants.append(numpy_helper.from_array(value, name))
                names.append(name)
        output = f"tensor_{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def serialize(self, rows: Any, outputs: list[str]) -> bytes:
        results = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
        graph = helper.make_graph(self._nodes, "feeder", [rows], results, self._constants)
        model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
        return bytes(model.SerializeToString())


def _views(graph: _GraphBuilder, images: str, vertical: int, rank: int) -> list[str]:
    """Add nodes for the views: the images shifted, blurred and mirrored, as in `models.views`."""
    horizontal = vertical + 1

    def moved(tensor: str, axis: int, step: int) -> str:
        # A negative pad cuts pixels off one side, and the other side repeats its edge.
        pads = np.zeros((2, rank), np.int64)
        pads[:, axis] = -step, step
        return graph.apply("Pad", tensor, pads.ravel(), mode="edge")

    def plus_next(tensor: str, axis: int) -> str:
        return graph.apply("Add", tensor, moved(tensor, axis, 1))

    shifted = moved(images, horizontal, -1)
    sum_of_four = plus_next(plus_next(images, vertical), horizontal)
    blurred = graph.apply("Mul", sum_of_four, np.array(0.25, np.float32))
    start, stop, axis, step = (np.array([number], np.int64) for number in (-1, -_END, horizontal, -1))
    mirrored = graph.apply("Slice", images, start, stop, axis, step)
    return [shifted, blurred, mirrored]


class Feeder:
    """Copies batches to the device, and preprocesses them or makes their views there."""

    def __init__(self, preprocessing: Preprocessing, shape: Shape) -> None:
        self._preprocessing, self._shape = preprocessing, shape
        self._device = "cuda" if runtime.gpu_name() else "cpu"
        self._sessions: dict[tuple[bool, bool], Any] = {}

    def stage(self, rows: np.ndarray) -> DeviceRows:
        """Return the rows on the device, as bytes if they are bytes and else as floats."""
        are_bytes = rows.dtype == np.uint8
        rows = np.ascontiguousarray(rows, np.uint8 if are_bytes else np.float32)
        value = onnxruntime.OrtValue.ortvalue_from_numpy(rows, self._device, 0)
        needs_arithmetic = are_bytes or self._preprocessing != Preprocessing()
        return DeviceRows(value, rows.shape, are_bytes, is_preprocessed=not needs_arithmetic)

    def _new_session(self, are_bytes: bool, as_views: bool) -> Any:
        """Build the graph that computes rows · factor + offset and, with `as_views`, the views of that."""
        graph = _GraphBuilder()
        factor, offset = self._preprocessing.coefficients(self._shape, are_bytes)
        if len(self._shape) == 3 and not channels_first(self._shape) and self._shape[1] and factor.size > 1:
            # As long as a line of pixels, since broadcasting over three channels is not vectorised.
            factor, offset = (np.tile(values, (self._shape[1], 1)) for values in (factor, offset))
        values = graph.apply("Mul", graph.apply("Cast", "rows", to=TensorProto.FLOAT), factor)
        values = graph.apply("Add", values, offset) if offset.any() else values
        vertical = 2 if channels_first(self._shape) else 1
        outputs = _views(graph, values, vertical, 1 + len(self._shape)) if as_views else [values]
        rows = helper.make_tensor_value_info(
            "rows", TensorProto.UINT8 if are_bytes else TensorProto.FLOAT, None
        )
        return runtime.new_session(graph.serialize(rows, outputs))

    def _run(self, rows: DeviceRows, as_views: bool) -> list[DeviceRows]:
        """Run the small graph, and leave its results on the device."""
        key = (rows.are_bytes, as_views)
        if key not in self._sessions:
            self._sessions[key] = self._new_session(rows.are_bytes, as_views)
        session = self._sessions[key]
        binding = session.io_binding()
        binding.bind_ortvalue_input("rows", rows.value)
        for output in session.get_outputs():
            binding.bind_output(output.name, self._device)
        session.run_with_iobinding(binding)
        return [DeviceRows(value, rows.shape, is_preprocessed=True) for value in binding.get_outputs()]

    def preprocessed(self, batch: np.ndarray | DeviceRows) -> Any:
        """Return a batch as an OrtValue of floats on the device."""
        rows = self.stage(batch) if isinstance(batch, np.ndarray) else batch
        if not rows.is_preprocessed:
            [rows] = self._run(rows, as_views=False)
        return rows.value

    def views(self, batch: np.ndarray | DeviceRows) -> list[DeviceRows]:
        """Return the preprocessed batch in each of the views that `models.views` defines."""
        rows = self.stage(batch) if isinstance(batch, np.ndarray) else batch
        return self._run(rows, as_views=True)
