"""What can be learnt from a PyTorch file without PyTorch."""

import json
import zipfile
from dataclasses import replace

from distgini.core import limits
from distgini.core.errors import InputError, parsing
from distgini.models import files
from distgini.models.base import ModelFile
from distgini.storage.location import File, Location

_WEIGHTS = (".pt", ".pth", ".bin", ".ckpt")
_RUNS_CODE = {"pt2": "a .pt2 archive", "torchscript": "TorchScript", "pickled": "a pickled module"}


def _member(archive: zipfile.ZipFile, ending: str) -> bytes:
    """Return the start of the first member of the archive whose name has this ending."""
    name = next((name for name in archive.namelist() if name.endswith(ending)), None)
    if name is None:
        return b""
    with archive.open(name) as stream:
        return stream.read(limits.MODEL_CONFIG_BYTES)


def _kind(location: Location) -> str:
    """Return "pt2", "torchscript", "pickled" or "weights", or "" if the file is not a PyTorch archive."""
    if location.file() is None or location.read(2) != b"PK":
        return ""
    with parsing(location, "a zip archive"), location.open() as stream, zipfile.ZipFile(stream) as archive:
        if _member(archive, "archive_format"):
            return "pt2"
        if any("/code/" in name for name in archive.namelist()):
            return "torchscript"
        content = _member(archive, "/data.pkl")
    if not content:
        return ""
    return "pickled" if b"_forward_hooks" in content else "weights"  # every module has that attribute


def recognises(location: Location) -> bool:
    return location.suffix not in (".keras", ".npz", ".xlsx") and _kind(location) in _RUNS_CODE


def holds_weights(location: Location) -> bool:
    """Return whether a file has PyTorch weights without the module that they belong to."""
    if location.file() is None:
        return False
    is_old_format = location.suffix in _WEIGHTS and location.read(1) == b"\x80"
    return location.suffix == ".safetensors" or is_old_format or _kind(location) == "weights"


def _fields(location: Location) -> tuple[str, ...]:
    """Return the names of an exported program's inputs, if it has several."""
    with parsing(location, "a .pt2 archive"), location.open() as stream, zipfile.ZipFile(stream) as archive:
        specs = json.loads(_member(archive, "models/model.json"))["graph_module"]["signature"]["input_specs"]
        names = tuple(
            input_spec["user_input"]["arg"]["as_tensor"]["name"]
            for input_spec in specs
            if "as_tensor" in input_spec.get("user_input", {}).get("arg", {})
        )
    return names if len(names) > 1 else ()


def inspect(location: Location, code: File | None, trust: bool) -> ModelFile:
    """Describe a PyTorch file. One that can run code is refused unless it is trusted."""
    files.require(location, "torch", "torch")
    file = files.existing(location.uri)
    kind = _kind(location) or "weights"
    if kind in _RUNS_CODE and not trust:
        raise InputError(
            f"{file}: is {_RUNS_CODE[kind]}, which can run code when it is loaded. "
            "Pass --trust if you know where it came from."
        )
    suffix = ".pt2" if kind == "pt2" else location.suffix
    model_files = ((f"model{suffix}", file),)
    return ModelFile(
        location=location,
        backend="torch",
        kind=kind,
        files=model_files,
        code=code,
        trust=trust,
        digest=files.model_digest(model_files, code),
        libraries=("torch",),
        fields=_fields(location) if kind == "pt2" else (),
        shard_rows=files.shard_rows(file.size),
    )


def with_function(model: ModelFile, function: str, key: str) -> ModelFile:
    """Add the function of --model-code that builds the module for plain weights, and the checkpoint's key."""
    if model.kind == "weights" and not function:
        raise InputError(
            f"{model}: holds weights only. Pass --model-code FILE::FUNCTION, a function that builds their "
            "module. For a Transformers model, pass its folder."
        )
    # The digest identifies the model in cache keys, so it has to cover these choices too.
    choice = f"{function}::{key}" if key else function
    return replace(model, function=function, key=key, digest=f"{model.digest} {choice}")
