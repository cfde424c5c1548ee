"""Which test inputs to label first to find a classifier's mistakes.

The names below are the whole public interface; every submodule is private. They load on first use, so
that `distgini --help` and each Ray worker import only what they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distgini.core.errors import InputError, RunError
from distgini.core.version import __version__ as __version__

if TYPE_CHECKING:
    from distgini.api import apfd, prioritize, rank

__all__ = ["InputError", "RunError", "apfd", "prioritize", "rank"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("distgini.api"), name)
    raise AttributeError(f"module 'distgini' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
