"""Sparing a CPU the work on padding, which is a seventh of the tokens even among texts of similar length."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class SkippingPadding(TorchFunctionMode):
    """Within it, a dense layer computes only the real tokens, and gives zeros for the padding.

    Dense layers are nearly all of a transformer's work, and they treat each token by itself.
    """

    def __init__(self, mask: Any) -> None:
        """`mask` is (rows, length), with 0 for the padding."""
        super().__init__()
        self._shape = mask.shape
        self._real = mask.flatten().nonzero()[:, 0]
        # In a square batch, a shape does not tell whether the model has swapped the two axes, as XLNet does.
        self._applies = len(self._real) < mask.numel() and mask.shape[0] != mask.shape[1]

    def __torch_function__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_dense = self._applies and function is torch.nn.functional.linear and len(args) > 0
        if not (is_dense and args[0].shape[:-1] == self._shape):
            return function(*args, **(kwargs or {}))
        tokens = args[0].flatten(0, 1)
        computed = function(tokens.index_select(0, self._real), *args[1:], **(kwargs or {}))
        results = computed.new_zeros(len(tokens), computed.shape[1])
        return results.index_copy_(0, self._real, computed).unflatten(0, self._shape)
