"""From a PyTorch file to a module on this process's device."""

import argparse
import pathlib
import pickle
import re
import types
import warnings
import zipfile
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

from distgini.core.errors import InputError, one_line
from distgini.core.shapes import Shape
from distgini.models import files
from distgini.models.base import ModelFile
from distgini.models.torch import checkpoints


@dataclass
class Loaded:
    module: Any
    inputs: tuple[tuple[Shape, Any], ...] = ()  # the shape and type of each, where the file tells
    fixed_batch: int | None = None
    note: str = ""  # which weights of a checkpoint were used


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
    """Load a program that `torch.export` saved, with the shapes and types that it declares."""
    from torch.export.passes import move_to_device_pass

    program = move_to_device_pass(torch.export.load(path), device())
    input_names = program.graph_signature.user_inputs
    examples = [node.meta["val"] for node in program.graph.nodes if node.name in input_names]
    inputs = []
    for example in examples:
        row_shape = tuple(size if isinstance(size, int) else None for size in example.shape[1:])
        inputs.append((row_shape, example.dtype))
    fixed_batch = _fixed_batch(program, examples[0].shape[0])
    return Loaded(program.module(), tuple(inputs), fixed_batch)


def _fixed_batch(program: Any, batch_size: Any) -> int | None:
    """Return the batch size that a program was exported with, or its upper bound if that is small."""
    if isinstance(batch_size, int):
        return batch_size
    bounds = program.range_constraints.get(batch_size.node.expr)
    if bounds and bounds.upper < 256:
        return int(bounds.upper)
    return None


def _harmless_types() -> list[Any]:
    """Return what training scripts store beside their weights, and what cannot run code when it is loaded."""
    numpy_types = [type(np.dtype(code)) for code in "?bhilBefd"]
    # The functions that rebuild a pickled scalar and array are private, so they are taken from examples.
    arrays = [np.dtype, np.ndarray, np.float64(0).__reduce__()[0], np.empty(0).__reduce__()[0]]
    return [argparse.Namespace, types.SimpleNamespace, pathlib.PosixPath, *arrays, *numpy_types]


def read_checkpoint(file: ModelFile, path: Path) -> Any:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    try:
        with torch.serialization.safe_globals(_harmless_types()):
            return torch.load(path, map_location="cpu", weights_only=not file.trust)
    except pickle.UnpicklingError:
        raise files.untrusted(file, "more than tensors in it") from None


def _build(file: ModelFile, defined: dict[str, Any]) -> Any:
    """Call the function of --model-code that builds the module. `defined` is what that file defines."""
    build = defined.get(file.function)
    if not callable(build):
        raise InputError(f"{file.code}: has no function {file.function!r}.")
    module = build()
    if not isinstance(module, torch.nn.Module):
        raise InputError(
            f"{file.code}: {file.function}() returns {type(module).__name__}, not a torch.nn.Module."
        )
    return module


def device_advice(error: Exception) -> str:
    """Return what to do if an error comes from a device that was fixed on export, or else ""."""
    if re.search(r"not compiled with CUDA|No CUDA GPUs|NVIDIA driver|'CUDA' backend", str(error)):
        return "It was exported on a GPU, and this worker has none. Export it on the CPU."
    if re.search(r"same device|is not on the expected device", str(error)):
        return "It was traced on another device. Pass --gpus-per-worker 0, or export it again on this device."
    return ""


def _check_device(file: ModelFile, path: Path) -> None:
    """Refuse a .pt2 archive from a GPU on a worker that has none, since it loads onto its own device."""
    if device().type == "cuda":
        return
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".json")]
        if any(re.search(rb'"type":\s*"cuda"', archive.read(name)) for name in names):
            raise InputError(
                f"{file}: was exported on a GPU (cuda), and this worker has none. Export it on the CPU."
            )


def _scripted(path: Path) -> Any:
    """Load TorchScript. That of a torchvision detector has operations which only that package registers."""
    try:
        return torch.jit.load(path, map_location=device())
    except RuntimeError as error:
        if "torchvision::" not in str(error):
            raise
    import_module("torchvision")
    return torch.jit.load(path, map_location=device())


def _load_by_kind(file: ModelFile, path: Path, defined: dict[str, Any]) -> Loaded:
    """Load an exported program, TorchScript, a pickled module, or weights into what --model-code builds."""
    if file.kind == "pt2":
        _check_device(file, path)
        return _exported(path)
    note = ""
    if file.kind == "torchscript":
        module = _scripted(path)
    else:
        files.expose_in_main(defined)
        checkpoint = read_checkpoint(file, path)
        if file.kind == "pickled" and (isinstance(checkpoint, torch.nn.Module) or not file.function):
            module, note = checkpoints.find_module(file, checkpoint)
        else:
            module = _build(file, defined)
            note = checkpoints.load_weights(file, checkpoint, module)
    return Loaded(module.float().eval().to(device()), note=note)


def load(file: ModelFile) -> Loaded:
    """Load a module for inference, or raise an `InputError` that says what to do."""
    with files.local_copy(file) as folder, warnings.catch_warnings(action="ignore"):
        defined = files.run_code(file, folder)
        try:
            return _load_by_kind(file, folder / file.first_file_name, defined)
        except InputError:
            raise
        except Exception as error:
            if isinstance(error, ImportError | AttributeError) and file.kind == "pickled":
                advice = "Pass the file that defines its classes as --model-code."
            else:
                advice = device_advice(error) or "Check that the file is complete."
            raise InputError(f"{file}: PyTorch cannot load it ({one_line(error)}). {advice}") from error
