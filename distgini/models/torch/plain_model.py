"""A PyTorch module that brings no preprocessing of its own, and is fed the rows as tensors."""

from typing import Any, NamedTuple

import numpy as np
import torch

from distgini.core.errors import InputError, format_shape, one_line
from distgini.core.shapes import Shape, channels_first
from distgini.models import structure
from distgini.models.base import ModelSpec, Preprocessing
from distgini.models.torch import loading
from distgini.models.torch.network import TorchNetwork, as_array


class _InputForm(NamedTuple):
    shape: Shape  # of one row
    dtype: Any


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
        self._use_first_accepted(self._candidate_forms())
        structure.check_is_for_inference(self.name, lambda batch: as_array(self._output(batch)), self.probe())
        if self._dtype.is_floating_point and len(self._inputs) < 2 and self.input_shape:
            self.feed_floats()

    def _candidate_forms(self) -> list[_InputForm]:
        """Return the shapes and types that the module might take. Only an exported program declares them."""
        spec = self.spec
        if self._inputs:
            shape, dtype = self._inputs[0]
            if spec.is_shape_given:
                shape = spec.row_shape or ()
            return [_InputForm(shape, dtype)]
        if spec.row_shape is None:
            raise InputError(
                f"{self.name}: does not declare its input's shape. "
                "Pass it as --input-shape, such as 3,224,224."
            )
        shapes = [spec.row_shape] if spec.is_shape_given else _shapes(spec.row_shape)
        return [_InputForm(shape, dtype) for dtype in (self.float_type, torch.int64) for shape in shapes]

    def _use_first_accepted(self, forms: list[_InputForm]) -> None:
        """Run made-up rows in each form, and keep the first form that the module accepts."""
        errors: list[Exception] = []
        for form in forms:
            self.input_shape = form.shape
            self._dtype = form.dtype
            takes_integers = not form.dtype.is_floating_point
            self.takes_raw_integers = takes_integers and self.spec.preprocessing == Preprocessing()
            try:
                self.spec.preprocessing.check(self.input_shape)
                batch = self.probe()
                if len(self._output(batch)) == len(batch):
                    return
                errors.append(ValueError("it does not give a row for each"))
            except Exception as error:
                errors.append(error)
        refusals = [error for error in errors if isinstance(error, InputError)]
        if refusals:  # these say more than PyTorch's own errors
            raise refusals[0]
        advice = loading.device_advice(errors[0]) or "See --input-shape."
        raise InputError(
            f"{self.name}: fails on rows of {format_shape(forms[0].shape)} ({one_line(errors[0])}). {advice}"
        )

    def probe(self) -> np.ndarray:
        if len(self._inputs) < 2:
            return super().probe()
        # A module of several inputs gets records, with a field for each.
        fields = [
            (name, "f4", tuple(size or 8 for size in shape))
            for name, (shape, _) in zip(self.spec.file.fields, self._inputs, strict=True)
        ]
        return np.ones(self.fixed_batch or 3, fields)

    def _tensor(self, rows: np.ndarray, dtype: Any) -> Any:
        """Preprocess rows on the host, and send them to the device with this type."""
        values = self.spec.preprocessing.apply_to_batch(rows, self.input_shape, not dtype.is_floating_point)
        return torch.from_numpy(np.array(values, order="C")).to(self.torch_device, dtype)

    def call(self, batch: Any) -> Any:
        if self.feeder:
            return self.module(batch.to(self._dtype))
        if not batch.dtype.names:
            return self.module(self._tensor(batch, self._dtype))
        pairs = zip(batch.dtype.names, self._inputs, strict=True)
        return self.module(*(self._tensor(batch[name], dtype) for name, (_, dtype) in pairs))
