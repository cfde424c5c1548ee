"""A PyTorch module with its preprocessing, from rows to arrays."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch

from distgini.core.errors import InputError, format_shape, one_line
from distgini.core.shapes import Shape, channels_first
from distgini.core.types import ACTIVATIONS, FEATURES, Arrays
from distgini.models import structure
from distgini.models.base import Model, ModelInfo, ModelSpec, Preprocessing
from distgini.models.export import INPUT, Exported, NotConvertible
from distgini.models.image_recipe import ImageRecipe
from distgini.models.torch import export, layers, loading
from distgini.models.torch.feeder import Feeder
from distgini.models.torch.half import half_precision
from distgini.models.torch.layers import Call, Observer

_OUTPUT = "output"


def _array(tensor: Any) -> np.ndarray:
    return tensor.detach().float().cpu().numpy()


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
        self.torch_device = weights[0].device if weights else loading.device()
        self.feeder: Feeder | None = None  # for a module whose one input is floats
        self.preprocessing = spec.preprocessing
        self._is_half = False

    def feed_floats(self) -> None:
        """Preprocess on the device, with channels last where that leaves the outputs as they are."""
        self.feeder = plain = Feeder(self.preprocessing, self.input_shape, self.torch_device, False)
        convolves = any(weight.ndim == 4 for weight in self.module.parameters())
        if self.spec.file.is_callers_object or not (convolves and channels_first(self.input_shape)):
            return
        # Transformers' own modules all take that layout. Others may call `view` on what a convolution gives.
        expected = None if self.spec.file.kind == "folder" else _array(self._output(self.probe()))
        self.feeder = Feeder(self.preprocessing, self.input_shape, self.torch_device, True)
        with suppress(RuntimeError, AssertionError):
            self.module.to(memory_format=torch.channels_last)
            if expected is None or np.allclose(_array(self._output(self.probe())), expected, 1e-4, 1e-4):
                return
        self.feeder = plain
        self.module.to(memory_format=torch.contiguous_format)

    @staticmethod
    def on_device(module: Any, spec: ModelSpec) -> Any:
        """Move a worker's copy of a module to the worker's device. The caller's own stays where it is."""
        return module if spec.file.is_callers_object else module.to(loading.device())

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Run the module for inference, and then put each of its parts back in the mode that it had."""
        in_training = (
            [part for part in self.module.modules() if part.training]
            if self.spec.file.backend == "python"
            else []
        )
        for part in in_training:
            part.training = False
        try:
            with torch.no_grad(), half_precision(self.torch_device) if self._is_half else nullcontext():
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
        if not isinstance(outputs, Mapping):
            several = outputs if isinstance(outputs, tuple | list) else [outputs]
            outputs = dict(
                zip(getattr(outputs, "_fields", map(str, range(len(several)))), several, strict=True)
            )
        tensors = {name: value for name, value in outputs.items() if isinstance(value, torch.Tensor)}
        output = structure.chosen_output(self.name, tensors, self.spec.output)
        if not torch.jit.is_tracing():
            structure.check_output_shape(self.name, tuple(output.shape[1:]))
        return output.flatten(1) if output.ndim > 1 else output[:, None]

    def _observed(self, batch: np.ndarray, wanted: set[str] | None) -> dict[str, Call]:
        observer = Observer(len(batch), wanted, self.mask(batch))
        with observer.watching(self.module):
            output = self._output(batch)
        observer.end_with(output)
        return {call.name: call for call in observer.calls} | {_OUTPUT: Call(_OUTPUT, "Output", True, output)}

    @cached_property
    def _structure(self) -> tuple[ModelInfo, Arrays, str | None]:
        """The model's info, its head, and the name of the call that gives the features."""
        calls, spec = self._observed(self.probe(), None), self.spec
        structure.check_layers(calls, [*spec.layers, spec.feature_layer])
        output = _array(calls[_OUTPUT].neurons)
        head = {}
        source = None
        features = None
        hidden = [call.name for call in calls.values() if call.counts][:-1]
        if spec.feature_layer or not (dense := [call for call in calls.values() if call.dense]):
            source = spec.feature_layer or next(reversed(hidden), None)
            features = source and f"the output of {source}"
        else:
            heads = {}
            for call in dense[-4:]:
                inputs, kernel, bias = map(_array, call.dense or ())
                heads[call.name] = structure.head(inputs, kernel, bias, output)
            source = next((name for name in reversed(heads) if heads[name]), dense[-1].name)
            head, features = heads[source], f"the input of {source}"
        listed = [
            structure.layer_entry(
                name, call.kind, call.neurons.shape[1], name in spec.layers if spec.layers else call.counts
            )
            for name, call in calls.items()
        ]
        convolves = any("pool" in call.kind or "Conv2d" in call.kind for call in calls.values())
        info = ModelInfo(
            input_shape=self.input_shape,
            width=output.shape[1],
            layers=listed,
            features=features,
            has_head=bool(head),
            takes_images=not self.tokenize and structure.takes_images(self.input_shape, convolves),
            has_dropout=bool(layers.dropouts(self.module)),
            takes_integers=self.takes_raw_integers,
            note=self.note,
        )
        return info, head, source

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        return self._structure[:2]

    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        if not columns:
            return {"outputs": _array(self._output(batch))}
        info, _, source = self._structure
        counted = [layer["name"] for layer in info.layers if layer["counted"] and ACTIVATIONS in columns]
        calls = self._observed(batch, {*counted, str(source)})
        tensors = {"outputs": calls[_OUTPUT].neurons}
        if counted:
            tensors[ACTIVATIONS] = torch.cat([calls[name].neurons for name in counted], 1)
        if FEATURES in columns and source:
            dense = calls[source].dense
            tensors[FEATURES] = dense[0] if dense and not self.spec.feature_layer else calls[source].neurons
        return {name: _array(tensor) for name, tensor in tensors.items()}

    def forward_views(self, batch: Any) -> list[np.ndarray]:
        if self.feeder is None:
            return super().forward_views(batch)
        # All passes are queued before the first result is waited for.
        return list(map(_array, [self._output_of_preprocessed(view) for view in self.feeder.views(batch)]))

    def use_half_precision(self) -> None:
        self.describe()  # whose comparisons need full precision
        self._is_half = True

    def export(self) -> Exported:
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
        return Exported(
            graph, asdict(self.preprocessing), asdict(self.image_recipe) if self.image_recipe else None
        )

    def forward_with_dropout(self, batch: Any, seed: int) -> np.ndarray:
        with layers.dropping(self.module, seed):
            return _array(self._output(batch))

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, torch.OutOfMemoryError) or any(
            sign in str(error) for sign in ("out of memory", "ALLOC_FAILED")
        )

    def device(self) -> str:
        if self.torch_device.type == "cuda":
            return gpu_name() or "CPU"
        return str(self.torch_device.type).upper()


