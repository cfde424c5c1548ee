"""One remote call: what it may reserve, how its failure comes back, and how often it is tried."""

import errno
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray

from distgini import console
from distgini.errors import InputError, RunError, gist

ATTEMPTS = 4
_NOTICE_SECONDS = 20


@dataclass(frozen=True)
class Share:
    """What one worker reserves: a GPU or a fraction of one, or else a core."""

    gpus: float
    wait: float

    @property
    def options(self) -> dict[str, float]:
        return {"num_gpus": self.gpus, "num_cpus": 0} if self.gpus else {"num_cpus": 1}

    def __str__(self) -> str:
        return f"{self.gpus:g} GPU" if self.gpus else "a core"


class Patience:
    """Ray waits for ever for resources. This gives up after the share's wait, and says so beforehand."""

    def __init__(self, share: Share) -> None:
        self._share, self._since, self._told = share, time.monotonic(), False

    def check(self) -> None:
        share, waited = self._share, time.monotonic() - self._since
        if waited > share.wait:
            advice = "pass --gpus-per-worker 0 to use the CPU" if share.gpus else "free the cluster"
            raise RunError(f"No worker got {share} within {share.wait:g} s. Raise --wait, or {advice}.")
        if waited > _NOTICE_SECONDS and not self._told:
            self._told = True
            console.say(f"Waiting up to {share.wait:g} s (--wait) for a worker with {share}.")


@dataclass(frozen=True)
class Failure:
    """Errors travel as values, so that a message reaches the user without Ray's traceback around it."""

    error: Exception | str  # one of ours is final; anything else, as text, is worth another try


def hide_foreign_gpus() -> None:
    """A worker that reserved no GPU would otherwise see them all."""
    if not ray.get_gpu_ids():
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (InputError, RunError) as error:
        return Failure(type(error)(str(error)))
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
            return Failure(RunError(f"A worker cannot write: {gist(error)}. Earlier results are untouched."))
        return Failure(f"{type(error).__name__}: {gist(error)}")


def outcome(reference: Any) -> Any:
    """A call's result, or its `Failure`."""
    try:
        return ray.get(reference)
    except ray.exceptions.RayError as error:
        return Failure(f"its worker was lost ({type(error).__name__}: {gist(error)})")


class Retries:
    """The failures of one piece of work."""

    def __init__(self, work: object) -> None:
        self._work = work
        self._errors: list[str] = []

    def allow(self, failure: Failure) -> None:
        """Returns if the work should be tried again."""
        if isinstance(failure.error, Exception):
            raise failure.error
        self._errors.append(failure.error)
        if len(self._errors) == ATTEMPTS:
            raise RunError(
                f"Gave up on {self._work} after {ATTEMPTS} attempts. The first error: {self._errors[0]}"
            )
        console.say(f"Trying {self._work} again: {failure.error[:160]}")
