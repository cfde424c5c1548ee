"""One remote call: how its failure comes back, and how often it is tried."""

import errno
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray

from distgini.core import console
from distgini.core.errors import InputError, RunError, one_line

ATTEMPTS = 4


@dataclass(frozen=True)
class Failure:
    """Errors travel as values, so that a message reaches the user without Ray's traceback around it."""

    error: Exception | str  # one of ours is final; anything else, as text, is worth another try


def hide_foreign_gpus() -> None:
    """A worker that reserved no GPU would otherwise see them all."""
    if not ray.get_gpu_ids():
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def call_safely(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (InputError, RunError) as error:
        return Failure(type(error)(str(error)))
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
            return Failure(
                RunError(f"A worker cannot write: {one_line(error)}. Earlier results are untouched.")
            )
        return Failure(f"{type(error).__name__}: {one_line(error)}")


def result_of(reference: Any) -> Any:
    """A call's result, or its `Failure`."""
    try:
        return ray.get(reference)
    except ray.exceptions.RayError as error:
        return Failure(f"its worker was lost ({type(error).__name__}: {one_line(error)})")


class Retries:
    """The failures of one piece of work."""

    def __init__(self, work: object) -> None:
        self._work = work
        self._errors: list[str] = []

    def record(self, failure: Failure) -> None:
        """Returns if the work should be tried again."""
        if isinstance(failure.error, Exception):
            raise failure.error
        self._errors.append(failure.error)
        if len(self._errors) == ATTEMPTS:
            raise RunError(
                f"Gave up on {self._work} after {ATTEMPTS} attempts. The first error: {self._errors[0]}"
            )
        console.say(f"Trying {self._work} again: {failure.error[:160]}")
