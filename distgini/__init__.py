"""Which test inputs to label first to find a classifier's mistakes.

The names below are the whole public interface; every submodule is private. They load on first use, so
that `distgini --help` and each Ray worker import only what they need.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from distgini.core.errors import InputError, RunError
from distgini.core.version import __version__ as __version__

if TYPE_CHECKING:
    from distgini.api.arrays import apfd, rank
    from distgini.api.prioritize import prioritize
    from distgini.api.run import Run, open_run

# ONNX Runtime reports to Microsoft unless this is set before it is imported. It is set here, since every
# process of a run imports this file first: the driver, its children, and the workers of any cluster.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__all__ = ["InputError", "Run", "RunError", "apfd", "open_run", "prioritize", "rank"]
_MODULES = {"apfd": "arrays", "rank": "arrays", "prioritize": "prioritize", "Run": "run", "open_run": "run"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"distgini.api.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'distgini' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
