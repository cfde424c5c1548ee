"""Exporting a PyTorch module to ONNX."""

import io
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from distgini.models.export import OPSET, NotConvertible

_MOST_BYTES = 2_000_000_000  # a graph in memory ends at 2 GiB


class _ValueWatcher(TorchDispatchMode):
    """Notices when Python reads a tensor's value, which a trace would fix at that of its example."""

    has_read_values = False

    def __torch_dispatch__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.overloadpacket.__name__ in ("_local_scalar_dense", "is_nonzero", "equal"):
            self.has_read_values = True
        return function(*args, **(kwargs or {}))


def refuse_branches(run: Callable[[], Any]) -> None:
    """Raise `NotConvertible` if the Python code of `run` reads the value of a tensor."""
    with _ValueWatcher() as watcher:
        run()
    if watcher.has_read_values:
        raise NotConvertible("its code branches on the values of its inputs")


class _WithFeatures(torch.nn.Module):
    """Gives the output of `run`, and the input of the last linear layer that it calls, if there is one."""

    def __init__(self, module: Any, run: Callable[..., Any]) -> None:
        super().__init__()
        self.module, self._run = module, run
        self._linears = [part for part in module.modules() if isinstance(part, torch.nn.Linear)]

    def forward(self, *inputs: Any) -> tuple[Any, ...]:
        seen: list[Any] = []
        hooks = [
            linear.register_forward_pre_hook(lambda _, arguments: seen.extend(arguments[:1]))
            for linear in self._linears
        ]
        try:
            output = self._run(*inputs)
        finally:
            for hook in hooks:
                hook.remove()
        if not seen:
            return (output,)
        return output, seen[-1].flatten(1)


def to_onnx(
    module: Any,
    run: Callable[..., Any],
    examples: Mapping[str, Any],
    free_axes: tuple[int, ...],
    is_program: bool,
) -> bytes:
    """Export `run`, which calls `module` on tensors like the named `examples`.

    Tracing is several times as quick as the newer exporter, but only that one reads an exported program.
    """
    if sum(weight.nbytes for weight in module.parameters()) > _MOST_BYTES:
        raise NotConvertible("its weights are larger than 2 GB")
    wrapper, inputs = _WithFeatures(module, run), tuple(examples.values())
    wrapper.training = False
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        if is_program:
            axes = dict.fromkeys(free_axes, torch.export.Dim.AUTO)
            program = torch.export.export(wrapper, inputs, dynamic_shapes=(tuple(axes for _ in inputs),))
            exported = torch.onnx.export(program, input_names=list(examples), verbose=False)
            return bytes(exported.model_proto.SerializeToString())
        # TorchScript cannot be traced inside the wrapper, so it is exported without its features.
        is_script = isinstance(module, torch.jit.ScriptModule)
        graph = io.BytesIO()
        torch.onnx.export(
            module if is_script else wrapper,
            inputs,
            graph,
            input_names=list(examples),
            dynamic_axes={name: {axis: f"axis_{axis}" for axis in free_axes} for name in examples},
            opset_version=OPSET,
            dynamo=False,
        )
    return graph.getvalue()
