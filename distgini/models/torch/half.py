"""Running a PyTorch module in half precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class _FullSoftmax(TorchFunctionMode):
    """Keeps probabilities in float32, since with three digits they neither sum to 1 nor order sure rows."""

    def __torch_function__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "").partition(".")[0]
        if name in ("softmax", "log_softmax", "sigmoid") and args and args[0].ndim <= 2:
            args = (args[0].float(), *args[1:])
        return function(*args, **(kwargs or {}))


@contextmanager
def half_precision(device: Any) -> Iterator[None]:
    """Compute in float16 on a GPU, which has the more digits, and in bfloat16 on a CPU."""
    with (
        torch.autocast(device.type, torch.bfloat16 if device.type == "cpu" else torch.float16),
        _FullSoftmax(),
    ):
        yield
