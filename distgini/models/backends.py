"""From a model's path to its framework, which only the process that runs the model imports.

A *back end* is the folder for one framework. Its `file` module recognises and inspects a model, and its
`model` module loads and runs it.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, lru_cache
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
from distgini.models.python import file as python_file
from distgini.models.torch import file as torch_file
from distgini.models.transformers import file as transformers_file
from distgini.storage.location import File, Location

_BACKENDS = (transformers_file, onnx_file, python_file, torch_file, keras_file)
_ANY_MODEL_ADVICE = "Any model or preprocessing also runs as a Python function: --model FILE.py::NAME."
_OUT_OF_MEMORY = re.compile("out of memory|OOM when allocating|ALLOC_FAILED|Failed to allocate memory")
_loading = threading.Lock()


def is_model(path: str) -> bool:
    """Return whether a path names a model, as opposed to saved outputs."""
    if path.startswith(transformers_file.HUB) or python_file.names_object(path):
        return True
    location = Location.parse(path.partition("::")[0])
    return any(backend.recognises(location) for backend in _BACKENDS)


def holds_weights(path: str) -> bool:
    return torch_file.holds_weights(Location.parse(path.partition("::")[0]))


@contextmanager
def advising_a_function(path: str) -> Iterator[None]:
    """Add to any refusal of this model the way in which every model can be run."""
    try:
        yield
    except InputError as error:
        if python_file.names_object(path) or _ANY_MODEL_ADVICE in str(error):
            raise
        raise InputError(f"{error}\n{_ANY_MODEL_ADVICE}") from error


@cache
def _installed_versions(library: str) -> list[str]:
    return [f"{library} {package.version}" for package in distributions(name=library)]


def inspect(path: str, code_path: str | None, trust: bool) -> ModelFile:
    """Learn what is possible without loading a network, so that a bad file is refused at once."""
    with advising_a_function(path):
        model_file = _inspect_files(path, code_path, trust)
    libraries = dict.fromkeys([*model_file.libraries, "pillow"])
    versions = [version for name in libraries for version in _installed_versions(name)]
    return replace(model_file, library_versions=tuple(versions))


def _backend_for(location: Location) -> Any:
    """Return the `file` module of the back end that takes a model, or that can best say why none does."""
    for backend in _BACKENDS:
        if backend.recognises(location):
            return backend
    if torch_file.holds_weights(location):
        return torch_file
    return python_file if python_file.may_be_pickle(location) else keras_file


def _inspect_files(path: str, code_path: str | None, trust: bool) -> ModelFile:
    if path.startswith(transformers_file.HUB):
        return transformers_file.from_hub(path, trust)
    if python_file.names_object(path):
        return python_file.inspect_object(path, trust)
    path, _, key = path.partition("::")
    location = Location.parse(path)
    code_path, _, function = (code_path or "").partition("::")
    try:
        code = files.existing(code_path) if code_path else None
        if not location.exists() and re.fullmatch(r"[\w-]+/[\w.-]+", path) and not location.parent.exists():
            raise InputError(f"{path}: no such file. For a model on the Hugging Face Hub, write hf:{path}.")
        backend = _backend_for(location)
        model_file: ModelFile = backend.inspect(location, code, trust)
        if key and backend is not torch_file:
            raise InputError(f"{location}: is no PyTorch checkpoint, so it has no weights under {key!r}.")
        return torch_file.with_function(model_file, function, key) if backend is torch_file else model_file
    except OSError as error:
        raise InputError(f"{location}: cannot be read ({one_line(error)}).") from error


def _module(backend: str) -> Any:
    return import_module(f"distgini.models.{backend}.model")


def load(spec: ModelSpec) -> Model:
    backend = (
        import_module("distgini.models.onnx.converted") if spec.converted else _module(spec.file.backend)
    )
    try:
        model: Model = backend.load(spec)
    except InputError as error:
        if _OUT_OF_MEMORY.search(str(error)):  # which is no fault of the file, so a new worker may succeed
            raise MemoryError(
                f"{spec.file} does not fit the device ({one_line(error.__cause__ or error)})"
            ) from None
        raise
    if spec.precision == "half":
        model.use_half_precision()
    return model


def converter_versions() -> tuple[str, ...]:
    libraries = ("onnxruntime", "onnxruntime-gpu", "onnx", "tf2onnx", "onnxscript")
    return tuple(version for name in libraries for version in _installed_versions(name))


def why_no_gpu(backend: str) -> str:
    """Return the framework's own account of why `gpu_name` is None."""
    return str(_module(backend).why_no_gpu())


def gpu_name(backend: str) -> str | None:
    """Compute something with a framework, and return the GPU's name, or None if it can use none."""
    name: str | None = _module(backend).gpu_name()
    return name


@dataclass(frozen=True)
class LoadedModel:
    predictor: Predictor
    opened_files: list[File]  # the user's other files that its code read
    files: LoadedFiles  # the same as paths, with hashes of their content


@lru_cache(maxsize=1)
def _load_once(spec: ModelSpec) -> LoadedModel:
    runs_users_code = (spec.file.code or spec.file.trust) and not (spec.file.held or spec.converted)
    if not runs_users_code:
        return LoadedModel(Predictor(load(spec), spec.batch_size, spec.file.shard_rows), [], ())
    with loaded_files.recording() as opened_files:
        model = load(spec)
        if not spec.file.is_called:
            model.describe()  # which runs the model, whose code may import more as it goes
    own_files = {file.location for file in spec.file.all_files}
    opened_files = [file for file in opened_files if file.location not in own_files]
    return LoadedModel(
        Predictor(model, spec.batch_size, spec.file.shard_rows),
        opened_files,
        loaded_files.with_digests(opened_files),
    )


def loaded_model(spec: ModelSpec) -> LoadedModel:
    """Return the model, which a worker loads only once, or again if a file that it read has changed."""
    spec = replace(spec, loaded_files=())
    with _loading:
        if any(file.location.file() != file for file in _load_once(spec).opened_files):
            _load_once.cache_clear()
        return _load_once(spec)


def forget_models() -> None:
    """Drop this process's loaded model. It frees memory, and a caller's object may change between runs."""
    _load_once.cache_clear()


def predictor(spec: ModelSpec) -> Predictor:
    """Return the loaded model's predictor, unless its code's files differ from those in the cache key."""
    loaded = loaded_model(spec)
    digests = dict(loaded.files)
    for path, digest in spec.loaded_files:
        if digests.get(path, digest) != digest:
            raise RunError(f"{path} changed during the run, so nothing was published. Run the command again.")
    return loaded.predictor
