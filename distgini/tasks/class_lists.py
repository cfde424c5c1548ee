"""A set of classes as text: how users write one, and how distgini does.

distgini writes `cat, dog`, and `(none)` for a row that has no class. It also reads `cat|dog`, `cat;dog`,
`cat dog`, a list in JSON or Python, a 0 or 1 for every class, and `[]` or `none` for no class.
"""

import ast
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from distgini.core.cells import cell_to_text
from distgini.tasks.classes import MISSING, Classes, as_boolean, normalize_name

NO_CLASS = "(none)"
_EMPTY = (NO_CLASS, "none", "set()", "[]", "()", "{}")
_SEPARATORS = (r"\|", ";", ",", "[,;|]", r"\+", "/", r"\s+")  # the first that leaves only classes is taken
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")


def cell_as_text(value: Any) -> str:
    """Convert a cell to text. A list, a tuple, a set or an array becomes a list in JSON."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | set | frozenset):
        return json.dumps([cell_to_text(entry) for entry in value], ensure_ascii=False)
    return cell_to_text(value)


def is_blank(text: str, classes: Classes) -> bool:
    word = normalize_name(text)
    return word in MISSING and word not in _EMPTY and classes.index_of_name(text) is None


def _class_of(name: str, classes: Classes) -> int | None:
    index = classes.index_of(name)
    return None if index is None or index < 0 else index


def _names_in_brackets(text: str) -> list[str] | None:
    """Return the entries of a list as JSON, Python or NumPy writes it, or None for any other text."""
    with suppress(ValueError, RecursionError):
        entries = json.loads(text)
        if isinstance(entries, dict):  # as in Label Studio's CSV files
            entries = entries.get("choices")
        if isinstance(entries, list):
            return [cell_to_text(entry) for entry in entries]
    quoted = _QUOTED.findall(text)
    if quoted and not _QUOTED.sub("", text).strip("[](){}, \n"):
        with suppress(ValueError, SyntaxError):
            return [ast.literal_eval(name) for name in quoted]
    return None


def names_in(text: str, classes: Classes) -> list[str]:
    """Split a text that is not blank into names. If some are no classes, split it so that the most are."""
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "()", "{}") and text not in classes.names:
        if (names := _names_in_brackets(text)) is not None:
            return names
        if normalize_name(text) != NO_CLASS and classes.index_of_name(text) is None:
            text = text[1:-1].strip()
    if classes.index_of_name(text) is not None:
        return [text]
    if not text or normalize_name(text) in _EMPTY:
        return []
    best, most_classes = [text], 0
    for separator in _SEPARATORS:
        names = [name.strip() for name in re.split(separator, text) if name.strip()]
        n_classes = sum(_class_of(name, classes) is not None for name in names)
        if names and n_classes == len(names):
            return names
        if n_classes > most_classes:
            best, most_classes = names, n_classes
    return best


def are_flags(names: Sequence[str], classes: Classes) -> bool:
    """Return whether a list has a 0 or a 1 for every class."""
    return len(names) == classes.count and all(as_boolean(name) is not None for name in names)


def indexes_of(names: Sequence[str], classes: Classes, as_flags: bool) -> list[int | None]:
    """Return the classes in a list, with None for a name that is no class."""
    if as_flags:
        return [index for index, name in enumerate(names) if as_boolean(name)]
    return [_class_of(name, classes) for name in names]


def describe(indexes: Sequence[int], classes: Classes) -> str:
    """Return the text of a set. Where commas would be read as another set, it is a list in JSON."""
    names = [classes.names[index] if classes.names else str(index) for index in indexes]
    text = ", ".join(names) or NO_CLASS
    if is_blank(text, classes) or names_in(text, classes) != names:
        return json.dumps(names, ensure_ascii=False)
    return text
