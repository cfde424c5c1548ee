"""An ONNX graph that runs on ONNX Runtime, from rows to outputs, neurons and features.

A *neuron* is one channel of a layer, averaged over its positions. The *head* is the last dense layer, and the
*features* are normally its input. In this file, a `value` is ONNX's description of one input of the graph.
"""

import weakref
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import onnx

from distgini.core import text
from distgini.core.errors import InputError, format_shape, one_line
from distgini.core.types import ACTIVATIONS, FEATURES, Arrays
from distgini.models import batch_sizes, files, structure, wrappers
from distgini.models.base import Model, ModelInfo, ModelSpec, Preprocessing
from distgini.models.export import Exported, NotConvertible
from distgini.models.onnx import metadata, runtime
from distgini.models.onnx.feeder import Feeder
from distgini.models.onnx.file import declared_shape, inputs
from distgini.models.onnx.graph import Graph, add_mean
from distgini.models.onnx.half import to_half
from distgini.models.onnx.standalone import standalone_graph

_OUTPUT = "output"


@dataclass(frozen=True)
class _Structure:
    """What one run on made-up rows shows about a graph."""

    info: ModelInfo
    head: Arrays  # the kernel and bias of the last dense layer, if the graph ends in one
    layer_tensors: dict[str, str]  # the name of the tensor that each layer gives
    feature_tensor: str | None
    ranks: dict[str, int]  # the number of axes of each of those tensors


def _as_strings(rows: np.ndarray) -> np.ndarray:
    """Convert values for an input of strings. Whole floats lose their decimals, so 3.0 becomes "3"."""
    if rows.dtype.kind == "f" and (rows % 1 == 0).all():
        rows = rows.astype(np.int64)
    return rows.astype(str).astype(object)


def _has_floats_for_each_row(values: np.ndarray, n_rows: int) -> bool:
    return values.ndim > 1 and len(values) == n_rows and values.dtype.kind == "f"


