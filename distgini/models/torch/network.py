"""What every PyTorch model shares: running a module, and reading its neurons and features.

A *neuron* is one channel of a layer, averaged over its positions. The *features* are normally the
input of the last dense layer, whose weights are the *head*. A `Call` is one operation or module
that ran in a forward pass.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch

from distgini.core.errors import one_line
from distgini.core.shapes import channels_first
from distgini.core.types import ACTIVATIONS, FEATURES, Arrays
from distgini.models import structure
from distgini.models.base import Model, ModelInfo, ModelSpec
from distgini.models.export import INPUT, Exported, NotConvertible
from distgini.models.image_recipe import ImageRecipe
from distgini.models.regions import boxes
from distgini.models.torch import export, layers, loading
from distgini.models.torch.feeder import Feeder
from distgini.models.torch.half import half_precision
from distgini.models.torch.layers import Call, Observer

_OUTPUT = "output"
_HEAD_CANDIDATES = 4  # of the last dense layers, since a model may compute other outputs after its own


def as_array(tensor: Any) -> np.ndarray:
    return tensor.detach().float().cpu().numpy()


@dataclass(frozen=True)
class _Structure:
    """What one run on made-up rows shows about a module."""

    info: ModelInfo
    head: Arrays  # the kernel and bias of the last dense layer, if the module ends in one
    feature_call: str | None  # the name of the call that gives the features


def _find_head(dense_calls: list[Call], output: np.ndarray) -> tuple[str, Arrays]:
    """Return the name and weights of the dense call that gives the output.

    If none does, return the name of the last one, and no weights.
    """
    for call in reversed(dense_calls[-_HEAD_CANDIDATES:]):
        assert call.dense
        inputs, kernel, bias = map(as_array, call.dense)
        head = structure.head(inputs, kernel, bias, output)
        if head:
            return call.name, head
    return dense_calls[-1].name, {}


class TorchNetwork(Model):
    """A PyTorch module whose layers can be observed. A subclass says how rows are fed to it."""

    image_recipe: ImageRecipe | None = None  # that `preprocess` follows

    def __init__(self, module: Any, spec: ModelSpec) -> None:
        self.module = module
        self.spec = spec
        self.name = str(spec.file)
        self.note = ""
        weights = [weight for weight in module.parameters() if weight.is_floating_point()]
        self.float_type = weights[0].dtype if weights else torch.float32
        self.has_half_weights = self.float_type in (torch.float16, torch.bfloat16)
        self.torch_device = weights[0].device if weights else loading.device()
        self.feeder: Feeder | None = None  # for a module whose one input is floats
        self.preprocessing = spec.preprocessing
        self._is_half = False

    def feed_floats(self) -> None:
        """Preprocess on the device. A convolutional network also gets the faster layout, channels last."""
        self.feeder = Feeder(self.preprocessing, self.input_shape, self.torch_device, channels_last=False)
        convolves = any(weight.ndim == 4 for weight in self.module.parameters())
        if convolves and channels_first(self.input_shape) and not self.spec.file.is_callers_object:
            self._try_channels_last()

    def _try_channels_last(self) -> None:
        """Lay the weights and rows out with channels last, and go back if that fails or changes outputs."""
        # Transformers' own modules all take that layout. Others may call `view` on what a convolution gives.
        is_from_transformers = self.spec.file.kind == "folder"
        expected = None if is_from_transformers else as_array(self._output(self.probe()))
        plain_feeder = self.feeder
        self.feeder = Feeder(self.preprocessing, self.input_shape, self.torch_device, channels_last=True)
        with suppress(RuntimeError, AssertionError):
            self.module.to(memory_format=torch.channels_last)
            if expected is None:
                return
            if np.allclose(as_array(self._output(self.probe())), expected, rtol=1e-4, atol=1e-4):
                return
        self.feeder = plain_feeder
        self.module.to(memory_format=torch.contiguous_format)

    @staticmethod
    def on_device(module: Any, spec: ModelSpec) -> Any:
        """Move a worker's copy of a module to the worker's device. The caller's own stays where it is."""
        return module if spec.file.is_callers_object else module.to(loading.device())

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Run the module for inference, and then put each of its parts back in the mode that it had."""
        in_training = []
        if self.spec.file.backend == "python":  # the other back ends set the mode when they load a file
            in_training = [part for part in self.module.modules() if part.training]
        precision = half_precision(self.torch_device) if self._is_half else nullcontext()
        for part in in_training:
            part.training = False
        try:
            with torch.no_grad(), precision:
                yield
        finally:
            for part in in_training:
                part.training = True

    @abstractmethod
    def call(self, batch: Any) -> Any:
        """Feed a batch to the module, and return whatever it returns. With a `feeder` it is preprocessed."""

    def stage(self, batch: np.ndarray) -> Any:
        return self.feeder.stage(batch) if self.feeder else batch

    def probe(self) -> np.ndarray:
        """Return a small batch of made-up rows, on which the module's structure is observed."""
        return structure.probe(self.input_shape, self.fixed_batch or 3, self.takes_raw_integers)

    def mask(self, batch: np.ndarray) -> Any:
        """Return the mask of the tokens that are not padding, or None for a model without tokens."""
        return None

    def _output(self, batch: Any) -> Any:
        return self._output_of_preprocessed(self.feeder.preprocessed(batch) if self.feeder else batch)

    def _output_of_preprocessed(self, batch: Any) -> Any:
        with self.evaluating():
            return self.chosen_output(self.call(batch))

    def chosen_output(self, outputs: Any) -> Any:
        """Return the classifier's (n, width) tensor among what the module returns."""
        boxes.refuse_as_classifier(self.name, outputs)
        if not isinstance(outputs, Mapping):
            several = outputs if isinstance(outputs, tuple | list) else [outputs]
            positions = [str(index) for index in range(len(several))]
            names = getattr(outputs, "_fields", positions)  # a named tuple has names of its own
            outputs = dict(zip(names, several, strict=True))
        tensors = {name: value for name, value in outputs.items() if isinstance(value, torch.Tensor)}
        output = structure.chosen_output(self.name, tensors, self.spec.output)
        if not torch.jit.is_tracing():
            structure.check_output_shape(self.name, tuple(output.shape[1:]))
        return output.flatten(1) if output.ndim > 1 else output[:, None]

    def _observed(self, batch: np.ndarray, wanted: set[str] | None) -> dict[str, Call]:
        """Run a batch, and return the calls by name, with the neurons of those `wanted` (None for all)."""
        observer = Observer(len(batch), wanted, self.mask(batch))
        with observer.watching(self.module):
            output = self._output(batch)
        observer.end_with(output)
        calls = {call.name: call for call in observer.calls}
        calls[_OUTPUT] = Call(_OUTPUT, "Output", counts=True, neurons=output)
        return calls

    @cached_property
    def _structure(self) -> _Structure:
        """The layers, features and head, as one run that observes every call shows them."""
        spec = self.spec
        calls = self._observed(self.probe(), wanted=None)
        structure.check_layers(calls, [*spec.layers, spec.feature_layer])
        output = as_array(calls[_OUTPUT].neurons)

        # The features are the input of the last dense layer, or else the output of a hidden layer.
        dense_calls = [call for call in calls.values() if call.dense]
        hidden = [call.name for call in calls.values() if call.counts][:-1]
        head: Arrays = {}
        feature_call = features = None
        if dense_calls and not spec.feature_layer:
            feature_call, head = _find_head(dense_calls, output)
            features = f"the input of {feature_call}"
        elif spec.feature_layer or hidden:
            feature_call = spec.feature_layer or hidden[-1]
            features = f"the output of {feature_call}"

        entries = []
        for name, call in calls.items():
            is_counted = name in spec.layers if spec.layers else call.counts
            entries.append(structure.layer_entry(name, call.kind, call.neurons.shape[1], is_counted))
        convolves = any("pool" in call.kind or "Conv2d" in call.kind for call in calls.values())
        info = ModelInfo(
            input_shape=self.input_shape,
            width=output.shape[1],
            layers=entries,
            features=features,
            has_head=bool(head),
            takes_images=not self.tokenize and structure.takes_images(self.input_shape, convolves),
            has_dropout=bool(layers.dropouts(self.module)),
            takes_integers=self.takes_raw_integers,
            note=self.note,
        )
        return _Structure(info, head, feature_call)

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        return self._structure.info, self._structure.head

    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        if not columns:
            return {"outputs": as_array(self._output(batch))}
        feature_call = self._structure.feature_call
        counted = self._structure.info.counted_layers if ACTIVATIONS in columns else []
        calls = self._observed(batch, wanted={*counted, str(feature_call)})
        tensors = {"outputs": calls[_OUTPUT].neurons}
        if counted:
            tensors[ACTIVATIONS] = torch.cat([calls[name].neurons for name in counted], 1)
        if FEATURES in columns and feature_call:
            call = calls[feature_call]
            if call.dense and not self.spec.feature_layer:
                tensors[FEATURES] = call.dense.inputs
            else:
                tensors[FEATURES] = call.neurons
        return {name: as_array(tensor) for name, tensor in tensors.items()}

    def forward_views(self, batch: Any) -> list[np.ndarray]:
        """Return the outputs for each slightly altered copy of the images."""
        if self.feeder is None:
            return super().forward_views(batch)
        # All passes are queued on the device before the first result is waited for.
        outputs = [self._output_of_preprocessed(view) for view in self.feeder.views(batch)]
        return [as_array(output) for output in outputs]

    def use_half_precision(self) -> None:
        self.describe()  # The structure is found by comparing outputs, which needs full precision.
        self._is_half = True

    def export(self) -> Exported:
        """Export the module to ONNX by running it on made-up rows, unless its code branches on them."""
        if self.feeder is None or self.float_type != torch.float32 or None in self.input_shape:
            raise NotConvertible("only a model with one input of floats, of a fixed size, is converted")
        if self.preprocess and not self.image_recipe:
            raise NotConvertible("its image processor cannot be reproduced without its library")
        example = self.feeder.preprocessed(self.probe()[: self.fixed_batch or 2])
        export.refuse_branches(lambda: self._output_of_preprocessed(example[: self.fixed_batch or 1].clone()))
        graph = export.to_onnx(
            self.module,
            lambda rows: self.chosen_output(self.call(rows)),
            {INPUT: example},
            free_axes=() if self.fixed_batch else (0,),
            is_program=self.spec.file.kind == "pt2",
        )
        recipe = asdict(self.image_recipe) if self.image_recipe else None
        return Exported(graph, asdict(self.preprocessing), recipe)

    def forward_with_dropout(self, batch: Any, seed: int) -> np.ndarray:
        with layers.dropping(self.module, seed):
            return as_array(self._output(batch))

    def is_out_of_memory(self, error: Exception) -> bool:
        if isinstance(error, torch.OutOfMemoryError):
            return True
        return any(sign in str(error) for sign in ("out of memory", "ALLOC_FAILED"))

    def device(self) -> str:
        if self.torch_device.type == "cuda":
            return gpu_name() or "CPU"
        return str(self.torch_device.type).upper()


def why_no_gpu() -> str:
    try:
        torch.cuda.init()
    except Exception as error:
        return one_line(error)
    return "PyTorch finds no GPU"


@cache
def gpu_name() -> str | None:
    """Return the GPU's name once a convolution has run on it, or None if there is no GPU."""
    if loading.device().type != "cuda":
        return None
    torch.nn.functional.conv2d(torch.ones(1, 3, 8, 8).cuda(), torch.ones(4, 3, 3, 3).cuda()).cpu()
    return str(torch.cuda.get_device_name())
