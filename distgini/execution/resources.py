"""Where a run's work goes, and what each worker reserves."""

import time
from dataclasses import dataclass

from distgini.core import console
from distgini.core.errors import RunError

_NOTICE_SECONDS = 20


@dataclass(frozen=True)
class Resources:
    """What one worker reserves: a GPU or a fraction of one, or else a core."""

    gpus: float
    wait: float  # seconds, after which the request is given up

    @property
    def options(self) -> dict[str, float]:
        return {"num_gpus": self.gpus, "num_cpus": 0} if self.gpus else {"num_cpus": 1}

    def __str__(self) -> str:
        return f"{self.gpus:g} GPU" if self.gpus else "a core"


class Deadline:
    """Ray waits for ever for resources. This gives up after a while, and says so beforehand."""

    def __init__(self, resources: Resources) -> None:
        self._resources, self._since, self._told = resources, time.monotonic(), False

    def check(self) -> None:
        resources, waited = self._resources, time.monotonic() - self._since
        if waited > resources.wait:
            advice = "pass --gpus-per-worker 0 to use the CPU" if resources.gpus else "free the cluster"
            raise RunError(
                f"No worker got {resources} within {resources.wait:g} s. Raise --wait, or {advice}."
            )
        if waited > _NOTICE_SECONDS and not self._told:
            self._told = True
            console.say(f"Waiting up to {resources.wait:g} s (--wait) for a worker with {resources}.")
