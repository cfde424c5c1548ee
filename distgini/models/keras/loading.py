"""From a model's file to a Keras model: by Keras 3, else by Keras 2, else as a bare SavedModel signature."""

import runpy
import shutil
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from distgini.core.errors import InputError, RunError, one_line
from distgini.models.base import ModelFile, content_digest
from distgini.models.keras.file import KERAS_2_ADVICE
from distgini.models.keras.runtime import tensorflow
from distgini.storage.location import Location

tf = tensorflow()


class Signature:
    """A SavedModel whose layers cannot be reached, with as much of a Keras model's face as is needed."""

    def __init__(self, path: Path) -> None:
        self._loaded = tf.saved_model.load(str(path))
        signatures = self._loaded.signatures
        self._function = signatures.get("serving_default") or next(iter(signatures.values()))
        self._names, self.inputs = zip(*self._function.structured_input_signature[1].items(), strict=True)

    def __call__(self, rows: Any, training: bool = False) -> Any:
        return self._function(**{self._names[0]: rows})


def _copy(model: ModelFile, folder: Path) -> Path:
    """Load from a private copy: it may come from S3, and it must be the file that was fingerprinted."""
    copies = []
    for name, file in [*model.files, *([("code.py", model.code)] if model.code else [])]:
        copies.append(copy := folder / name)
        copy.parent.mkdir(parents=True, exist_ok=True)
        with file.location.open() as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
    if content_digest([Location(str(copy)) for copy in copies]) != model.digest:
        raise RunError(f"{model} changed during the run, so nothing was published. Run the command again.")
    return folder if model.kind == "savedmodel" else copies[0]


def _custom_objects(model: ModelFile, folder: Path) -> dict[str, Any]:
    if model.code is None:
        return {}
    try:
        defined = runpy.run_path(str(folder / "code.py"), run_name="model_code")
    except Exception as error:
        raise InputError(f"{model.code}: failed with {type(error).__name__}: {one_line(error)}") from error
    return {name: item for name, item in defined.items() if getattr(item, "__module__", "") == "model_code"}


def _by_keras_3(path: Path, custom: dict[str, Any], trust: bool) -> Any:
    import keras

    return keras.saving.load_model(path, custom_objects=custom, compile=False, safe_mode=not trust)


def _by_keras_2(path: Path, custom: dict[str, Any], trust: bool) -> Any:
    import tf_keras

    model = tf_keras.models.load_model(str(path), custom_objects=custom, compile=False, safe_mode=not trust)
    if not getattr(model, "inputs", None) and path.is_dir():
        raise ValueError("the SavedModel has no Keras graph")
    return model


def load(model: ModelFile) -> Any:
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        path = _copy(model, Path(scratch))
        custom, has_keras_2 = _custom_objects(model, Path(scratch)), find_spec("tf_keras") is not None
        loaders = [] if model.kind == "savedmodel" else [_by_keras_3]
        if has_keras_2:
            loaders.append(_by_keras_2)
        if model.kind == "savedmodel":
            loaders.append(lambda path, custom, trust: Signature(path))
        errors = []
        for loader in loaders:
            try:
                return loader(path, custom, model.trust)
            except Exception as error:
                errors.append(one_line(error).replace(str(path), str(model)))
    if any(sign in errors[0] for sign in ("Could not locate", "Unknown layer", "Unknown activation")):
        advice = "If it has custom layers or classes, pass the Python file that defines them as --model-code."
    else:
        advice = "Check that the file is complete."
    if model.kind != "keras" and not has_keras_2:
        advice = f"It may be a Keras 2 file. {KERAS_2_ADVICE}"
    raise InputError(f"{model}: Keras cannot load it ({errors[0]}). {advice}")
