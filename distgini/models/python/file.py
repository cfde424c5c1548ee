"""Finding a Python model and what it says about itself.

Unlike other models, it is loaded in the driver too.
"""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

from distgini.core.errors import InputError, did_you_mean, one_line
from distgini.models import files, loaded_files
from distgini.models.base import ModelFile
from distgini.models.python import held, kinds
from distgini.models.python.held import InputStyle
from distgini.models.transformers import configuration
from distgini.storage.location import File, Location
from distgini.storage.shards import fingerprint

_PICKLE_SUFFIXES = (".joblib", ".pkl", ".pickle", ".sav")
_ESTIMATOR_PACKAGES = re.compile(rb"sklearn|xgboost|lightgbm|catboost|imblearn")
_LIBRARIES = {
    "transformers": ("torch", "transformers", "tokenizers"),
    "torch": ("torch",),
    "keras": ("tensorflow", "keras", "tf-keras"),
    "predict_proba": ("scikit-learn", "xgboost", "xgboost-cpu", "lightgbm", "catboost"),
}


def names_object(path: str) -> bool:
    """Return whether a path is a held object's name, or has the form FILE.py::NAME."""
    return held.find(path) is not None or path.partition("::")[0].endswith(".py")


def recognises(location: Location) -> bool:
    """Return whether a file is a pickled estimator, as opposed to pickled arrays."""
    if location.suffix not in _PICKLE_SUFFIXES or not location.file():
        return False
    return location.suffix == ".joblib" or bool(_ESTIMATOR_PACKAGES.search(location.read(4096)))


def may_be_pickle(location: Location) -> bool:
    return location.suffix in _PICKLE_SUFFIXES and location.file() is not None and location.read(2) != b"PK"


def _unpickle(model: ModelFile) -> Any:
    import joblib

    with files.local_copy(model) as folder:
        files.expose_in_main(files.run_code(model, folder))
        try:
            return joblib.load(folder / model.files[0][0])
        except Exception as error:
            raise InputError(
                f"{model}: cannot be unpickled ({type(error).__name__}: {one_line(error)}). Install the "
                "libraries that made it, and pass a file that defines its own classes as --model-code."
            ) from error


def _defined_object(model: ModelFile) -> Any:
    with files.local_copy(model) as folder:
        defined = files.run_code(model, folder)
    if model.function not in defined:
        public = [name for name in defined if not name.startswith("_")]
        raise InputError(
            f"{model.location}: defines no {model.function!r}.{did_you_mean(model.function, public)}"
        )
    return defined[model.function]


@lru_cache(maxsize=2)
def _load_file(model: ModelFile) -> tuple[Any, list[File]]:
    with loaded_files.recording() as opened_files:
        loaded = _unpickle(model) if model.files else _defined_object(model)
    own_files = {file.location for file in model.all_files}
    return loaded, [file for file in opened_files if file.location not in own_files]


def _load_current(model: ModelFile) -> tuple[Any, list[File]]:
    """Load a model's file once, or again if another file that it read has changed."""
    key = ModelFile(
        model.location,
        "python",
        "",
        model.files,
        model.code,
        True,
        model.digest.split()[0],
        function=model.function,
    )
    if any(file.location.file() != file for file in _load_file(key)[1]):
        _load_file.cache_clear()
    return _load_file(key)


def load_object(model: ModelFile) -> tuple[Any, InputStyle]:
    return model.held.content if model.held else (_load_current(model)[0], InputStyle())


def _with_facts(model: ModelFile) -> ModelFile:
    """Add what the object says about its classes and its inputs."""
    loaded, _ = load_object(model)
    kind = kinds.kind_of(loaded, str(model))
    libraries = _LIBRARIES.get(kind) or tuple(name for names in _LIBRARIES.values() for name in names)
    model = replace(model, kind=kind, libraries=libraries)
    if kind == "transformers":
        network, _ = kinds.split_processor(loaded)
        config = network.config.to_dict() | {
            "architectures": [base.__name__ for base in type(network).__mro__]
        }
        takes_text = network.main_input_name == "input_ids"
        return replace(configuration.with_facts(model, config, takes_text), shard_rows=256)
    if kind == "keras":
        names = tuple(tensor.name for tensor in getattr(loaded, "inputs", None) or ())
        return replace(model, fields=names if len(names) > 1 else ())
    if kind == "torch":  # a module from timm knows its own preprocessing
        return replace(model, preprocesses="input_size" in getattr(loaded, "pretrained_cfg", ()))
    if kind == "predict_proba":
        kinds.check_fitted(loaded, str(model))
    return replace(
        model,
        class_names=kinds.class_names(loaded, str(model)),
        feature_names=kinds.feature_names(loaded),
        takes_text=kinds.takes_text(loaded),
        takes_missing_values=True,
    )


def _with_dependencies(model: ModelFile) -> ModelFile:
    digests = [digest for _, digest in loaded_files.with_digests(_load_current(model)[1])]
    return _with_facts(replace(model, digest=f"{model.digest} {fingerprint(model.function, digests)}"))


def inspect_object(path: str, trust: bool) -> ModelFile:
    """Describe a held object, or the object that FILE.py::NAME names."""
    if held_object := held.find(path):
        model = ModelFile(Location(path), "python", "", (), None, trust, held_object.digest, held=held_object)
        return _with_facts(model)
    code_path, _, name = path.partition("::")
    code = files.existing(code_path)
    if not name:
        raise InputError(f"{code}: name the model that it defines, as in --model {code}::predict.")
    digest = files.model_digest((), code)
    return _with_dependencies(ModelFile(code.location, "python", "", (), code, True, digest, function=name))


def inspect(location: Location, code: File | None, trust: bool) -> ModelFile:
    """Describe a joblib or pickle file."""
    if not trust:
        raise InputError(
            f"{location}: is a pickle, which can run code when it is loaded. Pass --trust if you know where "
            "it "
            "came from."
        )
    model_files = (("model.pickle", files.existing(location.uri)),)
    digest = files.model_digest(model_files, code)
    return _with_dependencies(ModelFile(location, "python", "", model_files, code, trust, digest))
