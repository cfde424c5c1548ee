"""Options from a TOML file, which one file can hold for all commands."""

import os
import tomllib
from collections.abc import Callable, Collection
from typing import Any

from distgini.core import limits, text
from distgini.core.errors import InputError, did_you_mean, one_line
from distgini.storage.location import Location

_DEFAULT = "distgini.toml"


def read(path: str | None, known: Callable[[], Collection[str]]) -> dict[str, Any]:
    """Read the options in `path`, else in $DISTGINI_CONFIG, else in distgini.toml if there is one.

    `known` returns the names of all options of all commands.
    """
    path = path or os.environ.get("DISTGINI_CONFIG")
    location = Location.parse(path or _DEFAULT)
    file = location.file()
    if file is None:
        if path:
            raise InputError(f"{location}: no such settings file.")
        return {}
    limits.check(file, file.size, limits.HEADER_BYTES, "bytes of settings")
    try:
        source = text.decode(location.read(), file)
        content = tomllib.loads(source.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError, OSError) as error:
        advice = "Put text in quotes, and a path with backslashes in 'single quotes'."
        raise InputError(f"{file}: cannot be read as TOML ({one_line(error)}). {advice}") from None

    values: dict[str, Any] = {}
    for key, value in content.items():
        name = key.strip().lower().lstrip("-").replace("-", "_")
        if isinstance(value, dict):
            raise InputError(
                f"{file}: has the section [{key}], but options stand at the top level. Remove that line."
            )
        if name not in known():
            hint = did_you_mean(key, [option.replace("_", "-") for option in known()])
            raise InputError(f"{file}: there is no option {key!r}.{hint}")
        if name in values:
            raise InputError(f"{file}: gives {key!r} twice. Keep one.")
        values[name] = value
    return values
