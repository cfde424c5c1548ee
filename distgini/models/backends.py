"""From a model's path to its framework, which only the process that runs the model imports."""

import re
import threading
from functools import lru_cache
from importlib import import_module
from typing import Any

from distgini.core.errors import InputError, one_line
from distgini.models import files
from distgini.models.base import Model, ModelFile, ModelSpec
from distgini.models.keras import file as keras_file
from distgini.models.onnx import file as onnx_file
from distgini.models.predictor import Predictor
from distgini.models.torch import file as torch_file
from distgini.models.transformers import file as transformers_file
from distgini.storage.location import Location

_BACKENDS = (transformers_file, onnx_file, torch_file, keras_file)
_loading = threading.Lock()


def is_model(path: str) -> bool:
    """As opposed to saved outputs."""
    if path.startswith(transformers_file.HUB):
        return True
    location = Location.parse(path.partition("::")[0])
    return any(backend.recognises(location) for backend in _BACKENDS)


def holds_weights(path: str) -> bool:
    return torch_file.holds_weights(Location.parse(path.partition("::")[0]))


def inspect(path: str, code_path: str | None, trust: bool) -> ModelFile:
    """What can be learnt without loading the model, so that a bad file is refused at once."""
    if path.startswith(transformers_file.HUB):
        return transformers_file.from_hub(path, trust)
    location = Location.parse(path)
    code_path, _, function = (code_path or "").partition("::")
    try:
        code = files.existing(code_path) if code_path else None
        if not location.exists() and re.fullmatch(r"[\w-]+/[\w.-]+", path) and not location.parent.exists():
            raise InputError(f"{path}: no such file. For a model on the Hugging Face Hub, write hf:{path}.")
        backend = next((one for one in _BACKENDS if one.recognises(location)), None)
        backend = backend or (torch_file if torch_file.holds_weights(location) else keras_file)
        found: ModelFile = backend.inspect(location, code, trust)
        return torch_file.with_function(found, function) if backend is torch_file else found
    except OSError as error:
        raise InputError(f"{location}: cannot be read ({one_line(error)}).") from error


def _module(backend: str) -> Any:
    return import_module(f"distgini.models.{backend}.model")


def load(spec: ModelSpec) -> Model:
    model: Model = _module(spec.file.backend).load(spec)
    return model


def gpu_name(backend: str) -> str | None:
    """The GPU on which a framework has just computed something, or None if it can use none."""
    name: str | None = _module(backend).gpu_name()
    return name


@lru_cache(maxsize=1)
def _predictor(spec: ModelSpec) -> Predictor:
    return Predictor(load(spec), spec.batch_size)


def predictor(spec: ModelSpec) -> Predictor:
    """A worker loads its model once."""
    with _loading:
        return _predictor(spec)
