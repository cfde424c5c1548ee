"""Starting or joining Ray for a run, and deciding how many workers there are and what each reserves."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from distgini.core import console
from distgini.execution import cluster
from distgini.execution.resources import (
    Request,
    Resources,
    check_embedded_can_give,
    decoders_for,
    embedded_cores,
    workers_per_gpu,
)
from distgini.storage.folder import Folder
from distgini.storage.location import File

# Ray is imported only after `cluster.connected`, which sets variables that the import reads.
if TYPE_CHECKING:
    from distgini.execution.access import Access

FindGpu = Callable[[], str | None]  # tells, in a worker, whether the model's framework can use its GPU


@dataclass(frozen=True)
class Plan:
    is_embedded: bool  # distgini started this Ray on this machine, and did not join a cluster
    workers: int
    cores: int  # of the whole cluster
    resources: Resources  # of each worker
    access: "Access | None"  # on a cluster, what a new node must be able to read


def _can_use_gpu(find_gpu: FindGpu | None, wait: float) -> bool:
    """Return whether the framework can use a GPU. Ray counts cards whether or not it has a CUDA build."""
    from distgini.execution import reducers

    if find_gpu is None or reducers.on_a_gpu(find_gpu, Resources(1, wait)):
        return True
    console.warn(
        "There are GPUs, but the model's framework cannot use them, so it runs on every core instead. "
        "`distgini doctor` says why."
    )
    return False


def _worker_resources(request: Request, n_gpus: int, find_gpu: FindGpu | None) -> Resources:
    """Return what each worker reserves: what the user asked for, or else a GPU if one is of use."""
    import ray

    gpus = request.gpus
    if gpus is None:
        gpus = 1 if n_gpus and _can_use_gpu(find_gpu, request.wait) else 0
    if not gpus:
        return Resources(0, request.wait)
    decoders = request.cpus
    if decoders is None:
        decoders = decoders_for(gpus, [node["Resources"] for node in ray.nodes() if node["Alive"]])
    return Resources(gpus, request.wait, decoders)


@contextmanager
def on_ray(
    address: str | None, request: Request, find_gpu: FindGpu | None, inputs: Sequence[File], folder: Folder
) -> Iterator[Plan]:
    """Keep Ray running for a run that reads `inputs` and writes to `folder`, and yield the run's plan."""
    with ExitStack() as stack:
        connection = cluster.connected(address, embedded_cores(request), request.has_trials)
        is_embedded = stack.enter_context(connection)
        import ray

        from distgini.execution import access

        available = ray.cluster_resources()
        n_gpus = int(available.get("GPU", 0))
        n_cores = max(int(available.get("CPU", 0)), 1)
        resources = _worker_resources(request, n_gpus, find_gpu)
        if is_embedded:
            check_embedded_can_give(resources, available)

        n_fitting = n_gpus * workers_per_gpu(resources.gpus) if resources.gpus else n_cores
        workers = request.workers or max(n_fitting, 1)
        where = "an embedded Ray" if is_embedded else "the Ray cluster"
        console.say(f"Running on {where}: {console.pluralize(workers, 'worker')}, each with {resources}.")

        checked = None if is_embedded else stack.enter_context(access.checked(inputs, folder.location))
        yield Plan(is_embedded, workers, n_cores, resources, checked)
