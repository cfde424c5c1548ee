"""A loaded model with its preprocessing, as compiled functions from rows to arrays.

A *neuron* is one channel of a layer, averaged over its positions. The *head* is the last dense layer, and the
*features* are normally its input. `columns` names what is wanted beside the outputs, and `fields` are the
inputs of a model that has several.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cache
from typing import Any

import numpy as np

from distgini.core.errors import InputError, format_shape, one_line
from distgini.core.shapes import Shape, channels_first
from distgini.core.types import ACTIVATIONS, DROPOUT, FEATURES, VIEWS, Arrays
from distgini.models import structure
from distgini.models.base import Model, ModelInfo, ModelSpec, NoHalfPrecision, Preprocessing, as_float_rows
from distgini.models.export import Exported, NotConvertible
from distgini.models.keras import export, layers, loading, runtime
from distgini.models.keras.runtime import tensorflow

tf = tensorflow()


# TensorFlow reports a lack of GPU memory in these words too.
_OUT_OF_MEMORY = (
    "Dst tensor is not initialized",
    "No algorithm worked",
    "Failed to get convolution algorithm",
)


def _views(images: Any, vertical: int) -> list[Any]:
    """Return the images shifted by a pixel, blurred and mirrored, as `models.views` does in NumPy."""

    def moved(rows: Any, axis: int, step: int) -> Any:
        size = tf.shape(rows)[axis]
        indexes = tf.clip_by_value(tf.range(size) + step, 0, size - 1)
        return tf.ensure_shape(tf.gather(rows, indexes, axis=axis), rows.shape)

    def softened(rows: Any, axis: int) -> Any:
        return (rows + moved(rows, axis, 1)) / 2

    horizontal = vertical + 1
    return [
        moved(images, horizontal, -1),
        softened(softened(images, vertical), horizontal),
        tf.reverse(images, [horizontal]),
    ]


def _as_floats(rows: Any) -> Any:
    """Scale a tensor of bytes to 0..1. A tensor of floats is returned as it is."""
    return tf.cast(rows, tf.float32) / 255 if rows.dtype == tf.uint8 else rows


def _head(dense: Any, dense_output: np.ndarray, output: np.ndarray) -> Arrays:
    """Return a dense layer's kernel and bias if the model's output follows from them, and else nothing."""
    if dense.activation.__name__ not in ("linear", "softmax", "sigmoid"):
        return {}
    if not structure.ends_model(dense_output, output):
        return {}
    kernel = np.array(dense.kernel)
    bias = np.array(dense.bias) if dense.use_bias else np.zeros(kernel.shape[1])
    return {"kernel": kernel, "bias": bias}


@dataclass
class _Traced:
    """What the layers show while a model is traced. The traced function itself can return only tensors."""

    layers: list[dict[str, Any]] = field(default_factory=list)
    features: str | None = None
    rescales: bool = False
    convolves: bool = False
    dense: Any = None  # the last dense layer, if the features are its input


class KerasModel(Model):
    """A Keras model with its preprocessing. `chosen` names the layers whose neurons count."""

    def __init__(
        self,
        model: Any,
        name: str = "The model",
        preprocessing: Preprocessing = Preprocessing(),  # noqa: B008
        row_shape: Shape | None = None,
        chosen: tuple[str, ...] = (),
        feature_layer: str | None = None,
        output: str | None = None,
        fields: tuple[str, ...] = (),
    ) -> None:
        self.model = model
        self.name = name
        self._preprocessing = preprocessing
        self._chosen = chosen
        self._feature_layer = feature_layer
        self._output = output
        self._fields = fields
        self._inputs = inputs = list(getattr(model, "inputs", None) or ())

        has_unnamed_inputs = len(inputs) > max(len(fields), 1)
        has_unsized_fields = fields and any(None in tuple(model_input.shape[1:]) for model_input in inputs)
        if has_unnamed_inputs or has_unsized_fields:
            raise InputError(
                f"{name}: takes {len(inputs)} inputs without names or sizes. Wrap it, or use --probabilities."
            )
        if not inputs and row_shape is None:
            raise InputError(
                f"{name}: does not declare its input's shape. Pass --input-shape, or give it arrays."
            )

        self._input_dtype = tf.float32
        if fields:  # several inputs travel side by side, as one row of floats
            self.input_shape = (sum(math.prod(model_input.shape[1:]) for model_input in inputs),)
        elif inputs:
            self.input_shape = tuple(inputs[0].shape[1:])
            self._input_dtype = tf.as_dtype(inputs[0].dtype)
        else:
            self.input_shape = row_shape or ()
        self.takes_raw_integers = self._input_dtype.is_integer and preprocessing == Preprocessing()
        self._channels_first = channels_first(self.input_shape)
        self._compiled: dict[Any, Any] = {}
        preprocessing.check(self.input_shape)

    def _as_model_inputs(self, rows: Any) -> Any:
        """Cast float rows to the model's input type, and split them if it has several inputs."""
        if not self._fields:
            return tf.cast(tf.round(rows) if self._input_dtype.is_integer else rows, self._input_dtype)
        pieces = tf.split(rows, [math.prod(model_input.shape[1:]) for model_input in self._inputs], axis=1)
        fed = [
            tf.cast(tf.reshape(piece, (-1, *model_input.shape[1:])), model_input.dtype)
            for piece, model_input in zip(pieces, self._inputs, strict=True)
        ]
        return tf.nest.pack_sequence_as(self.model.input, fed)

    def __call__(self, rows: Any, training: bool = False) -> Any:
        """Return the (n, width) output for float rows."""
        return self._on_preprocessed(self._preprocessing(rows, self.input_shape), training)

    def _on_preprocessed(self, rows: Any, training: bool = False) -> Any:
        outputs = self.model(self._as_model_inputs(rows), training=training)
        if not isinstance(outputs, Mapping):
            flat = tf.nest.flatten(outputs)
            names = getattr(self.model, "output_names", None) or map(str, range(len(flat)))
            outputs = dict(zip(names, flat, strict=False))
        output = structure.chosen_output(self.name, outputs, self._output)
        shape = tuple(output.shape[1:])
        structure.check_output_shape(self.name, shape)
        return tf.cast(tf.reshape(output, (-1, math.prod(shape))), tf.float32)

    def logits(self, rows: Any, gives_logits: bool, training: bool = False) -> Any:
        """Return (n, classes) logits while tracing. They are taken before the softmax, which may saturate."""
        output = self(rows, training)
        last = layers.origin(output).op
        if last.type in ("Softmax", "Sigmoid"):
            output = tf.cast(tf.reshape(last.inputs[0], (-1, output.shape[1])), tf.float32)
        elif not gives_logits:
            logged = tf.math.log(output + 1e-30)
            output = logged - tf.math.log(1 - output + 1e-30) if output.shape[1] == 1 else logged
        if output.shape[1] == 1:  # the logit of the second class, against 0 for the first
            return tf.concat([tf.zeros_like(output), output], 1)
        return output

    def compiled(self, function: Callable[..., Any], dtype: Any = tf.float32, *others: Any) -> Any:
        """Compile `function` of a batch of rows, and of tensors like `others`, once for all batch sizes."""
        spec = tf.TensorSpec((None, *self.input_shape), dtype)
        try:
            return tf.function(function, autograph=False).get_concrete_function(spec, *others)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.name}: fails on rows of {format_shape(self.input_shape)} ({one_line(error)})."
            ) from error

    def _observe(self, rows: Any) -> tuple[Any, list[layers.Call]]:
        return layers.observe(self.model, lambda: self(rows))

    def _neurons(self, tensor: Any) -> Any:
        """Reduce a layer's output to (n, channels). A model may move its input's channels to the end."""
        permuted = any(
            getattr(layer, "data_format", "") == "channels_last"
            for layer in getattr(self.model, "layers", ())
        )
        return layers.neurons(tensor, self._channels_first and not permuted)

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        traced = _Traced()

        def trace(rows: Any) -> dict[str, Any]:
            output, calls = self._observe(rows)
            traced.layers = self._layer_entries(calls)
            traced.rescales = any(call.kind in ("Rescaling", "Normalization") for call in calls[:4])
            traced.convolves = any(call.kind.endswith("Conv2D") for call in calls)
            tensors = {"output": output}
            features = layers.features(calls, self._feature_layer)
            if features:
                traced.features = features.description
                dense = layers.last_dense(calls)
                if dense and features.tensor is dense.input:
                    traced.dense = dense.layer
                    tensors["dense_output"] = dense.output
            return tensors

        probe = structure.probe(self.input_shape, 2)
        results = self.compiled(trace)(tf.constant(probe))
        output = results["output"].numpy()
        head = _head(traced.dense, results["dense_output"].numpy(), output) if traced.dense else {}
        info = ModelInfo(
            input_shape=self.input_shape,
            width=output.shape[1],
            layers=traced.layers,
            features=traced.features,
            has_head=bool(head),
            takes_images=structure.takes_images(self.input_shape, traced.convolves),
            rescales=traced.rescales,
            has_dropout=bool(layers.dropouts(self.model)),
            takes_integers=self._input_dtype.is_integer,
        )
        return info, head

    def _layer_entries(self, calls: list[layers.Call]) -> list[dict[str, Any]]:
        """Return `ModelInfo.layers`, without the layers whose number of channels is unknown."""
        counted = {call.name for call in layers.counted(calls, self._chosen)}
        entries = []
        for call in calls:
            n_neurons = self._neurons(call.output).shape[1]
            if n_neurons:
                entries.append(structure.layer_entry(call.name, call.kind, n_neurons, call.name in counted))
        return entries

    def _compiled_once(self, purpose: object, function: Callable[..., Any], dtype: Any, *others: Any) -> Any:
        """Compile `function` on its first use for this purpose and this type of rows."""
        if (dtype, purpose) not in self._compiled:
            self._compiled[dtype, purpose] = self.compiled(function, dtype, *others)
        return self._compiled[dtype, purpose]

    def _graph(self, dtype: Any, columns: frozenset[str]) -> Any:
        """Return the compiled function from a batch of this type to the wanted columns."""

        def extract(rows: Any) -> dict[str, Any]:
            output, calls = self._observe(_as_floats(rows))
            tensors = {"outputs": output}
            if ACTIVATIONS in columns:
                counted = layers.counted(calls, self._chosen)
                tensors[ACTIVATIONS] = tf.concat([self._neurons(call.output) for call in counted], 1)
            if FEATURES in columns:
                features = layers.features(calls, self._feature_layer)
                if features:
                    tensors[FEATURES] = self._neurons(features.tensor)
            return tensors

        return self._compiled_once(columns, extract, dtype)

    def _side_by_side(self, records: np.ndarray) -> np.ndarray:
        """Join the fields of records to rows of floats, in the order of the model's inputs."""
        by_name = {name.lower(): records[name] for name in records.dtype.names or ()}
        names = [model_input.name.partition(":")[0].lower() for model_input in self._inputs]
        if set(names) != set(by_name):  # the fields have other names, so they go by position
            names = list(by_name)
        pieces = []
        for name, model_input in zip(names, self._inputs, strict=True):
            values = as_float_rows(by_name[name]) if "float" in str(model_input.dtype) else by_name[name]
            pieces.append(values.reshape(len(records), -1))
        return np.hstack(pieces).astype(np.float32)

    def _tensor(self, batch: Any) -> Any:
        """Convert a batch to a tensor of floats, or of bytes that the graph is still to scale to 0..1."""
        if tf.is_tensor(batch):
            return batch
        if batch.dtype.names:
            batch = self._side_by_side(batch)
        if batch.dtype == np.uint8 and not self.takes_raw_integers:
            return tf.constant(batch)
        return tf.constant(batch.astype(np.float32, copy=False))

    def stage(self, batch: np.ndarray) -> Any:
        if not gpu_name():
            return batch
        return tf.identity(self._tensor(batch))  # This copies it to the GPU.

    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        rows = self._tensor(batch)
        tensors = runtime.run_graph(self._graph(rows.dtype, columns), rows)
        return {name: tensor.numpy() for name, tensor in tensors.items()}

    def forward_views(self, batch: Any) -> list[np.ndarray]:
        def outputs_of_views(rows: Any) -> list[Any]:
            height_axis = 2 if self._channels_first else 1
            return [self(view) for view in _views(_as_floats(rows), height_axis)]

        rows = self._tensor(batch)
        graph = self._compiled_once(VIEWS, outputs_of_views, rows.dtype)
        return [outputs.numpy() for outputs in runtime.run_graph(graph, rows)]

    def use_half_precision(self) -> None:
        """Use half precision before the last dense layer, so that the probabilities keep their digits."""
        if not hasattr(self.model, "quantize"):  # Keras 2 lacks this method
            raise NoHalfPrecision(
                f"{self.name}: only Keras 3 models can change their precision. Leave out --precision."
            )
        calls: list[layers.Call] = []

        def collect_calls(rows: Any) -> None:
            _, observed = self._observe(rows)
            calls.extend(observed)

        self.compiled(collect_calls)  # Compiling traces the function, and nothing has to run.
        last = layers.last_dense(calls) or calls[-1]
        for call in calls:
            if call is last:
                break
            if call.kind.startswith(("Conv", "Dense", "Depthwise", "Separable", "Einsum", "MultiHead")):
                call.layer.dtype_policy = "mixed_float16" if gpu_name() else "mixed_bfloat16"

    def export(self) -> Exported:
        if self._fields or not self._input_dtype.is_floating:
            raise NotConvertible("only a model with one input of floats is converted")

        def outputs_and_features(rows: Any) -> list[Any]:
            output, calls = layers.observe(self.model, lambda: self._on_preprocessed(rows))
            features = layers.features(calls, self._feature_layer)
            return [output, self._neurons(features.tensor)] if features else [output]

        return Exported(export.to_onnx(outputs_and_features, self.input_shape), asdict(self._preprocessing))

    def forward_with_dropout(self, batch: Any, seed: int) -> np.ndarray:
        def sample(rows: Any, seed: Any) -> Any:
            with layers.dropping(self.model, seed):
                return self(_as_floats(rows))

        rows = self._tensor(batch)
        graph = self._compiled_once(DROPOUT, sample, rows.dtype, tf.TensorSpec((), tf.int32))
        return graph(rows, tf.constant(seed)).numpy()

    def is_out_of_memory(self, error: Exception) -> bool:
        if isinstance(error, tf.errors.ResourceExhaustedError):
            return True
        return isinstance(error, tf.errors.OpError) and any(sign in str(error) for sign in _OUT_OF_MEMORY)

    def device(self) -> str:
        name = gpu_name() or "CPU"
        return f"{name} (not deterministic)" if runtime.gave_up_determinism else name


def from_object(network: Any, spec: ModelSpec) -> KerasModel:
    return KerasModel(
        network,
        name=str(spec.file),
        preprocessing=spec.preprocessing,
        row_shape=spec.row_shape,
        chosen=spec.layers,
        feature_layer=spec.feature_layer,
        output=spec.output,
        fields=spec.file.fields,
    )


def load(spec: ModelSpec) -> KerasModel:
    return from_object(loading.load(spec.file), spec)


def why_no_gpu() -> str:
    wanted = tf.sysconfig.get_build_info().get("cuda_version")
    return f"TensorFlow finds no GPU, or not its libraries of CUDA {wanted}" if wanted else "it has no CUDA"


@cache
def gpu_name() -> str | None:
    """Return the GPU's name once a convolution has run on it, or None if there is no GPU."""
    gpus = tf.config.list_physical_devices("GPU")
    if not gpus:
        return None
    with tf.device("GPU:0"):
        tf.nn.conv2d(tf.ones((1, 8, 8, 3)), tf.ones((3, 3, 3, 4)), 1, "SAME").numpy()
    return str(tf.config.experimental.get_device_details(gpus[0]).get("device_name", "GPU"))
