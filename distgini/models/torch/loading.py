"""From a PyTorch file to a module on this process's device."""

import pickle
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch

from distgini.core.errors import InputError, format_list, one_line
from distgini.core.shapes import Shape
from distgini.models import files
from distgini.models.base import ModelFile


@dataclass
class Loaded:
    module: Any
    inputs: tuple[tuple[Shape, Any], ...] = ()  # the shape and type of each, where the file tells
    fixed_batch: int | None = None


@cache
def device() -> torch.device:
    """Return the GPU that Ray left visible, set up to be deterministic, or else the CPU."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    torch.backends.cudnn.benchmark = False
    torch.backends.cudnn.deterministic = True
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    return torch.device("cuda")


def _exported(path: Path) -> Loaded:
    from torch.export.passes import move_to_device_pass

    program = move_to_device_pass(torch.export.load(path), device())
    values = [
        node.meta["val"] for node in program.graph.nodes if node.name in program.graph_signature.user_inputs
    ]
    shapes = [tuple(size if isinstance(size, int) else None for size in value.shape) for value in values]
    batch = shapes[0][0]
    if (
        batch is None
        and (limit := program.range_constraints.get(values[0].shape[0].node.expr))
        and limit.upper < 256
    ):
        batch = int(limit.upper)
    return Loaded(
        program.module(),
        tuple((shape[1:], value.dtype) for shape, value in zip(shapes, values, strict=True)),
        batch,
    )


def _state(file: ModelFile, path: Path) -> Any:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    try:
        state = torch.load(path, map_location="cpu", weights_only=not file.trust)
    except pickle.UnpicklingError:
        raise files.untrusted(file, "more than tensors in it") from None
    for key in ("state_dict", "model_state_dict", "model"):  # a training checkpoint
        state = state[key] if isinstance(state, Mapping) and isinstance(state.get(key), Mapping) else state
    return state


def _built(file: ModelFile, defined: dict[str, Any], state: Any) -> Any:
    if not callable(build := defined.get(file.function)):
        raise InputError(f"{file.code}: has no function {file.function!r}.")
    if not isinstance(module := build(), torch.nn.Module):
        raise InputError(
            f"{file.code}: {file.function}() returns {type(module).__name__}, not a torch.nn.Module."
        )
    wanted = module.state_dict().keys()
    for prefix in ("module.", "_orig_mod.", "model."):  # from DataParallel, torch.compile and Lightning
        if not wanted & state.keys() and all(key.startswith(prefix) for key in state):
            state = {key.removeprefix(prefix): value for key, value in state.items()}
    missing, unexpected = module.load_state_dict(state, strict=False)
    if missing or unexpected:
        raise InputError(
            f"{file}: does not fit the module of {file.function}(). It lacks "
            f"{format_list(missing, 3) or 'nothing'}, and has {format_list(unexpected, 3) or 'nothing'} "
            "besides."
        )
    return module


def load(file: ModelFile) -> Loaded:
    with files.local_copy(file) as folder, warnings.catch_warnings(action="ignore"):
        path, defined = folder / file.files[0][0], files.run_code(file, folder)
        try:
            if file.kind == "pt2":
                return _exported(path)
            if file.kind == "torchscript":
                module = torch.jit.load(path, map_location=device())
            elif file.kind == "pickled":
                # A script's classes are pickled as those of __main__.
                vars(sys.modules["__main__"]).update(
                    {name: definition for name, definition in defined.items() if isinstance(definition, type)}
                )
                module = torch.load(path, map_location="cpu", weights_only=False)
            else:
                module = _built(file, defined, _state(file, path))
            return Loaded(module.float().eval().to(device()))
        except InputError:
            raise
        except Exception as error:
            lacks_code = isinstance(error, ImportError | AttributeError) and file.kind == "pickled"
            advice = (
                "Pass the file that defines its classes as --model-code."
                if lacks_code
                else "Check that the file is complete."
            )
            raise InputError(f"{file}: PyTorch cannot load it ({one_line(error)}). {advice}") from error
