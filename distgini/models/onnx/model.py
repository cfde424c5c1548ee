"""An ONNX model with its preprocessing, from rows to arrays."""

import re
import weakref
from contextlib import ExitStack
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import onnx

from distgini.core import text
from distgini.core.errors import InputError, format_shape, one_line
from distgini.core.types import ACTIVATIONS, FEATURES, Arrays
from distgini.models import batch_sizes, files, structure
from distgini.models.base import Model, ModelInfo, ModelSpec, Preprocessing
from distgini.models.onnx import metadata, runtime
from distgini.models.onnx.feeder import Feeder
from distgini.models.onnx.file import declared_shape, inputs
from distgini.models.onnx.graph import Graph, add_mean
from distgini.models.onnx.half import to_half
from distgini.models.onnx.runtime import gpu_name as gpu_name
from distgini.models.onnx.runtime import why_no_gpu as why_no_gpu

_OUTPUT = "output"
_EMBEDDINGS = re.compile(r"last_hidden_state|pooler_output|(sentence_|image_|text_)?embed(ding)?s?")


class OnnxModel(Model):
    def __init__(self, spec: ModelSpec) -> None:
        self.name = str(spec.file)
        self._spec = spec
        self._sessions = dict[tuple[str, ...], Any]()
        # A graph in memory ends at 2 GiB, so weights in external files stay there for the session to read.
        cleanup = ExitStack()
        weakref.finalize(self, cleanup.close)
        self._folder = cleanup.enter_context(files.local_copy(spec.file))
        self._model = onnx.load(self._folder / spec.file.files[0][0], load_external_data=False)
        self._graph = Graph(self._model.graph, self.name, spec.output, self._folder)
        self._inputs = inputs(self._model.graph)
        batch, *shape = declared_shape(self._inputs[0]) or (None,)
        known = spec.row_shape if spec.is_shape_given or not shape else None
        self.fixed_batch = batch or (1 if metadata.depends_on_batch(self._model) else None)
        self.input_shape = () if spec.file.fields else known or tuple(shape)
        self.takes_raw_integers = (
            self._dtype(self._inputs[0]).kind in "iu" and spec.preprocessing == Preprocessing()
        )
        spec.preprocessing.check(self.input_shape)
        self.use_preprocessing(spec.preprocessing)
        self._means: dict[str, str] = {}  # the name of the mean over height and width, by tensor
        if not spec.is_encoder and _EMBEDDINGS.fullmatch(self._graph.output):
            raise InputError(
                f"{self.name}: gives {self._graph.output!r}, so it is made for embedding and not to classify."
            )

    def use_preprocessing(self, preprocessing: Preprocessing) -> None:
        """Preprocess on the device if the graph takes one tensor of floats, and else on the host."""
        self._preprocessing, first = preprocessing, self._inputs[0]
        has_one_tensor = len(self._inputs) == 1 and len(self.input_shape) > 1
        is_fed = has_one_tensor and self._dtype(first) == np.float32
        self._feeder = Feeder(preprocessing, self.input_shape) if is_fed else None

    def cpu_batch_values(self) -> int:
        return batch_sizes.cache_values() if self._feeder else super().cpu_batch_values()

    def stage(self, batch: np.ndarray) -> Any:
        return self._feeder.stage(batch) if self._feeder else batch

    def _feed(self, batch: Any) -> dict[str, Any]:
        """Return the values of each input of the graph."""
        if self._feeder:
            return {self._inputs[0].name: self._feeder.preprocessed(batch)}
        if batch.dtype == object:
            batch = np.array([text.fields(row)[0] for row in batch], object)
        fields = [batch[name] for name in batch.dtype.names] if batch.dtype.names else [batch]
        return {
            value.name: self._as_input(value, rows) for value, rows in zip(self._inputs, fields, strict=True)
        }

    @staticmethod
    def _dtype(value: Any) -> np.dtype:
        return np.dtype(onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type))

    def _as_input(self, value: Any, rows: np.ndarray) -> np.ndarray:
        """Preprocess rows, and give them the type and rank that an input of the graph declares."""
        dtype, rank = self._dtype(value), len(declared_shape(value))
        rows = rows[:, None] if rows.ndim == rank - 1 else rows
        if dtype.kind == "O":
            return (
                (rows.astype(np.int64) if rows.dtype.kind == "f" and (rows % 1 == 0).all() else rows)
                .astype(str)
                .astype(object)
            )
        if rows.dtype.kind == "U":
            raise InputError(
                f"{self.name}: takes numbers as {value.name!r}, but the rows hold words such as "
                f"{rows.flat[0]!r}."
            )
        if dtype == np.float64 == rows.dtype and self._preprocessing == Preprocessing():
            return rows
        return np.ascontiguousarray(
            self._preprocessing.apply_to_batch(rows, self.input_shape, dtype.kind in "iub"), dtype
        )

    def _run(self, batch: Any, tensors: list[str]) -> dict[str, np.ndarray]:
        """Run the graph on a batch, and return its output and the named inner tensors."""
        wanted = tuple(dict.fromkeys([self._graph.output, *tensors]))
        feed = self._feed(batch)
        try:
            if wanted not in self._sessions:
                del self._model.graph.output[:]
                self._model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in wanted)
                path = self._folder / self._spec.file.files[0][0]
                path.write_bytes(self._model.SerializeToString())
                self._sessions[wanted] = runtime.new_session(str(path))
            return dict(zip(wanted, self._sessions[wanted].run(wanted, feed), strict=True))
        except Exception as error:
            if self.is_out_of_memory(error):
                raise
            raise InputError(
                f"{self.name}: fails on rows of {format_shape(batch.shape[1:])} ({one_line(error)})."
            ) from error

    def _neurons(self, results: dict[str, np.ndarray], tensor: str) -> np.ndarray:
        """Reduce a tensor to (n, channels), by the mean over height and width, or over time."""
        values = results[tensor].astype(np.float32, copy=False)
        if tensor == self._graph.output:
            structure.check_output_shape(self.name, values.shape[1:])
            return values.reshape(len(values), -1)
        return values.mean(axis=self._spatial_axes(tensor, values.ndim))

    def _spatial_axes(self, tensor: str, rank: int) -> tuple[int, ...]:
        return tuple(range(2, rank) if self._graph.has_channels_first(tensor) else range(1, rank - 1))

    def _averaged(self, tensor: str) -> str:
        """Return the name of a tensor's (n, channels) mean, adding a node so that only that leaves the
        device.
        """
        if tensor == self._graph.output or self._ranks[tensor] <= 2:
            return tensor
        if tensor not in self._means:
            self._means[tensor] = add_mean(
                self._model, tensor, self._spatial_axes(tensor, self._ranks[tensor])
            )
        return self._means[tensor]

    def _probe(self) -> np.ndarray:
        """Return a small batch of made-up rows, on which the model's structure is observed."""
        rows = self.fixed_batch or 3
        if self._spec.file.takes_text:
            return np.array([b"one two three"] * rows, object)
        if not self._spec.file.fields:
            return structure.probe(self.input_shape, rows, self.takes_raw_integers)
        # A column of words must hold one that its encoder knows.
        known = [
            item.strings[0].decode()
            for node in self._model.graph.node
            for item in node.attribute
            if item.name == "cats_strings" and item.strings
        ]
        words, fields = iter(known), {}
        for value in self._inputs:
            shape = (rows, *(size or 8 for size in declared_shape(value)[1:]))
            fields[value.name] = np.full(shape, next(words, "") if self._dtype(value).kind == "O" else 1)
        records = np.empty(rows, [(name, item.dtype, item.shape[1:]) for name, item in fields.items()])
        for name, item in fields.items():
            records[name] = item
        return records

    @cached_property
    def _structure(self) -> tuple[ModelInfo, Arrays, dict[str, str], str | None]:
        """The model's info, its head, the tensor of each layer, and the tensor of the features."""
        graph, spec, probe = self._graph, self._spec, self._probe()
        tensors = {name: node.output[0] for name, node in graph.layers.items()} | {_OUTPUT: graph.output}
        dense = None if spec.feature_layer else graph.last_dense()
        results = self._run(probe, [*tensors.values(), *([dense.input[0]] if dense else [])])
        tensors = {
            name: value
            for name, value in tensors.items()
            if name == _OUTPUT
            or (
                results[value].ndim > 1
                and len(results[value]) == len(probe)
                and results[value].dtype.kind == "f"
            )
        }
        self._ranks = {name: values.ndim for name, values in results.items()}
        structure.check_layers(tensors, [*spec.layers, spec.feature_layer])
        output, head = self._neurons(results, graph.output), {}
        structure.check_is_for_inference(self.name, lambda batch: self._run(batch, [])[graph.output], probe)
        self._sessions = {key: value for key, value in self._sessions.items() if len(key) == 1}
        counted = list(spec.layers) or [name for name in tensors if name == _OUTPUT or graph.counts(name)]
        features: str | None
        if dense:
            source = dense.input[0]
            features = f"the input of {dense.name or dense.output[0]}"
            head = structure.head(self._neurons(results, source), *graph.weights(dense), output)
        else:
            layer = spec.feature_layer or next(
                (name for name in reversed(tensors) if name != _OUTPUT and graph.counts(name)), None
            )
            source = layer and tensors[layer]
            features = layer and f"the output of {layer}"
        listed = [
            structure.layer_entry(
                name,
                "Output" if name == _OUTPUT else graph.layers[name].op_type,
                self._neurons(results, tensor).shape[1],
                name in counted,
            )
            for name, tensor in tensors.items()
        ]
        info = ModelInfo(
            input_shape=self.input_shape,
            width=output.shape[1],
            layers=listed,
            features=features,
            has_head=bool(head),
            takes_images=not spec.file.takes_text
            and structure.takes_images(self.input_shape, graph.convolves),
            takes_integers=self.takes_raw_integers,
        )
        return info, head, tensors, source

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        return self._structure[:2]

    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        wanted = {"outputs": [self._graph.output]}
        if columns:
            info, _, tensors, source = self._structure
            counted = [tensors[layer["name"]] for layer in info.layers if layer["counted"]]
            wanted |= {
                name: list(map(self._averaged, column_tensors))
                for name, column_tensors in ((ACTIVATIONS, counted), (FEATURES, [str(source)]))
                if name in columns
            }
        results = self._run(batch, list(chain(*wanted.values())))
        return {
            name: np.hstack([self._neurons(results, tensor) for tensor in column_tensors])
            for name, column_tensors in wanted.items()
        }

    def forward_views(self, batch: Any) -> list[np.ndarray]:
        if self._feeder is None:
            return super().forward_views(batch)
        return [self.forward(view, frozenset())["outputs"] for view in self._feeder.views(batch)]

    def use_half_precision(self) -> None:
        self.describe()  # whose comparisons need full precision
        with files.local_copy(self._spec.file) as folder:
            self._model = to_half(onnx.load(folder / self._spec.file.files[0][0]))
        self._sessions = {}

    def is_out_of_memory(self, error: Exception) -> bool:
        return runtime.is_out_of_memory(error)

    def device(self) -> str:
        return gpu_name() or "CPU"


def load(spec: ModelSpec) -> OnnxModel:
    if not spec.file.preprocesses:
        return OnnxModel(spec)
    from distgini.models.onnx.with_processor import OnnxImageModel, OnnxTextModel

    return OnnxTextModel(spec) if spec.file.takes_text else OnnxImageModel(spec)
