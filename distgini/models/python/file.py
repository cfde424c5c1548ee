"""Finding a Python model and what it says about itself.

Such a model is an object that the caller holds in memory (a *held* one), an object that a Python file
defines, or a pickle. Only the object itself can tell what it is, so the main process loads it as well as the
workers. Its *digest* is a hash for cache keys, which also covers the files that it reads while it loads.
"""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from distgini.core.errors import InputError, did_you_mean, one_line
from distgini.models import files, loaded_files, sigmoid_head
from distgini.models.base import ModelFile
from distgini.models.python import held, kinds, multi_label
from distgini.models.python.input_style import InputStyle
from distgini.models.transformers import configuration
from distgini.storage.location import File, Location
from distgini.storage.shards import fingerprint
from distgini.tasks.classes import as_boolean
from distgini.tasks.multi_label import MultiLabel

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
            return joblib.load(folder / model.first_file_name)
        except Exception as error:
            raise InputError(
                f"{model}: cannot be unpickled ({type(error).__name__}: {one_line(error)}). Install the "
                "libraries that made it, and pass a file that defines its own classes as --model-code."
            ) from error


def _defined_object(model: ModelFile) -> Any:
    """Run FILE.py, and return the object that FILE.py::NAME names."""
    with files.local_copy(model) as folder:
        defined = files.run_code(model, folder)
    if model.function not in defined:
        public = [name for name in defined if not name.startswith("_")]
        raise InputError(
            f"{model.location}: defines no {model.function!r}.{did_you_mean(model.function, public)}"
        )
    return defined[model.function]


class _Loaded(NamedTuple):
    model: Any
    opened_files: list[File]  # the user's other files that were read while it loaded


@lru_cache(maxsize=2)
def _load_file(model: ModelFile) -> _Loaded:
    with loaded_files.recording() as opened_files:
        loaded = _unpickle(model) if model.files else _defined_object(model)
    own_files = {file.location for file in model.all_files}
    return _Loaded(loaded, [file for file in opened_files if file.location not in own_files])


def _load_current(model: ModelFile) -> _Loaded:
    """Load a model's file once, or again if another file that it read has changed."""
    # The key leaves out all that is learnt by loading, so it is the same before and after inspection.
    key = ModelFile(
        location=model.location,
        backend="python",
        kind="",
        files=model.files,
        code=model.code,
        trust=True,
        digest=model.digest.split()[0],
        function=model.function,
    )
    if any(file.location.file() != file for file in _load_file(key).opened_files):
        _load_file.cache_clear()
    return _load_file(key)


def load_object(model: ModelFile) -> tuple[Any, InputStyle]:
    """Return the model's object, and the form in which it expects its batches."""
    if model.held:
        return model.held.content
    return _load_current(model).model, InputStyle()


def _with_facts(model: ModelFile) -> ModelFile:
    """Add what the object says about its classes and its inputs."""
    loaded, _ = load_object(model)
    kind = kinds.kind_of(loaded, str(model))
    # A plain function may use any of the libraries.
    libraries = _LIBRARIES.get(kind) or tuple(name for names in _LIBRARIES.values() for name in names)
    model = replace(model, kind=kind, libraries=libraries, numbered_titles=kinds.numbered_titles(loaded))
    if kind == "transformers":
        network, _ = kinds.split_processor(loaded)
        architectures = [base.__name__ for base in type(network).__mro__]
        config = network.config.to_dict() | {"architectures": architectures}
        takes_text = network.main_input_name == "input_ids"
        return replace(configuration.with_facts(model, config, takes_text), shard_rows=256)
    if kind == "keras":
        names = tuple(tensor.name for tensor in getattr(loaded, "inputs", None) or ())
        return replace(
            model, fields=names if len(names) > 1 else (), task=sigmoid_head.task_of_object(loaded)
        )
    if kind == "torch":  # a module from timm knows its own preprocessing
        return replace(model, preprocesses="input_size" in getattr(loaded, "pretrained_cfg", ()))
    if kind == "predict_proba":
        kinds.check_fitted(loaded, str(model))
    is_multi_label = kind == "predict_proba" and multi_label.is_multi_label(loaded, str(model))
    class_names = kinds.class_names(loaded)
    if is_multi_label and all(as_boolean(name) is not None or name.isdecimal() for name in class_names):
        class_names = ()  # they are the values of each target, or only number the targets
    return replace(
        model,
        task=MultiLabel.name if is_multi_label else "",
        class_names=class_names,
        feature_names=kinds.feature_names(loaded),
        takes_text=kinds.takes_text(loaded),
        takes_missing_values=True,
    )


def _with_dependencies(model: ModelFile) -> ModelFile:
    """Load a model, extend its digest by the other files that it read, and add what it says about itself."""
    opened_files = _load_current(model).opened_files
    digests = [digest for _, digest in loaded_files.with_digests(opened_files)]
    return _with_facts(replace(model, digest=f"{model.digest} {fingerprint(model.function, digests)}"))


def inspect_object(path: str, trust: bool) -> ModelFile:
    """Describe a held object, or the object that FILE.py::NAME names."""
    held_object = held.find(path)
    if held_object:
        model = ModelFile(
            location=Location(path),
            backend="python",
            kind="",
            files=(),
            code=None,
            trust=trust,
            digest=held_object.digest,
            held=held_object,
        )
        return _with_facts(model)
    code_path, _, name = path.partition("::")
    code = files.existing(code_path)
    if not name:
        raise InputError(f"{code}: name the model that it defines, as in --model {code}::predict.")
    model = ModelFile(
        location=code.location,
        backend="python",
        kind="",
        files=(),
        code=code,
        trust=True,
        digest=files.model_digest((), code),
        function=name,
    )
    return _with_dependencies(model)


def inspect(location: Location, code: File | None, trust: bool) -> ModelFile:
    """Describe a joblib or pickle file."""
    if not trust:
        raise InputError(
            f"{location}: is a pickle, which can run code when it is loaded. "
            "Pass --trust if you know where it came from."
        )
    model_files = (("model.pickle", files.existing(location.uri)),)
    model = ModelFile(
        location=location,
        backend="python",
        kind="",
        files=model_files,
        code=code,
        trust=trust,
        digest=files.model_digest(model_files, code),
    )
    return _with_dependencies(model)
