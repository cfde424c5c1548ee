"""What the back ends share in finding, fingerprinting and copying a model's files."""

import shutil
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from distgini.core.errors import InputError, RunError, one_line
from distgini.models.base import ModelFile
from distgini.models.temporary_folder import temporary_folder
from distgini.storage.location import File, Location
from distgini.storage.shards import file_digest, fingerprint

SINGLE_SCORE = "regression or scoring, with a single output"  # as a model's `other_task`
MULTI_LABEL = "multi-label"  # as a model's `task`
_EXTRAS_WITH_TORCH = ("torch", "peft", "timm")
_code_folders: set[str] = set()  # that `run_code` has added to the module search path


def _content_digest(files: Iterable[tuple[str, Location]]) -> str:
    return fingerprint([(name, file_digest(location)) for name, location in files])


def _with_code(files: Sequence[tuple[str, File]], code: File | None) -> list[tuple[str, File]]:
    return [*files, ("code.py", code)] if code else list(files)


def existing(path: str) -> File:
    """Return the file at a path, or raise an `InputError` that suggests a similar name."""
    location = Location.parse(path)
    file = location.file()
    if file is None:
        raise InputError(f"{location}: no such file.{location.suggest_sibling()}")
    return file


def untrusted(name: object, what: str) -> InputError:
    """Return the error for a model that has `what`, which is loaded only with --trust."""
    return InputError(
        f"{name}: has {what}, which could run code from the file. "
        "Pass --trust if you know where it came from."
    )


def is_installed(package: str) -> bool:
    return any(distributions(name=package))


def _how_to_install(extra: str) -> str:
    """Return how to get an extra, without overwriting the GPU build of another framework."""
    if extra in _EXTRAS_WITH_TORCH and is_installed("nvidia-cudnn-cu12") and not is_installed("torch"):
        extras = "gpu-torch" if extra == "torch" else f"gpu-torch,{extra}"
        return (
            "PyTorch would overwrite TensorFlow's cuDNN in this environment, "
            f"so make a new one, and there run: pip install '.[{extras}]'"
        )
    if extra == "onnx" and is_installed("onnxruntime-gpu"):
        extra = "gpu-onnx"
    return f"Install distgini with its `{extra}` extra: pip install '.[{extra}]'"


def missing_package(name: object, extra: str, module: str) -> InputError:
    return InputError(f"{name}: needs {module}, which is not installed. {_how_to_install(extra)}")


def require(name: object, extra: str, *modules: str) -> None:
    """Refuse the model `name` if one of the modules is not installed, and name the extra that brings it."""
    for module in modules:
        if find_spec(module) is None:
            raise missing_package(name, extra, module)


def model_digest(files: Sequence[tuple[str, File]], code: File | None) -> str:
    """Hash the names and the content of a model's files, and its --model-code."""
    return _content_digest((name, file.location) for name, file in _with_code(files, code))


def shard_rows(weight_bytes: int) -> int:
    """Return how many rows a worker runs and saves at a time: few for weights of 16 MiB or more."""
    return 4096 if weight_bytes < 1 << 24 else 128


@contextmanager
def local_copy(model: ModelFile) -> Iterator[Path]:
    """Yield a temporary folder with the model's files and its code.py.

    The originals may be on S3 or may change, so the copies are checked against the model's digest.
    """
    with temporary_folder() as folder:
        copies = []
        for name, file in _with_code(model.files, model.code):
            target = folder / name
            copies.append((name, Location(str(target))))
            target.parent.mkdir(parents=True, exist_ok=True)
            with file.location.open() as source, target.open("wb") as sink:
                shutil.copyfileobj(source, sink, 1 << 22)
        # The digest begins with the hash of the files. Other things, such as a function's name, may follow.
        if not model.digest.startswith(_content_digest(copies)):
            raise RunError(
                f"{model} changed during the run, so nothing was published. Run the command again."
            )
        yield folder


def run_code(model: ModelFile, folder: Path) -> dict[str, Any]:
    """Run the user's --model-code, and return what it defines. It may import the files beside it."""
    if model.code is None:
        return {}
    module = sys.modules["model_code"] = ModuleType("model_code")
    module.__file__ = model.code.location.path
    # Another model's folder may hold modules of the same names.
    sys.path[:] = [path for path in sys.path if path not in _code_folders]
    _code_folders.clear()
    if not model.code.location.scheme and model.code.location.parent.path not in sys.path:
        _code_folders.add(model.code.location.parent.path)
        sys.path.append(model.code.location.parent.path)
    try:
        exec(compile((folder / "code.py").read_bytes(), module.__file__, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{model.code}: failed with {type(error).__name__}: {one_line(error)}") from error
    return vars(module)


def expose_in_main(defined: dict[str, Any]) -> None:
    """Put classes and functions into `__main__`, where a pickle that a script wrote looks for them.

    What the running program defines itself is left alone. What an earlier model's code defined is replaced.
    """
    main = sys.modules["__main__"]
    for name, definition in defined.items():
        present = vars(main).get(name)
        is_replaceable = present is None or getattr(present, "__module__", "") == "model_code"
        if callable(definition) and is_replaceable:
            setattr(main, name, definition)


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Return class names, with their index added where they repeat. Names like LABEL_0 count as none."""
    if all(name.removeprefix("LABEL_") == str(number) for number, name in enumerate(names)):
        return ()
    counts = Counter(names)
    return tuple(name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names))
