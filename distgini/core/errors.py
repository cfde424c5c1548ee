"""The two ways in which a command fails, and the wording that their messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, an array or a setting is wrong. Trying again would not help; commands exit with 2."""


class RunError(RuntimeError):
    """The run could not finish. The same command resumes it; commands exit with 1."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence, with its leading space, that offers the nearest choice; empty if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas, cut short after `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def dimensions(shape: Iterable[int | None]) -> str:
    """A shape as people write it: 32×32×3."""
    return "×".join("any" if size is None else str(size) for size in shape) or "a single number"


def one_line(error: BaseException) -> str:
    """An exception as one line of bounded length."""
    text = " ".join(str(error).split())
    return (text if len(text) <= 400 else f"{text[:200]} … {text[-200:]}") or type(error).__name__


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Blame the user's file for whatever a parser raises: libraries signal damage in countless ways."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as {kind} ({one_line(error)}). Check that the file is complete."
        ) from error
