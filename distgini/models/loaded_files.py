"""Which of the user's files a model's code reads while it loads, so that cache keys can cover them.

Python's audit hooks report every file that is opened, which includes imported modules and any settings or
weights that the code reads for itself. Installed packages are left out.
"""

import os
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import invalidate_caches
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from distgini.storage.location import File, Location
from distgini.storage.shards import file_digest

LoadedFiles = tuple[tuple[str, str], ...]  # each file's path and digest
_SYSTEM_FOLDERS = ("/proc", "/sys", "/dev", "/etc", "/usr/lib", "/usr/share")
_recording = threading.local()
_user_modules: set[str] = set()  # that earlier loads in this process have imported


@cache
def _library_folders() -> tuple[str, ...]:
    installed = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    installed += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    settings = [str(Path.home() / name) for name in (".keras", ".config", ".ray")]
    # Keras may import Matplotlib, which reads its list of fonts. A key must not depend on whether it has.
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    fonts = os.environ.get("MPLCONFIGDIR") or os.path.join(caches, "matplotlib")
    return tuple(os.path.join(folder, "") for folder in (*installed, *settings, fonts, *_SYSTEM_FOLDERS))


def is_users_file(path: str) -> bool:
    """Return whether a path lies outside Python, its installed packages and the system."""
    return not path.startswith(_library_folders()) and ".dist-info" not in path


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    """Note the path of a file that is opened for reading, if this thread is recording."""
    if event != "open":
        return
    opened = getattr(_recording, "paths", None)
    if opened is None:
        return
    path, _, flags = arguments
    is_descriptor = isinstance(path, int)
    if not is_descriptor and (flags & os.O_ACCMODE) == os.O_RDONLY:
        opened.add(os.path.abspath(os.fsdecode(path)))


@cache
def _install_hook() -> None:
    """Add the audit hook, and only once, since Python cannot remove one."""
    sys.addaudithook(_on_audit_event)


def _source_path(path: str) -> str:
    """Return the path of the .py file for a path of bytecode, and any other path as it is."""
    with suppress(ValueError):
        return source_from_cache(path) if path.endswith(".pyc") else path
    return path


@contextmanager
def recording() -> Iterator[list[File]]:
    """Yield a list that, once the block ends, holds the user's files that this thread has read in it.

    The user's modules are imported afresh, since they may have been edited since an earlier load.
    """
    _install_hook()
    while _user_modules:
        sys.modules.pop(_user_modules.pop(), None)
    invalidate_caches()
    modules_before = set(sys.modules)
    files: list[File] = []
    opened: set[str] = set()
    _recording.paths = opened
    # After an edit within the same second, Python would take the old bytecode for up to date.
    writes_no_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield files
    finally:
        _recording.paths = None
        sys.dont_write_bytecode = writes_no_bytecode
        paths = set(filter(is_users_file, map(_source_path, opened)))
        for name in set(sys.modules) - modules_before:
            if getattr(sys.modules[name], "__dict__", {}).get("__file__") in paths:
                _user_modules.add(name)
        files += filter(None, (Location(path).file() for path in sorted(paths)))


def with_digests(files: list[File]) -> LoadedFiles:
    return tuple((file.location.path, file_digest(file.location)) for file in files)


def are_unchanged(files: LoadedFiles) -> bool:
    """Return whether every file still has its digest."""
    return all(Location(path).file() and file_digest(Location(path)) == digest for path, digest in files)
