"""How the failure of a remote call comes back, and how often the call is tried."""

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
    """An error that travels as a value, so that its message reaches the user without Ray's traceback."""

    error: Exception | str  # an InputError or RunError is final; any other error is text, and is retried


def no_answer(seconds: float) -> Failure:
    """Return the failure of a call that was given up after so many seconds."""
    return Failure(f"its worker has not answered for {seconds:.0f} s. If it is merely slow, raise --wait.")


def hide_foreign_gpus() -> None:
    """Hide all GPUs from a worker that reserved none. It would otherwise see them all."""
    if not ray.get_gpu_ids():
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def call_safely(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, and return a `Failure` in place of any exception."""
    try:
        return function(*arguments)
    except (InputError, RunError) as error:
        return Failure(type(error)(str(error)))
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
            return Failure(
                RunError(
                    f"A worker cannot write: {one_line(error)}. Earlier results are untouched. "
                    "Make room or allow writing in --out and $TMPDIR, and the same command resumes."
                )
            )
        return Failure(f"{type(error).__name__}: {one_line(error)}")


def get_result(reference: Any) -> Any:
    """Wait for a remote call, and return its result or its `Failure`."""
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
        """Count a failure, and raise if it is final or the last attempt. Else the work is to be retried."""
        if isinstance(failure.error, Exception):
            raise failure.error
        self._errors.append(failure.error)
        if len(self._errors) == ATTEMPTS:
            raise RunError(
                f"Gave up on {self._work} after {ATTEMPTS} attempts. The first error: {self._errors[0]}\n"
                "Finished work is kept, so the same command resumes once the cause is gone."
            )
        console.say(f"Trying {self._work} again: {failure.error[:160]}")
