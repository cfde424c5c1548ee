"""Sending rows to PyTorch's device as they are stored, and doing the arithmetic on them there."""

from typing import Any

import numpy as np
import torch

from distgini.core.shapes import Shape, channels_first
from distgini.models.base import Preprocessing


class Feeder:
    """With `channels_last`, (n, channels, height, width) rows lie in memory as a decoder gives them."""

    def __init__(self, preprocessing: Preprocessing, shape: Shape, device: Any, channels_last: bool) -> None:
        self._preprocessing, self._shape, self._device = preprocessing, shape, device
        self._channels_last = channels_last
        self._copy_stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._coefficients: dict[tuple[Any, ...], list[Any]] = {}

    def stage(self, rows: np.ndarray) -> Any:
        """Return the rows on the device, as bytes if they are bytes and else as floats."""
        if self._channels_last:
            rows = rows.transpose(0, 2, 3, 1)
        dtype = np.uint8 if rows.dtype == np.uint8 else np.float32
        tensor = torch.from_numpy(np.require(rows, dtype, ["C_CONTIGUOUS", "WRITEABLE"]))
        if self._copy_stream is None:
            tensor = tensor.to(self._device)
        else:
            # From pinned memory and on its own stream, the copy runs while another batch is computed.
            with torch.cuda.stream(self._copy_stream):
                tensor = tensor.pin_memory().to(self._device, non_blocking=True)
            self._copy_stream.synchronize()
            tensor.record_stream(torch.cuda.default_stream(self._device))
        return tensor.permute(0, 3, 1, 2) if self._channels_last else tensor

    def preprocessed(self, batch: Any) -> Any:
        """Return a new float tensor of a batch, which may or may not have been staged."""
        tensor = self.stage(batch) if isinstance(batch, np.ndarray) else batch
        are_bytes = tensor.dtype == torch.uint8
        values = tensor.to(torch.float32, copy=True)
        if not are_bytes and self._preprocessing == Preprocessing():
            return values
        key = (are_bytes, *tensor.shape[1:])
        if key not in self._coefficients:
            # As large as a row, since broadcasting over three channels is not vectorised.
            whole_rows = (
                np.broadcast_to(coefficient, (1, *tensor.shape[1:]))
                for coefficient in self._preprocessing.coefficients(self._shape, are_bytes)
            )
            self._coefficients = {key: list(map(self.stage, whole_rows))}
        factor, offset = self._coefficients[key]
        return torch.addcmul(offset, values, factor, out=values)

    def views(self, batch: Any) -> list[Any]:
        """Return the preprocessed images shifted, blurred and mirrored, as in `models.views`."""
        images = self.preprocessed(batch)
        vertical = 2 if channels_first(self._shape) else 1
        horizontal = vertical + 1
        moved = torch.empty_like(images)
        moved.narrow(horizontal, 0, 1).copy_(images.narrow(horizontal, 0, 1))
        _after_first(moved, horizontal).copy_(_before_last(images, horizontal))
        return [moved, _softened(_softened(images, vertical), horizontal), images.flip(horizontal)]


def _after_first(images: Any, axis: int) -> Any:
    return images.narrow(axis, 1, images.shape[axis] - 1)


def _before_last(images: Any, axis: int) -> Any:
    return images.narrow(axis, 0, images.shape[axis] - 1)


def _softened(images: Any, axis: int) -> Any:
    """Average each pixel with the next one along an axis."""
    result = torch.empty_like(images)
    torch.lerp(_before_last(images, axis), _after_first(images, axis), 0.5, out=_before_last(result, axis))
    result.narrow(axis, -1, 1).copy_(images.narrow(axis, -1, 1))
    return result
