"""The ways in which a command fails, and the wording that their messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, an array or a setting is wrong. Trying again would not help; commands exit with 2."""


class RunError(RuntimeError):
    """The run could not finish. The same command resumes it; commands exit with 1."""


class Unreadable(Exception):
    """One image among many cannot be decoded. The run goes on without it."""


class CheckFailed(Exception):
    """A test of `distgini check` did not pass; the command exits with 3."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest choice, or an empty string if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def format_list(items: Iterable[object], limit: int = 12) -> str:
    """Join items with commas, and cut the list short after `limit` of them."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit:,} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def format_shape(shape: Iterable[int | None]) -> str:
    """Format a shape as people write it: 32×32×3."""
    return "×".join("any" if size is None else str(size) for size in shape) or "a single number"


def one_line(error: BaseException) -> str:
    """Format an exception as one line of at most about 400 characters."""
    text = " ".join(str(error).split())
    if len(text) > 400:
        return f"{text[:200]} … {text[-200:]}"
    return text or type(error).__name__


@contextmanager
def parsing(path: object, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises into an `InputError` that names the file and its expected format."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as {kind} ({one_line(error)}). Check that the file is complete."
        ) from error