class OnnxModel(Model):
    """An ONNX file with its preprocessing. Inner tensors are read by making them outputs of the graph."""

    def __init__(self, spec: ModelSpec) -> None:
        self.name = str(spec.file)
        self._spec = spec
        self._sessions: dict[tuple[str, ...], Any] = {}  # by the names of the tensors that each one returns

        # A graph in memory ends at 2 GiB, so weights in external files stay there for the session to read.
        cleanup = ExitStack()
        weakref.finalize(self, cleanup.close)
        self._folder = cleanup.enter_context(files.local_copy(spec.file))
        self._path = self._folder / spec.file.first_file_name
        self._model = onnx.load(self._path, load_external_data=False)
        self._declared_outputs = [deepcopy(value) for value in self._model.graph.output]
        self._graph = Graph(self._model.graph, self.name, spec.output, self._folder)
        self._inputs = inputs(self._model.graph)

        # The first axis is the batch, whose size is None unless the graph fixes it.
        self.fixed_batch, *declared_row_shape = declared_shape(self._inputs[0]) or (None,)
        if self.fixed_batch is None and metadata.depends_on_batch(self._model):
            self.fixed_batch = 1  # so that no row's outputs depend on the other rows of its batch
        if spec.file.fields:  # the graph has several inputs, so a row is a record with a field for each
            self.input_shape = ()
        elif spec.row_shape and (spec.is_shape_given or not any(declared_row_shape)):
            self.input_shape = spec.row_shape
        else:
            self.input_shape = tuple(declared_row_shape)

        # An empty `Preprocessing()` means that none was asked for.
        takes_integers = self._dtype(self._inputs[0]).kind in "iu"
        self.takes_raw_integers = takes_integers and spec.preprocessing == Preprocessing()
        spec.preprocessing.check(self.input_shape)
        self.use_preprocessing(spec.preprocessing)
        self._means: dict[str, str] = {}  # the name of the mean over height and width, by tensor
        if not spec.is_encoder and metadata.EMBEDDINGS.fullmatch(self._graph.output):
            other_way = (
                f"Its output is {self._graph.output!r}; if another classifies, name it with --model-output."
            )
            raise wrappers.refusal(self.name, wrappers.EMBEDDING, other_way=other_way)

    def use_preprocessing(self, preprocessing: Preprocessing) -> None:
        """Preprocess on the device if the graph takes one tensor of floats, and else on the host."""
        self._preprocessing = preprocessing
        takes_one_tensor = len(self._inputs) == 1 and len(self.input_shape) > 1
        takes_floats = self._dtype(self._inputs[0]) == np.float32
        self._feeder = Feeder(preprocessing, self.input_shape) if takes_one_tensor and takes_floats else None

    def cpu_batch_values(self) -> int:
        return batch_sizes.cache_values() if self._feeder else super().cpu_batch_values()

    def stage(self, batch: np.ndarray) -> Any:
        return self._feeder.stage(batch) if self._feeder else batch

    def _feed(self, batch: Any) -> dict[str, Any]:
        """Return the values of each input of the graph."""
        if self._feeder:
            return {self._inputs[0].name: self._feeder.preprocessed(batch)}
        if batch.dtype == object:  # encoded texts; of a pair of texts, the first is taken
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
        dtype = self._dtype(value)
        if rows.ndim == len(declared_shape(value)) - 1:
            rows = rows[:, None]
        if dtype.kind == "O":
            return _as_strings(rows)
        if rows.dtype.kind == "U":
            raise InputError(
                f"{self.name}: takes numbers as {value.name!r}, "
                f"but the rows hold words such as {str(rows.flat[0])!r}. "
                "Encode that column as for training, or export the encoder with the model."
            )
        if dtype == np.float64 and rows.dtype == np.float64 and self._preprocessing == Preprocessing():
            return rows  # preprocessing would round them to float32
        rows = self._preprocessing.apply_to_batch(rows, self.input_shape, integers=dtype.kind in "iub")
        return np.ascontiguousarray(rows, dtype)

    def _set_outputs(self, values: list[Any]) -> None:
        del self._model.graph.output[:]
        self._model.graph.output.extend(values)

    def _new_session(self, tensors: tuple[str, ...]) -> Any:
        """Make these tensors the outputs of the graph, and start a session that computes them."""
        self._set_outputs([onnx.ValueInfoProto(name=name) for name in tensors])
        self._path.write_bytes(self._model.SerializeToString())
        return runtime.new_session(str(self._path))

    def _run(self, batch: Any, tensors: list[str]) -> dict[str, np.ndarray]:
        """Run the graph on a batch, and return its output and the named inner tensors."""
        wanted = tuple(dict.fromkeys([self._graph.output, *tensors]))
        feed = self._feed(batch)
        try:
            if wanted not in self._sessions:
                self._sessions[wanted] = self._new_session(wanted)
            return dict(zip(wanted, self._sessions[wanted].run(wanted, feed), strict=True))
        except Exception as error:
            if self.is_out_of_memory(error):
                raise
            raise InputError(
                f"{self.name}: fails on rows of {format_shape(batch.shape[1:])} ({one_line(error)}). "
                "If it takes another shape, pass that as --input-shape, such as 3,224,224."
            ) from error

    def _neurons(self, results: dict[str, np.ndarray], tensor: str) -> np.ndarray:
        """Reduce a tensor to (n, channels), by the mean over height and width, or over time."""
        values = results[tensor].astype(np.float32, copy=False)
        if tensor == self._graph.output:
            structure.check_output_shape(self.name, values.shape[1:])
            return values.reshape(len(values), -1)
        return values.mean(axis=self._spatial_axes(tensor, values.ndim))

    def _spatial_axes(self, tensor: str, rank: int) -> tuple[int, ...]:
        """Return all axes of a tensor but those of the batch and the channels."""
        return tuple(range(2, rank) if self._graph.has_channels_first(tensor) else range(1, rank - 1))

    def _averaged(self, tensor: str) -> str:
        """Return the name of a tensor's (n, channels) mean.

        A node that computes the mean is added to the graph, so that far less has to leave the device.
        """
        rank = self._structure.ranks[tensor]
        if tensor == self._graph.output or rank <= 2:
            return tensor
        if tensor not in self._means:
            self._means[tensor] = add_mean(self._model, tensor, self._spatial_axes(tensor, rank))
        return self._means[tensor]

    def _probe(self) -> np.ndarray:
        """Return a small batch of made-up rows, on which the model's structure is observed."""
        n_rows = self.fixed_batch or 3
        if self._spec.file.takes_text:
            return np.array([b"one two three"] * n_rows, object)
        if self._spec.file.fields:
            return self._probe_records(n_rows)
        return structure.probe(self.input_shape, n_rows, self.takes_raw_integers)

    def _probe_records(self, n_rows: int) -> np.ndarray:
        """Return made-up records for a graph of several inputs, with a field for each."""
        # An input of strings must get a word that its one-hot encoder knows.
        known_words = (
            attribute.strings[0].decode()
            for node in self._model.graph.node
            for attribute in node.attribute
            if attribute.name == "cats_strings" and attribute.strings
        )
        fields = {}
        for value in self._inputs:
            # An axis whose size the graph leaves open gets an arbitrary one.
            row_shape = [size or 8 for size in declared_shape(value)[1:]]
            filler = next(known_words, "") if self._dtype(value).kind == "O" else 1
            fields[value.name] = np.full((n_rows, *row_shape), filler)
        records = np.empty(n_rows, [(name, field.dtype, field.shape[1:]) for name, field in fields.items()])
        for name, field in fields.items():
            records[name] = field
        return records

    @cached_property
    def _structure(self) -> _Structure:
        """The layers, features and head, as one run that returns every candidate tensor shows them."""
        graph, spec = self._graph, self._spec
        probe = self._probe()
        # Run the graph once, and keep the layers that turn out to give floats for each row.
        candidates = {name: node.output[0] for name, node in graph.layers.items()}
        candidates[_OUTPUT] = graph.output
        dense = None if spec.feature_layer else graph.last_dense()
        dense_inputs = [dense.input[0]] if dense else []
        results = self._run(probe, [*candidates.values(), *dense_inputs])

        layer_tensors = {
            name: tensor
            for name, tensor in candidates.items()
            if name == _OUTPUT or _has_floats_for_each_row(results[tensor], len(probe))
        }
        structure.check_layers(layer_tensors, [*spec.layers, spec.feature_layer])
        output = self._neurons(results, graph.output)
        structure.check_is_for_inference(self.name, lambda batch: self._run(batch, [])[graph.output], probe)
        # Each session holds a copy of the weights, so keep only the one that gives the output alone.
        self._sessions = {names: session for names, session in self._sessions.items() if len(names) == 1}

        # The features are the input of the last dense layer, or else the output of a hidden layer.
        hidden = [name for name in layer_tensors if name != _OUTPUT and graph.counts(name)]
        head: Arrays = {}
        feature_tensor = features = None
        if dense:
            feature_tensor = dense.input[0]
            features = f"the input of {dense.name or dense.output[0]}"
            kernel, bias = graph.weights(dense)
            head = structure.head(self._neurons(results, feature_tensor), kernel, bias, output)
        elif spec.feature_layer or hidden:
            feature_layer = spec.feature_layer or hidden[-1]
            feature_tensor = layer_tensors[feature_layer]
            features = f"the output of {feature_layer}"

        # Describe each layer. Its neurons count if the user chose it, or else by default.
        counted = spec.layers or (*hidden, _OUTPUT)
        layers = []
        for name, tensor in layer_tensors.items():
            kind = "Output" if name == _OUTPUT else graph.layers[name].op_type
            n_neurons = self._neurons(results, tensor).shape[1]
            layers.append(structure.layer_entry(name, kind, n_neurons, name in counted))
        takes_images = not spec.file.takes_text and structure.takes_images(self.input_shape, graph.convolves)
        info = ModelInfo(
            input_shape=self.input_shape,
            width=output.shape[1],
            layers=layers,
            features=features,
            has_head=bool(head),
            takes_images=takes_images,
            takes_integers=self.takes_raw_integers,
        )
        ranks = {tensor: values.ndim for tensor, values in results.items()}
        return _Structure(info, head, layer_tensors, feature_tensor, ranks)

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        return self._structure.info, self._structure.head

    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        """Return an (n, width) array for the outputs, and for the activations and features if wanted."""
        tensors_by_column = {"outputs": [self._graph.output]}
        if ACTIVATIONS in columns:
            counted = [self._structure.layer_tensors[name] for name in self._structure.info.counted_layers]
            tensors_by_column[ACTIVATIONS] = [self._averaged(tensor) for tensor in counted]
        if FEATURES in columns:
            tensors_by_column[FEATURES] = [self._averaged(str(self._structure.feature_tensor))]
        results = self._run(batch, list(chain(*tensors_by_column.values())))
        return {
            column: np.hstack([self._neurons(results, tensor) for tensor in tensors])
            for column, tensors in tensors_by_column.items()
        }

    def forward_views(self, batch: Any) -> list[np.ndarray]:
        """Return the outputs for each view, which is a slightly altered copy of the images."""
        if self._feeder is None:
            return super().forward_views(batch)
        return [self.forward(view, frozenset())["outputs"] for view in self._feeder.views(batch)]

    def use_half_precision(self) -> None:
        self.describe()  # The structure is found by comparing outputs, which needs full precision.
        self._sessions = {}
        self._set_outputs(self._declared_outputs)
        self._model = to_half(self._model, self._path)

    def _standalone_graph(self) -> bytes:
        n_bytes = sum(file.size for _, file in self._spec.file.files)
        return standalone_graph(self._model, self._graph.output, self._folder, n_bytes)

    def export(self) -> Exported:
        takes_floats = len(self._inputs) == 1 and self._dtype(self._inputs[0]) == np.float32
        if not (takes_floats and self.input_shape):
            raise NotConvertible("only a model with one input of floats, or with a tokenizer, is copied")
        return Exported(self._standalone_graph(), asdict(self._preprocessing))

    def is_out_of_memory(self, error: Exception) -> bool:
        return runtime.is_out_of_memory(error)

    def device(self) -> str:
        return runtime.gpu_name() or "CPU"
