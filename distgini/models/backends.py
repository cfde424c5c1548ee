"""From a model's path to its framework, which only the process that runs the model imports."""

import re
import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib import import_module
from importlib.metadata import distributions
from typing import Any

from distgini.core.errors import InputError, RunError, one_line
from distgini.models import files, loaded_files
from distgini.models.base import Model, ModelFile, ModelSpec
from distgini.models.keras import file as keras_file
from distgini.models.loaded_files import LoadedFiles
from distgini.models.onnx import file as onnx_file
from distgini.models.predictor import Predictor
from distgini.models.torch import file as torch_file
from distgini.models.transformers import file as transformers_file
from distgini.storage.location import File, Location

_BACKENDS = (transformers_file, onnx_file, torch_file, keras_file)
_LIBRARIES = {
    "keras": ("tensorflow", "keras", "tf-keras"),
    "torch": ("torch",),
    "transformers": ("torch", "transformers", "tokenizers"),
    "onnx": ("onnxruntime", "onnxruntime-gpu"),
}
_loading = threading.Lock()


def is_model(path: str) -> bool:
    """Return whether a path names a model, as opposed to saved outputs."""
    if path.startswith(transformers_file.HUB):
        return True
    location = Location.parse(path.partition("::")[0])
    return any(backend.recognises(location) for backend in _BACKENDS)


def holds_weights(path: str) -> bool:
    return torch_file.holds_weights(Location.parse(path.partition("::")[0]))


def inspect(path: str, code_path: str | None, trust: bool) -> ModelFile:
    """Learn what is possible without loading the model, so that a bad file is refused at once."""
    model_file = _inspect_files(path, code_path, trust)
    libraries = (*_LIBRARIES[model_file.backend], "pillow")
    versions = [f"{name} {package.version}" for name in libraries for package in distributions(name=name)]
    return replace(model_file, library_versions=tuple(versions))


def _inspect_files(path: str, code_path: str | None, trust: bool) -> ModelFile:
    if path.startswith(transformers_file.HUB):
        return transformers_file.from_hub(path, trust)
    location = Location.parse(path)
    code_path, _, function = (code_path or "").partition("::")
    try:
        code = files.existing(code_path) if code_path else None
        if not location.exists() and re.fullmatch(r"[\w-]+/[\w.-]+", path) and not location.parent.exists():
            raise InputError(f"{path}: no such file. For a model on the Hugging Face Hub, write hf:{path}.")
        backend = next((candidate for candidate in _BACKENDS if candidate.recognises(location)), None)
        backend = backend or (torch_file if torch_file.holds_weights(location) else keras_file)
        model_file: ModelFile = backend.inspect(location, code, trust)
        return torch_file.with_function(model_file, function) if backend is torch_file else model_file
    except OSError as error:
        raise InputError(f"{location}: cannot be read ({one_line(error)}).") from error


def _module(backend: str) -> Any:
    return import_module(f"distgini.models.{backend}.model")


def load(spec: ModelSpec) -> Model:
    model: Model = _module(spec.file.backend).load(spec)
    return model


def gpu_name(backend: str) -> str | None:
    """Compute something with a framework, and return the GPU's name, or None if it can use none."""
    name: str | None = _module(backend).gpu_name()
    return name


@dataclass(frozen=True)
class LoadedModel:
    predictor: Predictor
    opened_files: list[File]  # the user's other files that its code read
    files: LoadedFiles  # the same with their digests


@lru_cache(maxsize=1)
def _load_once(spec: ModelSpec) -> LoadedModel:
    backend = _module(spec.file.backend)
    if not (spec.file.code or spec.file.trust):  # then no code of the user's runs
        return LoadedModel(Predictor(backend.load(spec), spec.batch_size), [], ())
    with loaded_files.recording() as opened_files:
        model = backend.load(spec)
        model.describe()  # which runs the model, whose code may import more as it goes
    own_files = {file.location for file in spec.file.all_files}
    opened_files = [file for file in opened_files if file.location not in own_files]
    return LoadedModel(
        Predictor(model, spec.batch_size), opened_files, loaded_files.with_digests(opened_files)
    )


def loaded_model(spec: ModelSpec) -> LoadedModel:
    """Return the model, which a worker loads only once, or again if a file that it read has changed."""
    spec = replace(spec, loaded_files=())
    with _loading:
        if any(file.location.file() != file for file in _load_once(spec).opened_files):
            _load_once.cache_clear()
        return _load_once(spec)


def predictor(spec: ModelSpec) -> Predictor:
    """Return the loaded model's predictor, unless its code's files differ from those in the cache key."""
    loaded = loaded_model(spec)
    digests = dict(loaded.files)
    for path, digest in spec.loaded_files:
        if digests.get(path, digest) != digest:
            raise RunError(f"{path} changed during the run, so nothing was published. Run the command again.")
    return loaded.predictor
