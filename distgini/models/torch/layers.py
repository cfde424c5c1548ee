"""A module's neurons and features, observed as its operations are dispatched.

Unlike hooks, that sees functional calls, exported programs and TorchScript. Hooks only lend their names.
"""

import re
from collections import Counter, deque
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_COUNTED = re.compile(
    r"(leaky_|_p)?relu6?(_kernel)?|[scg]?elu|silu|mish|hard(swish|tanh|sigmoid)|softplus|sigmoid|tanh|.*max_pool\dd.*"
)
_DENSE = ("addmm", "mm")


@dataclass
class Call:
    name: str
    kind: str
    counts: bool
    neurons: Any = None  # (rows, channels)
    dense: tuple[Any, Any, Any] | None = None  # the input, kernel and bias


class Observer(TorchDispatchMode):
    """Records the calls that count or are dense, and the modules that are `wanted` (all, if that is None)."""

    def __init__(self, rows: int, wanted: Collection[str] | None, mask: Any = None) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self._rows, self._wanted, self._mask = rows, wanted, mask
        self._modules: list[str] = []
        self._seen = Counter[str]()
        self._latest = deque[tuple[Call, Any]](maxlen=4)
        self._channels_first = True

    def _neurons(self, tensor: Any, channels_first: bool) -> Any:
        """Reduce a tensor to (n, channels), by the mean over height and width, or over the real tokens."""
        if tensor.ndim > 2 and channels_first:
            return tensor.flatten(2).mean(2).float()
        values = tensor.reshape(self._rows, -1, tensor.shape[-1]).float()
        if self._mask is None or values.shape[:2] != self._mask.shape:
            return values.mean(1)
        return (values * self._mask[..., None]).sum(1) / self._mask.sum(1, keepdim=True)

    def _record(self, name: str, kind: str, counts: bool, tensor: Any, channels_first: bool) -> Call | None:
        if (
            not (isinstance(tensor, torch.Tensor) and tensor.is_floating_point() and tensor.ndim > 1)
            or len(tensor) % self._rows
        ):
            return None
        self._seen[name] += 1
        name = name if self._seen[name] == 1 else f"{name}:{self._seen[name]}"
        self.calls.append(call := Call(name, kind, counts))
        self._latest.append((call, tensor))
        if self._wanted is None or name in self._wanted:
            call.neurons = self._neurons(tensor, channels_first and len(tensor) == self._rows)
        return call

    def end_with(self, output: Any) -> None:
        """Stop counting the call that gave the output, such as a last sigmoid, or it would count twice."""
        for call, tensor in self._latest:
            call.counts &= tensor.data_ptr() != output.data_ptr()

    def __torch_dispatch__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        kind = function.overloadpacket.__name__.rstrip("_")
        if kind in _DENSE or "convolution" in kind:
            self._channels_first = kind not in _DENSE
        module_name = self._modules[-1] if self._modules else ""
        name = module_name if module_name.endswith("!") else f"{module_name}.{kind}".lstrip(".")
        if _COUNTED.fullmatch(kind):
            first = result[0] if isinstance(result, tuple) else result
            self._record(name.rstrip("!"), kind, True, first, self._channels_first or "pool" in kind)
        elif (
            kind in _DENSE
            and len(result) == self._rows
            and (call := self._record(name.rstrip("!"), "linear", False, result, False))
        ):
            call.dense = args[-2].clone(), args[-1], args[0] if kind == "addmm" else result.new_zeros(1)
        return result

    @contextmanager
    def watching(self, root: Any) -> Iterator[None]:
        """Observe the operations of `root`, and name each after the module in which it runs."""

        def enter(name: str, module: Any, _inputs: Any) -> None:
            is_leaf = type(module).__module__.startswith(
                ("torch.nn", "transformers.activations")
            ) and not list(module.children())
            self._modules.append(f"{name}!" if is_leaf else name)  # ! stands for: name the operation after it

        def leave(name: str, module: Any, _inputs: Any, output: Any) -> None:
            self._modules.pop()
            first = output[0] if isinstance(output, tuple) and output else output
            if not self.calls or self.calls[-1].name.partition(":")[0] != name:
                is_map = getattr(first, "ndim", 0) == 4 or self._channels_first
                self._record(name, type(module).__name__, False, first, is_map)

        with ExitStack() as stack:
            stack.enter_context(torch.jit.optimized_execution(False))
            for name, module in () if isinstance(root, torch.jit.ScriptModule) else root.named_modules():
                if name and not name.startswith("_"):
                    stack.enter_context(module.register_forward_pre_hook(partial(enter, name)))
                    stack.enter_context(module.register_forward_hook(partial(leave, name)))
            stack.enter_context(self)
            yield


def dropouts(root: Any) -> list[Any]:
    kinds = (torch.nn.Dropout, torch.nn.Dropout1d, torch.nn.Dropout2d)
    return [module for module in root.modules() if isinstance(module, kinds) and 0 < module.p < 1]


@contextmanager
def dropping(root: Any, seed: int) -> Iterator[None]:
    """Temporarily turn on the dropout modules alone, with one mask for all rows."""

    def masked(number: int, module: Any, _inputs: Any, output: Any) -> Any:
        by_value = isinstance(module, torch.nn.Dropout)
        shape = output.shape[1:] if by_value else (output.shape[1], *[1] * (output.ndim - 2))
        kept = torch.rand(shape, generator=torch.Generator().manual_seed(1000 * seed + number)) >= module.p
        return output * kept.to(output.device) / (1 - module.p)

    with ExitStack() as stack:
        for number, module in enumerate(dropouts(root)):
            stack.enter_context(module.register_forward_hook(partial(masked, number)))
        yield
