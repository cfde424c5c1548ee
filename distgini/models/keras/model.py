"""A loaded model with its preprocessing, as compiled functions from rows to arrays."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.errors import InputError, dimensions, one_line
from distgini.core.shapes import Shape, channels_first, is_image
from distgini.core.types import ACTIVATIONS, FEATURES, Arrays
from distgini.models.base import ModelInfo, ModelSpec, Preprocessing, float_rows
from distgini.models.keras import layers, loading
from distgini.models.keras.runtime import tensorflow

tf = tensorflow()


class KerasModel:
    def __init__(
        self,
        model: Any,
        name: str = "The model",
        preprocessing: Preprocessing = Preprocessing(),  # noqa: B008
        row_shape: Shape | None = None,
        chosen: tuple[str, ...] = (),
        feature_layer: str | None = None,
    ) -> None:
        self.model, self.name, self._preprocessing = model, name, preprocessing
        self._chosen, self._feature_layer = chosen, feature_layer
        inputs = getattr(model, "inputs", None) or ()
        if len(inputs) > 1:
            raise InputError(
                f"{name}: takes {len(inputs)} inputs, but distgini feeds one. "
                "Wrap it, or use --probabilities."
            )
        if not inputs and row_shape is None:
            raise InputError(
                f"{name}: does not declare its input's shape, so give it arrays rather than image files."
            )
        self.input_shape: Shape = tuple(inputs[0].shape[1:]) if inputs else row_shape or ()
        self._input_dtype = tf.as_dtype(inputs[0].dtype) if inputs else tf.float32
        self._channels_first = channels_first(self.input_shape)
        self._compiled: dict[Any, Any] = {}
        self._shaped = self._check_channels(preprocessing)

    @classmethod
    def load(cls, spec: ModelSpec) -> Self:
        model = loading.load(spec.file)
        return cls(model, str(spec.file), spec.preprocessing, spec.row_shape, spec.layers, spec.feature_layer)

    def _check_channels(self, preprocessing: Preprocessing) -> tuple[int, ...]:
        """The shape in which one value per channel broadcasts over a batch."""
        channels = self.input_shape[0 if self._channels_first else -1]
        for option in ("scale", "mean", "std"):
            if len(values := getattr(preprocessing, option)) not in (1, channels):
                raise InputError(
                    f"--{option} has {len(values)} values, but the model takes "
                    f"{dimensions(self.input_shape)}. "
                    "Give one value, or one per channel."
                )
        return (-1, 1, 1) if self._channels_first else (-1,)

    def __call__(self, rows: Any, training: bool = False) -> Any:
        """The (n, width) output for float rows."""
        steps = self._preprocessing
        if steps != Preprocessing():
            scale, mean, std = (
                np.array(v, np.float32).reshape(self._shaped) for v in (steps.scale, steps.mean, steps.std)
            )
            rows = (rows * scale - mean) / std
        if self._input_dtype.is_integer:
            rows = tf.round(rows)
        outputs = tf.nest.flatten(self.model(tf.cast(rows, self._input_dtype), training=training))
        if len(outputs) > 1:
            raise InputError(
                f"{self.name}: has {len(outputs)} outputs. Save a model that ends in the classifier's alone."
            )
        shape = outputs[0].shape[1:]
        if sum(size != 1 for size in shape) > 1 or None in tuple(shape):
            raise InputError(
                f"{self.name}: gives {dimensions(shape)} values a row, but a classifier gives one per class."
            )
        return tf.cast(tf.reshape(outputs[0], (-1, math.prod(shape))), tf.float32)

    def logits(self, rows: Any, gives_logits: bool, training: bool = False) -> Any:
        """(n, classes) logits, while tracing. They come from behind the softmax, which may saturate."""
        output = self(rows, training)
        last = layers.origin(output).op
        if last.type in ("Softmax", "Sigmoid"):
            output = tf.cast(tf.reshape(last.inputs[0], (-1, output.shape[1])), tf.float32)
        elif not gives_logits:
            logged = tf.math.log(output + 1e-30)
            output = logged - tf.math.log(1 - output + 1e-30) if output.shape[1] == 1 else logged
        return tf.concat([tf.zeros_like(output), output], 1) if output.shape[1] == 1 else output

    def compiled(self, function: Callable[..., Any], dtype: Any = tf.float32, *others: Any) -> Any:
        """`function` of a batch of rows, and of tensors like `others`, as one graph for every batch size."""
        spec = tf.TensorSpec((None, *self.input_shape), dtype)
        try:
            return tf.function(function, autograph=False).get_concrete_function(spec, *others)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.name}: fails on rows of {dimensions(self.input_shape)} ({one_line(error)})."
            ) from error

    def _observe(self, rows: Any) -> tuple[Any, list[layers.Call]]:
        return layers.observe(self.model, lambda: self(rows))

    def _neurons(self, tensor: Any) -> Any:
        permuted = any(
            getattr(layer, "data_format", "") == "channels_last"
            for layer in getattr(self.model, "layers", ())
        )
        return layers.neurons(tensor, self._channels_first and not permuted)

    def describe(self) -> tuple[ModelInfo, Arrays]:
        found: dict[str, Any] = {}

        def trace(rows: Any) -> list[Any]:
            output, calls = self._observe(rows)
            counted = {call.name for call in layers.counted(calls, self._chosen)}
            features, dense = layers.features(calls, self._feature_layer), layers.last_dense(calls)
            sizes = [self._neurons(call.output).shape[1] for call in calls]
            found.update(
                layers=[
                    {"name": call.name, "kind": call.kind, "neurons": size, "counted": call.name in counted}
                    for call, size in zip(calls, sizes, strict=True)
                    if size
                ],
                features=features and features[0],
                rescales=any(call.kind in ("Rescaling", "Normalization") for call in calls[:4]),
                convolves=any(call.kind.endswith("Conv2D") for call in calls),
                dense=dense.layer if dense and features and features[1] is dense.input else None,
            )
            return [output, dense.output] if found["dense"] and dense else [output]

        probe = np.random.default_rng(0).random((2, *(size or 64 for size in self.input_shape)), np.float32)
        output, *dense_output = (tensor.numpy() for tensor in self.compiled(trace)(tf.constant(probe)))
        head: Arrays = {}
        if (dense := found["dense"]) and _ends_model(dense, dense_output[0], output):
            kernel = np.array(dense.kernel)
            head = {
                "kernel": kernel,
                "bias": np.array(dense.bias) if dense.use_bias else np.zeros(kernel.shape[1]),
            }
        # Two axes may as well be time and channels, unless they are equal.
        shape = self.input_shape
        images = is_image(shape) and (len(shape) == 3 or found["convolves"] or shape[0] == shape[1])
        info = ModelInfo(
            shape, output.shape[1], found["layers"], found["features"], bool(head), images, found["rescales"]
        )
        return info, head

    def _graph(self, dtype: Any, columns: frozenset[str]) -> Any:
        def extract(rows: Any) -> dict[str, Any]:
            output, calls = self._observe(tf.cast(rows, tf.float32) / 255 if dtype == tf.uint8 else rows)
            tensors = {"outputs": output}
            if ACTIVATIONS in columns:
                counted = layers.counted(calls, self._chosen)
                tensors[ACTIVATIONS] = tf.concat([self._neurons(call.output) for call in counted], 1)
            if FEATURES in columns and (features := layers.features(calls, self._feature_layer)):
                tensors[FEATURES] = self._neurons(features[1])
            return tensors

        if (dtype, columns) not in self._compiled:
            self._compiled[dtype, columns] = self.compiled(extract, dtype)
        return self._compiled[dtype, columns]

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        rows = tf.constant(batch if batch.dtype == np.uint8 else float_rows(batch))
        return {name: tensor.numpy() for name, tensor in self._graph(rows.dtype, columns)(rows).items()}

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, tf.errors.ResourceExhaustedError)

    def device(self) -> str:
        if gpus := tf.config.list_physical_devices("GPU"):
            return str(tf.config.experimental.get_device_details(gpus[0]).get("device_name", "GPU"))
        return "CPU"


def _ends_model(dense: Any, dense_output: np.ndarray, output: np.ndarray) -> bool:
    """Whether nothing but a softmax or a sigmoid lies between a dense layer's product and the output."""
    if dense_output.shape != output.shape or dense.activation.__name__ not in (
        "linear",
        "softmax",
        "sigmoid",
    ):
        return False
    squashed = probabilities(dense_output, logits=True)[:, -output.shape[1] :]
    return any(
        np.allclose(output, form, atol=1e-4) for form in (dense_output, squashed, np.log(squashed + 1e-300))
    )
