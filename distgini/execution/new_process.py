"""Calling a function in a new process on this machine, which starts at once and ends with its parent."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from distgini.core.errors import InputError, RunError, one_line


class NewProcess:
    """A process that calls one function. Leaving it as a context ends it.

    It computes on one core and sees no GPU, as a worker on the CPU does.
    """

    def __init__(self, function: Callable[[], Any]) -> None:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
        )
        self._answer: Future[Any] = Future()
        threading.Thread(target=self._exchange, args=(pickle.dumps(function),), daemon=True).start()

    def _exchange(self, request: bytes) -> None:
        """Send the function and wait for its result. On a thread, since both block."""
        assert self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            self._answer.set_result(pickle.load(self._process.stdout))
        except (EOFError, OSError, ValueError):
            self._answer.set_result(ChildProcessError(f"its process ended with {self._process.wait()}"))

    def result(self, seconds: float) -> Any:
        """Return the function's result, or raise its error. A crash or no answer is a ChildProcessError."""
        try:
            answer = self._answer.result(seconds)
        except TimeoutError:
            raise ChildProcessError(f"its process did not answer within {seconds:g} s") from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def __enter__(self) -> "NewProcess":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        with self._process:  # which closes the pipes
            pass


def _exit_with_parent() -> None:
    """Wait until standard input closes, which it does however the parent ends."""
    os.read(0, 1)
    os._exit(1)


def _serve() -> None:
    """In the new process: read the function from standard input, and write its result to standard output."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that whatever the function prints is not taken for the answer
    function = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        answer = function()
    except (InputError, RunError) as error:
        answer = type(error)(str(error))
    except Exception as error:
        answer = ChildProcessError(f"{type(error).__name__}: {one_line(error)}")
    pickle.dump(answer, answers)
    answers.flush()
    os._exit(0)  # a framework takes a second to shut down


if __name__ == "__main__":
    _serve()
