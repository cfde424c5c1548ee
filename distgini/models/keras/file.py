"""What can be learnt from a model's file without TensorFlow, so that a bad one is refused at once."""

import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from distgini.core import limits
from distgini.core.errors import InputError, parsing
from distgini.core.shapes import Shape
from distgini.models import sigmoid_head
from distgini.models.base import ModelFile
from distgini.models.files import existing, model_digest, untrusted
from distgini.storage.location import File, Location

KERAS_2_ADVICE = (
    "Install distgini with its `tf-keras` extra (pip install '.[tf-keras]'), which opens such files."
)
_KNOWN_MODULES = ("keras", "tf_keras", "tensorflow", "builtins")
_UNSAFE_FUNCTION = re.compile(r"(^|\.)(io|raw_ops|data|py_function|numpy_function|print)(\.|$)")
_LIBRARIES = ("tensorflow", "keras", "tf-keras")
_UNSAFE_IN_GRAPH = re.compile(
    rb'"class_name": ?"(Lambda)"|\x12.(WriteFile|ReadFile|EagerPyFunc|PyFunc)', re.DOTALL
)


_KINDS_BY_SIGNATURE = {b"PK\x03\x04": "keras", b"\x89HDF": "h5"}


def _weights_only(file: File) -> InputError:
    return InputError(
        f"{file}: holds weights only, with no architecture. Build the model in Python, call "
        "model.load_weights(…), then save the whole model with model.save('model.keras')."
    )


def _h5_config(file: File) -> Any:
    import h5py

    with file.location.open() as stream, h5py.File(stream, "r") as content:
        config = content.attrs.get("model_config")
        if config is not None:
            limits.check(file, len(config), limits.MODEL_CONFIG_BYTES, "bytes of configuration")
            return json.loads(config)
        if "layer_names" in content.attrs or "vars" in content or "layers" in content:
            raise _weights_only(file)
    raise InputError(
        f"{file}: is an HDF5 file with no Keras model in it. Save one with model.save('model.keras')."
    )


def _h5_training_config(file: File) -> Any:
    import h5py

    with file.location.open() as stream, h5py.File(stream, "r") as content:
        return json.loads(content.attrs.get("training_config", "{}"))


def _keras_config(file: File) -> Any:
    with file.location.open() as stream, zipfile.ZipFile(stream) as archive:
        if "config.json" not in archive.namelist():
            raise _not_keras(file)
        config_bytes = archive.getinfo("config.json").file_size
        limits.check(file, config_bytes, limits.MODEL_CONFIG_BYTES, "bytes of configuration")
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check(file, unpacked, max(limits.UNPACKED_BYTES, 2 * file.size), "unpacked bytes")
        return json.loads(archive.read("config.json"))


def _not_keras(name: object) -> InputError:
    return InputError(
        f"{name}: is not a .keras, .h5, SavedModel, ONNX, PyTorch or Transformers model. For another "
        "framework's model, save its outputs and pass them as --probabilities."
    )


def _objects(config: Any) -> Iterator[dict[str, Any]]:
    """Yield every JSON object in a configuration, outermost first."""
    if isinstance(config, dict):
        yield config
        for child in config.values():
            yield from _objects(child)
    elif isinstance(config, list):
        for child in config:
            yield from _objects(child)


def _refuse_code(file: Location, config: Any, has_code: bool) -> None:
    """Refuse a configuration that could run code. `has_code` tells whether --model-code was given."""
    for item in _objects(config):
        kind, module = item.get("class_name"), item.get("module")
        if kind in ("Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper"):
            raise untrusted(file, f"a {kind.strip('_')} layer")
        if kind == "TFOpLambda":
            function = str(item["config"].get("function"))
            if _UNSAFE_FUNCTION.search(function):
                raise untrusted(file, f"a layer that calls tf.{function}")
        if isinstance(module, str) and module.split(".")[0] not in _KNOWN_MODULES and not has_code:
            raise InputError(
                f"{file}: uses {module}.{kind}. Pass the Python file that defines it as --model-code."
            )