def _shapes(shape: Shape) -> list[Shape]:
    """Return the shapes that a module which declares none might take, for rows of this shape."""
    if len(shape) == 3 and not channels_first(shape):
        return [shape, (shape[2], shape[0], shape[1])]
    return [shape, (1, *shape)] if len(shape) == 2 else [shape]


class TorchModel(TorchNetwork):
    def __init__(self, loaded: loading.Loaded, spec: ModelSpec) -> None:
        super().__init__(loaded.module, spec)
        self._inputs = loaded.inputs
        self.fixed_batch = loaded.fixed_batch
        self.note = loaded.note
        if loaded.inputs:
            shape, dtype = loaded.inputs[0]
            self._try([(spec.row_shape or () if spec.is_shape_given else shape, dtype)])
        elif spec.row_shape is None:
            raise InputError(
                f"{self.name}: does not declare its input's shape. Pass it as --input-shape, such as "
                "3,224,224."
            )
        else:
            shapes = [spec.row_shape] if spec.is_shape_given else _shapes(spec.row_shape)
            self._try([(shape, dtype) for dtype in (self.float_type, torch.int64) for shape in shapes])
        structure.check_is_for_inference(self.name, lambda batch: _array(self._output(batch)), self.probe())
        if self._dtype.is_floating_point and len(self._inputs) < 2 and self.input_shape:
            self.feed_floats()

    def _try(self, forms: list[tuple[Shape, Any]]) -> None:
        """Settle on the first shape and type that the module accepts."""
        errors: list[Exception] = []
        for self.input_shape, self._dtype in forms:
            self.takes_raw_integers = (
                not self._dtype.is_floating_point and self.spec.preprocessing == Preprocessing()
            )
            try:
                self.spec.preprocessing.check(self.input_shape)
                if len(self._output(batch := self.probe())) == len(batch):
                    return
                errors.append(ValueError("it does not give a row for each"))
            except Exception as error:
                errors.append(error)
        if refusal := next((error for error in errors if isinstance(error, InputError)), None):
            raise refusal
        advice = loading.device_advice(errors[0]) or "See --input-shape."
        raise InputError(
            f"{self.name}: fails on rows of {format_shape(forms[0][0])} ({one_line(errors[0])}). {advice}"
        )

    def probe(self) -> np.ndarray:
        if len(self._inputs) < 2:
            return super().probe()
        names = self.spec.file.fields
        rows = np.zeros(
            self.fixed_batch or 3,
            [
                (name, "f4", tuple(size or 8 for size in shape))
                for name, (shape, _) in zip(names, self._inputs, strict=True)
            ],
        )
        for name in names:
            rows[name] = 1
        return rows

    def _tensor(self, rows: np.ndarray, dtype: Any) -> Any:
        values = self.spec.preprocessing.apply_to_batch(rows, self.input_shape, not dtype.is_floating_point)
        return torch.from_numpy(np.array(values, order="C")).to(self.torch_device, dtype)

    def call(self, batch: Any) -> Any:
        if self.feeder:
            return self.module(batch.to(self._dtype))
        if not batch.dtype.names:
            return self.module(self._tensor(batch, self._dtype))
        pairs = zip(batch.dtype.names, self._inputs, strict=True)
        return self.module(*(self._tensor(batch[name], dtype) for name, (_, dtype) in pairs))


def from_object(module: Any, spec: ModelSpec) -> TorchNetwork:
    module = TorchNetwork.on_device(module, spec)
    if spec.file.preprocesses:
        from distgini.models.torch.timm_model import TimmModel

        return TimmModel(module, module.pretrained_cfg, spec)
    return TorchModel(loading.Loaded(module), spec)


def load(spec: ModelSpec) -> TorchModel:
    return TorchModel(loading.load(spec.file), spec)


def why_no_gpu() -> str:
    try:
        torch.cuda.init()
    except Exception as error:
        return one_line(error)
    return "PyTorch finds no GPU"


@cache
def gpu_name() -> str | None:
    if loading.device().type != "cuda":
        return None
    torch.nn.functional.conv2d(torch.ones(1, 3, 8, 8).cuda(), torch.ones(4, 3, 3, 3).cuda()).cpu()
    return str(torch.cuda.get_device_name())
