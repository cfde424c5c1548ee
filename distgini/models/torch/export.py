"""Exporting a PyTorch module to ONNX."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from distgini.models.export import OPSET, NotConvertible
from distgini.models.loaded_files import is_users_file

_MOST_BYTES = 2_000_000_000  # a graph in memory ends at 2 GiB
_BRANCHES = "its code branches on the values of its inputs"
_DEPENDS_ON_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
# The methods that hand a tensor's values to Python without any operation that PyTorch dispatches.
_WAYS_OUT = ("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__repr__", "__format__")


class _OperationWatcher(TorchDispatchMode):
    """Notices an operation whose result, or the shape of whose result, tells Python about tensors' values."""

    has_seen_one = False

    def __torch_dispatch__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        if name == "index":  # whose shape depends on values only if an index is a mask
            indexes = [index for index in args[1] if index is not None]
            self.has_seen_one |= any(index.dtype in (torch.bool, torch.uint8) for index in indexes)
        elif name == "is_nonzero" or _DEPENDS_ON_VALUES.intersection(function.tags):
            self.has_seen_one = True
        return function(*args, **(kwargs or {}))


class _MethodWatcher(TorchFunctionMode):
    """Notices when a tensor's values leave PyTorch."""

    has_seen_one = False

    def __torch_function__(self, function: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.has_seen_one |= getattr(function, "__name__", "") in _WAYS_OUT
        return function(*args, **(kwargs or {}))


def refuse_branches(run: Callable[[], Any]) -> None:
    """Raise `NotConvertible` if the Python code of `run` can learn anything of a tensor's values.

    A trace would keep only the path that its example takes.
    """
    with _MethodWatcher() as methods, _OperationWatcher() as operations:
        run()
    if methods.has_seen_one or operations.has_seen_one:
        raise NotConvertible(_BRANCHES)


@contextmanager
def _refusing_users_branches() -> Iterator[None]:
    """Raise `NotConvertible` if the tracer warns of the user's own code within the block.

    This is for models of Transformers, which look at their masks' values except when they are traced.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for warning in caught:
        if warning.category is torch.jit.TracerWarning and is_users_file(warning.filename):
            raise NotConvertible(_BRANCHES)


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
    # A model of text cannot be watched by `refuse_branches`, so the tracer's warnings have to do.
    takes_tokens = not inputs[0].is_floating_point()
    watching = _refusing_users_branches() if takes_tokens else warnings.catch_warnings(action="ignore")
    with watching, torch.no_grad():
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