def _input_shape(config: Any) -> Shape | None:
    """Return the shape of a row, from the first layer that declares one."""
    for item in _objects(config):
        shape = item.get("batch_shape") or item.get("batch_input_shape")
        if isinstance(shape, dict):  # Keras may store a tuple as an object with "items"
            shape = shape.get("items")
        if shape:
            return tuple(shape[1:])
    return None


def _saved_model_files(location: Location, trust: bool) -> list[tuple[str, File]]:
    """Return the files of a SavedModel, unless its graph could run code and is not trusted."""
    model_parts = ("saved_model.pb", "keras_metadata.pb", "variables/", "assets/")
    files = {name: file for name, file in location.walk() if name.startswith(model_parts)}
    if "saved_model.pb" not in files:
        raise _not_keras(location)
    if find_spec("tf_keras") is None:
        raise InputError(f"{location}: is a SavedModel, which Keras 3 cannot open. {KERAS_2_ADVICE}")
    for name, file in sorted(files.items()):
        if name.endswith(".pb") and not trust:
            unsafe = _UNSAFE_IN_GRAPH.search(file.location.read())
            if unsafe:
                raise untrusted(location, f"a {(unsafe[1] or unsafe[2]).decode()} layer")
    return sorted(files.items())


def _input_names(config: Any) -> tuple[str, ...]:
    """Return the names of the model's inputs if it has several."""
    model_config = config.get("config") if isinstance(config.get("config"), dict) else {}
    layers = [
        layer["config"] for layer in model_config.get("layers", ()) if layer.get("class_name") == "InputLayer"
    ]
    names = tuple(layer["name"] for layer in layers)
    return names if len(names) > 1 else ()


def _unzipped(location: Location) -> tuple[Any, list[tuple[str, File]]]:
    """Return the configuration and the files of a folder that model.save(zipped=False) wrote."""
    files = sorted(
        (name, file)
        for name, file in location.walk()
        if name.startswith(("config.json", "metadata.json", "model.weights", "assets/"))
    )
    config = existing((location / "config.json").uri)
    limits.check(config, config.size, limits.MODEL_CONFIG_BYTES, "bytes of configuration")
    return json.loads(config.location.read()), files


def recognises(location: Location) -> bool:
    """Return whether a path is a Keras model. An HDF5 file may as well hold data, so its content decides."""
    if location.is_folder():
        return any((location / name).exists() for name in ("saved_model.pb", "model.weights.h5"))
    file = location.file() if location.suffix in (".h5", ".hdf5") else None
    if file:
        with suppress(InputError, OSError):
            return bool(_h5_config(file))
    return location.suffix in (".keras", ".pb")


def _read_model(location: Location) -> tuple[str, Any, list[tuple[str, File]]]:
    """Return the kind, the configuration and the files of a model that is not a SavedModel."""
    if location.is_folder():
        config, files = _unzipped(location)
        return "folder", config, files
    file = existing(location.uri)
    kind = _KINDS_BY_SIGNATURE.get(location.read(4))
    if kind is None:
        raise _not_keras(file)
    config = _keras_config(file) if kind == "keras" else _h5_config(file)
    return kind, config, [(f"model.{kind}", file)]


def inspect(location: Location, code: File | None, trust: bool) -> ModelFile:
    """Check a Keras file or folder, and describe it from its configuration."""
    if location.name == "saved_model.pb":
        location = location.parent
    fields: tuple[str, ...] = ()
    shape = None
    task = ""
    if location.is_folder() and not (location / "model.weights.h5").exists():
        kind = "savedmodel"
        files = _saved_model_files(location, trust)
    else:
        with parsing(location, "a Keras model"):
            kind, config, files = _read_model(location)
            if not trust:
                _refuse_code(location, config, has_code=code is not None)
            fields = _input_names(config)
            training_config = _h5_training_config(files[0][1]) if kind == "h5" else None
            task = sigmoid_head.task_of_config(config, training_config)
            if not code and not fields:
                shape = _input_shape(config)
    return ModelFile(
        location=location,
        backend="keras",
        kind=kind,
        files=tuple(files),
        code=code,
        trust=trust,
        digest=model_digest(files, code),
        libraries=_LIBRARIES,
        input_shape=shape,
        fields=fields,
        task=task,
    )
