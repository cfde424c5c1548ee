"""A module's neurons and features, observed as its operations are dispatched.

Unlike hooks, that sees functional calls, exported programs and TorchScript. Hooks only lend their names.
"""

import re
from collections import Counter, deque
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_COUNTED = re.compile(
    r"(leaky_|_p)?relu6?(_kernel)?|[scg]?elu|silu|mish|hard(swish|tanh|sigmoid)|softplus|sigmoid|tanh|.*max_pool\dd.*"
)
_DENSE = ("addmm", "mm")


class Dense(NamedTuple):
    """The operands of a dense layer, which computes inputs · kernel + bias."""

    inputs: Any
    kernel: Any
    bias: Any


@dataclass
class Call:
    """One operation, or one call of a module, during a forward pass."""

    name: str
    kind: str
    counts: bool  # its outputs are neurons, as in the DeepGini paper: it is a non-linearity or max-pooling
    neurons: Any = None  # (rows, channels)
    dense: Dense | None = None


class _RunningModule(NamedTuple):
    name: str
    is_single_layer: bool  # such as torch.nn.ReLU, as opposed to a block of layers


def _is_single_layer(module: Any) -> bool:
    is_built_in = type(module).__module__.startswith(("torch.nn", "transformers.activations"))
    return is_built_in and not list(module.children())


class Observer(TorchDispatchMode):
    """Records the calls of a forward pass, and keeps the neurons of those `wanted` (None for all)."""

    def __init__(self, rows: int, wanted: Collection[str] | None, mask: Any = None) -> None:
        """`rows` is the size of the batch, and `mask` marks the tokens that are not padding."""
        super().__init__()
        self.calls: list[Call] = []
        self._rows = rows
        self._wanted = wanted
        self._mask = mask
        self._running: list[_RunningModule] = []  # the innermost is the last
        self._times_seen = Counter[str]()
        self._latest = deque[tuple[Call, Any]](maxlen=4)  # the last calls, each with its output
        self._channels_first = True  # so it is after a convolution, but not after a dense layer

    def _neurons(self, tensor: Any, channels_first: bool) -> Any:
        """Reduce a tensor to (n, channels), by the mean over height and width, or over the real tokens."""
        if tensor.ndim > 2 and channels_first:
            return tensor.flatten(2).mean(2).float()
        values = tensor.reshape(self._rows, -1, tensor.shape[-1]).float()
        if self._mask is None or values.shape[:2] != self._mask.shape:
            return values.mean(1)
        return (values * self._mask[..., None]).sum(1) / self._mask.sum(1, keepdim=True)

    def _record(self, name: str, kind: str, tensor: Any, counts: bool, channels_first: bool) -> Call | None:
        """Add a call that gave this tensor, unless the tensor is not floats that belong to the rows."""
        holds_floats = isinstance(tensor, torch.Tensor) and tensor.is_floating_point()
        if not holds_floats or tensor.ndim < 2 or len(tensor) % self._rows != 0:
            return None
        self._times_seen[name] += 1
        if self._times_seen[name] > 1:
            name = f"{name}:{self._times_seen[name]}"
        call = Call(name, kind, counts)
        self.calls.append(call)
        self._latest.append((call, tensor))
        if self._wanted is None or name in self._wanted:
            call.neurons = self._neurons(tensor, channels_first and len(tensor) == self._rows)
        return call

    def _operation_name(self, kind: str) -> str:
        """Name an operation after the layer that it is, or else as a part of the module that runs it."""
        if not self._running:
            return kind
        module = self._running[-1]
        return module.name if module.is_single_layer else f"{module.name}.{kind}"

    def end_with(self, output: Any) -> None:
        """Stop counting the call that gave the output, such as a last sigmoid, or it would count twice."""
        for call, tensor in self._latest:
            call.counts &= tensor.data_ptr() != output.data_ptr()

    def __torch_dispatch__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Run an operation, and record it if it gives neurons or is a dense layer. PyTorch calls this."""
        result = function(*args, **(kwargs or {}))
        kind = function.overloadpacket.__name__.rstrip("_")  # relu_ is relu, done in place
        if kind in _DENSE:
            self._channels_first = False
        elif "convolution" in kind:
            self._channels_first = True

        if _COUNTED.fullmatch(kind):
            tensor = result[0] if isinstance(result, tuple) else result
            channels_first = self._channels_first or "pool" in kind
            self._record(self._operation_name(kind), kind, tensor, counts=True, channels_first=channels_first)
        elif kind in _DENSE and len(result) == self._rows:
            name = self._operation_name(kind)
            call = self._record(name, "linear", result, counts=False, channels_first=False)
            if call:
                # The operations are addmm(bias, inputs, kernel) and mm(inputs, kernel).
                bias = args[0] if kind == "addmm" else result.new_zeros(1)
                call.dense = Dense(inputs=args[-2].clone(), kernel=args[-1], bias=bias)
        return result

    def _enter_module(self, name: str, module: Any, _inputs: Any) -> None:
        self._running.append(_RunningModule(name, _is_single_layer(module)))

    def _leave_module(self, name: str, module: Any, _inputs: Any, output: Any) -> None:
        """Record a module's output, unless its operation was just recorded under the module's name."""
        self._running.pop()
        if self.calls and self.calls[-1].name.partition(":")[0] == name:
            return
        tensor = output[0] if isinstance(output, tuple) and output else output
        channels_first = getattr(tensor, "ndim", 0) == 4 or self._channels_first
        self._record(name, type(module).__name__, tensor, counts=False, channels_first=channels_first)

    @contextmanager
    def watching(self, root: Any) -> Iterator[None]:
        """Observe the operations of `root`, and name each after the module in which it runs."""
        takes_hooks = not isinstance(root, torch.jit.ScriptModule)
        modules = root.named_modules() if takes_hooks else ()
        with ExitStack() as stack:
            stack.enter_context(torch.jit.optimized_execution(False))
            for name, module in modules:
                if name and not name.startswith("_"):
                    stack.enter_context(module.register_forward_pre_hook(partial(self._enter_module, name)))
                    stack.enter_context(module.register_forward_hook(partial(self._leave_module, name)))
            stack.enter_context(self)
            yield


def dropouts(root: Any) -> list[Any]:
    kinds = (torch.nn.Dropout, torch.nn.Dropout1d, torch.nn.Dropout2d)
    return [module for module in root.modules() if isinstance(module, kinds) and 0 < module.p < 1]


@contextmanager
def dropping(root: Any, seed: int) -> Iterator[None]:
    """Temporarily turn on the dropout modules alone, with one mask for all rows."""

    def masked(number: int, module: Any, _inputs: Any, output: Any) -> Any:
        if isinstance(module, torch.nn.Dropout):
            shape = output.shape[1:]
        else:  # whole channels are dropped
            shape = (output.shape[1], *[1] * (output.ndim - 2))
        generator = torch.Generator().manual_seed(1000 * seed + number)
        kept = torch.rand(shape, generator=generator) >= module.p
        return output * kept.to(output.device) / (1 - module.p)

    with ExitStack() as stack:
        for number, module in enumerate(dropouts(root)):
            stack.enter_context(module.register_forward_hook(partial(masked, number)))
        yield
