"""Where a run's work goes, and what each worker reserves.

An *embedded* Ray is one that distgini starts on this machine. *Decoders* are the cores that read and decode
rows for a worker on a GPU.
"""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from distgini.core import console
from distgini.core.errors import InputError, RunError

_NOTICE_SECONDS = 20
_MAX_DECODERS = 8


@dataclass(frozen=True)
class Request:
    """What the user asked for, where None leaves it to the cluster's size."""

    workers: int | None = None
    gpus: float | None = None  # for each worker
    cpus: int | None = None  # beside each worker on a GPU
    wait: float = 600
    has_trials: bool = False  # of Ray Tune


@dataclass(frozen=True)
class Resources:
    """What one worker reserves: a GPU or a fraction of one with cores to feed it, or else a core."""

    gpus: float
    wait: float  # seconds, after which the request is given up
    decoders: int = 0

    @property
    def options(self) -> dict[str, float]:
        return {"num_gpus": self.gpus, "num_cpus": self.decoders} if self.gpus else {"num_cpus": 1}

    def __str__(self) -> str:
        beside = f" and {console.pluralize(self.decoders, 'core')}" if self.decoders else ""
        return f"{self.gpus:g} GPU{beside}" if self.gpus else "a core"


def has_local_gpus(any_vendor: bool = False) -> bool:
    """Return whether an embedded Ray may find an NVIDIA GPU here, without the time that asking it takes.

    With `any_vendor`, one of AMD's counts too.
    """
    if any_vendor and os.path.exists("/dev/kfd"):
        return True
    has_driver = any(map(os.path.exists, ("/proc/driver/nvidia", "/dev/nvidiactl", "/dev/dxg")))
    is_declared = '"GPU"' in os.environ.get("RAY_OVERRIDE_RESOURCES", "")
    return is_declared or (has_driver and os.environ.get("CUDA_VISIBLE_DEVICES") != "")


def embedded_cores(request: Request) -> int | None:
    """Return the cores for an embedded Ray. --workers limits them only in a run without GPUs."""
    if request.gpus:
        return None
    if request.gpus is None and (request.cpus or has_local_gpus()):
        return None
    return request.workers


def check_embedded_can_give(resources: Resources, available: Mapping[str, float]) -> None:
    """Refuse at once what this machine lacks. A cluster may still grow."""
    if resources.gpus and not available.get("GPU"):
        raise RunError("--gpus-per-worker asks for a GPU, but this machine has none. Pass 0 to use the CPU.")
    if resources.decoders > (n_cores := int(available.get("CPU", 0))):
        raise InputError(
            f"--cpus-per-worker is {resources.decoders}, but this machine has "
            f"{console.pluralize(n_cores, 'core')}. Lower it, or leave it out."
        )


def workers_per_gpu(share: float) -> int:
    """Return how many workers fit one GPU if each reserves this share of it."""
    return int(1 / share + 1e-9)  # or rounding could lose one


def decoders_for(gpus: float, nodes: Sequence[Mapping[str, float]]) -> int:
    """Return the cores that every worker with this share of a GPU can have, on the node with the fewest."""
    gpu_nodes = [node for node in nodes if node.get("GPU", 0) >= 1]
    if not gpu_nodes:  # a cluster that scales from zero; every GPU node has two cores for each card
        return int(2 * gpus)
    decoders = _MAX_DECODERS
    for node in gpu_nodes:
        n_workers = int(node["GPU"]) * workers_per_gpu(gpus)
        decoders = min(decoders, int(node.get("CPU", 0)) // n_workers)
    return decoders


class Deadline:
    """Ray waits for ever for resources. This gives up after a while, and says so beforehand."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._since = time.monotonic()
        self._told = False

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
