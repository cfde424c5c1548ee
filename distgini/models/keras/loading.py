"""From a model's file to a Keras model: by Keras 3, else by Keras 2, else as a bare SavedModel signature."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from distgini.core.errors import InputError, one_line
from distgini.models.base import ModelFile
from distgini.models.files import local_copy, run_code
from distgini.models.keras.file import KERAS_2_ADVICE
from distgini.models.keras.runtime import tensorflow

tf = tensorflow()


class Signature:
    """A SavedModel whose layers cannot be reached, with as much of Keras's interface as is used."""

    def __init__(self, path: Path) -> None:
        self._loaded = tf.saved_model.load(str(path))
        signatures = self._loaded.signatures
        self._function = signatures.get("serving_default") or next(iter(signatures.values()))
        self._names, self.inputs = zip(*self._function.structured_input_signature[1].items(), strict=True)

    def __call__(self, rows: Any, training: bool = False) -> Any:
        return self._function(**{self._names[0]: rows})


def _by_keras_3(path: Path, custom: dict[str, Any], trust: bool) -> Any:
    import keras

    return keras.saving.load_model(path, custom_objects=custom, compile=False, safe_mode=not trust)


def _by_keras_2(path: Path, custom: dict[str, Any], trust: bool) -> Any:
    import tf_keras

    model = tf_keras.models.load_model(str(path), custom_objects=custom, compile=False, safe_mode=not trust)
    if not getattr(model, "inputs", None) and path.is_dir():
        raise ValueError("the SavedModel has no Keras graph")
    return model


def _as_signature(path: Path, _custom: dict[str, Any], _trust: bool) -> Signature:
    return Signature(path)


def _loaders(kind: str) -> list[Callable[[Path, dict[str, Any], bool], Any]]:
    """Return the ways in which this kind of file may open, in the order in which to try them."""
    keras_2 = [_by_keras_2] if find_spec("tf_keras") else []
    if kind == "savedmodel":
        return [*keras_2, _as_signature]
    return [_by_keras_3, *keras_2]


def _advice(kind: str, error: str) -> str:
    if kind != "keras" and find_spec("tf_keras") is None:
        return f"It may be a Keras 2 file. {KERAS_2_ADVICE}"
    if any(sign in error for sign in ("Could not locate", "Unknown layer", "Unknown activation")):
        return "If it has custom layers or classes, pass the Python file that defines them as --model-code."
    return "Check that the file is complete."


def load(model: ModelFile) -> Any:
    """Return the model from the first loader that opens it, or report the error of the first loader."""
    errors = []
    with local_copy(model) as folder, warnings.catch_warnings(action="ignore"):
        path = folder if model.kind in ("savedmodel", "folder") else folder / model.first_file_name
        defined = run_code(model, folder)
        custom = {
            name: item for name, item in defined.items() if getattr(item, "__module__", "") == "model_code"
        }
        for loader in _loaders(model.kind):
            try:
                return loader(path, custom, model.trust)
            except Exception as error:
                errors.append(one_line(error).replace(str(path), str(model)))
    raise InputError(f"{model}: Keras cannot load it ({errors[0]}). {_advice(model.kind, errors[0])}")
