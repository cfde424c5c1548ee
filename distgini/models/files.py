"""What the back ends share in finding, fingerprinting and copying a model's files."""

import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

from distgini.core.errors import InputError, RunError, one_line, suggestion
from distgini.models.base import ModelFile
from distgini.storage.location import File, Location
from distgini.storage.shards import file_digest, fingerprint


def content_digest(locations: list[Location]) -> str:
    return fingerprint([file_digest(location) for location in locations])


def existing(path: str) -> File:
    location = Location.parse(path)
    if (file := location.file()) is None:
        raise InputError(f"{location}: no such file.{suggestion(location.name, location.parent.children())}")
    return file


def untrusted(name: object, what: str) -> InputError:
    return InputError(
        f"{name}: has {what}, which could run code from the file. "
        "Pass --trust if you know where it came from."
    )


def require(name: object, extra: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise InputError(
            f"{name}: needs {missing[0]}, which is not installed. Install distgini with its `{extra}` extra: "
            f"pip install '.[{extra}]'"
        )


def digest_of(files: Sequence[tuple[str, File]], code: File | None) -> str:
    return content_digest([file.location for _, file in files] + ([code.location] if code else []))


def shard_rows(weight_bytes: int) -> int:
    return 4096 if weight_bytes < 1 << 24 else 128


@contextmanager
def local_copy(model: ModelFile) -> Iterator[Path]:
    """A folder of the model's files and its code.py.

    They may come from S3, and must be those fingerprinted.
    """
    with tempfile.TemporaryDirectory() as folder:
        copies = []
        for name, file in [*model.files, *([("code.py", model.code)] if model.code else [])]:
            copies.append(target := Path(folder, name))
            target.parent.mkdir(parents=True, exist_ok=True)
            with file.location.open() as source, target.open("wb") as sink:
                shutil.copyfileobj(source, sink, 1 << 22)
        if not model.digest.startswith(content_digest([Location(str(one)) for one in copies])):
            raise RunError(
                f"{model} changed during the run, so nothing was published. Run the command again."
            )
        yield Path(folder)


def run_code(model: ModelFile, folder: Path) -> dict[str, Any]:
    """What the user's --model-code defines. It may import the files beside it."""
    if model.code is None:
        return {}
    module = sys.modules["model_code"] = ModuleType("model_code")
    module.__file__ = model.code.location.path
    if not model.code.location.scheme and model.code.location.parent.path not in sys.path:
        sys.path.append(model.code.location.parent.path)
    try:
        exec(compile((folder / "code.py").read_bytes(), module.__file__, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{model.code}: failed with {type(error).__name__}: {one_line(error)}") from error
    return vars(module)


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Class names, with their number where they repeat. None if they say no more than that number."""
    if all(name.removeprefix("LABEL_") == str(number) for number, name in enumerate(names)):
        return ()
    counts = Counter(names)
    return tuple(name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names))
