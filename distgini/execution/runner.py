"""A run's use of Ray, which starts only when some work needs it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from distgini.algorithms import neighbours
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.threads import cores
from distgini.core.types import Arrays, Broadcast, Cost, SharedRef
from distgini.execution import cluster
from distgini.execution.in_process import InProcessActor
from distgini.execution.local import LocalRunner
from distgini.execution.new_process import NewProcess
from distgini.execution.resources import (
    Request,
    Resources,
    check_embedded_can_give,
    decoders_for,
    embedded_cores,
    has_local_gpus,
)
from distgini.storage.folder import Folder
from distgini.storage.location import File, Location
from distgini.storage.shards import ArrowFile, SharedFile, cache_key

if TYPE_CHECKING:
    from distgini.execution.access import Access
    from distgini.execution.actor_pool import ActorPool

T = TypeVar("T")
_LIGHT_BATCH = 16  # shards per task, where one shard is less work than a task's overhead
_LIGHT_SHARDS_HERE = 512
_NEW_PROCESS_SECONDS = 600
_ROWS_PER_WORKER = 256  # below this, another actor costs more than it saves


@dataclass(frozen=True)
class _Plan:
    workers: int
    cores: int
    resources: Resources
    access: "Access | None"


def _save(file: ArrowFile, build: Callable[[], Arrays]) -> None:
    file.save(build())


class RayRunner(ExitStack):
    """The `Runner` of a job. Leaving it as a context ends all that it started."""

    def __init__(
        self,
        folder: Folder,
        inputs: Sequence[File],
        address: str | None,
        request: Request,
        find_gpu: Callable[[], str | None] | None = None,
    ) -> None:
        """`find_gpu` tells, in a worker, whether the model's framework can use the GPU that it was given."""
        super().__init__()
        if "/runtime_resources/working_dir_files/" in folder.location.path:
            raise InputError(
                f"--out {folder.location} lies in the job's temporary copy of --working-dir, where the "
                "results would be lost. Give an absolute path or a URI."
            )
        self._folder, self._inputs, self._address = folder, inputs, address
        self._request = request
        self._workers = request.workers
        self._find_gpu = find_gpu
        self._actors: ActorPool | None = None
        self._runtime = ""  # that the actors have loaded
        self._starts_in_process = False
        self._may_move_to_ray = True
        self.devices: list[dict[str, Any]] = []
        self.chores: list[
            Callable[[], object]
        ] = []  # such as imports, for while the driver waits for workers

    def _do_chores(self) -> None:
        while self.chores:
            self.chores.pop()()

    def start_in_process(self, may_move_to_ray: bool) -> None:
        """Run the model in this process, for as long as Ray would gain nothing."""
        self._starts_in_process = True
        self._may_move_to_ray = may_move_to_ray

    @property
    def _is_in_process(self) -> bool:
        return self._starts_in_process and "_plan" not in self.__dict__

    @cached_property
    def _plan(self) -> _Plan:
        """Start or join Ray, and decide how many workers there are and what each reserves."""
        embedded = self.enter_context(
            cluster.connected(self._address, embedded_cores(self._request), self._request.has_trials)
        )
        import ray

        from distgini.execution import access

        self.callback(self.shutdown)
        cluster_resources = ray.cluster_resources()
        gpus, cpus = int(cluster_resources.get("GPU", 0)), max(int(cluster_resources.get("CPU", 0)), 1)
        request = self._request
        fraction = float(bool(gpus) and self._can_use_gpu()) if request.gpus is None else request.gpus

        workers = self._workers or max(gpus * int(1 / fraction + 1e-9) if fraction else cpus, 1)
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        decoders = (
            0 if not fraction else decoders_for(fraction, nodes) if request.cpus is None else request.cpus
        )
        resources = Resources(fraction, request.wait, decoders)
        if embedded:
            check_embedded_can_give(resources, cluster_resources)
        where = "an embedded Ray" if embedded else "the Ray cluster"
        console.say(f"Running on {where}: {console.pluralize(workers, 'worker')}, each with {resources}.")
        shared = None if embedded else self.enter_context(access.checked(self._inputs, self._folder.location))
        return _Plan(workers, cpus, resources, shared)

    def _can_use_gpu(self) -> bool:
        """Return whether the framework can use a GPU. Ray counts cards whether or not it has a CUDA build."""
        from distgini.execution import reducers

        if self._find_gpu is None or reducers.on_a_gpu(self._find_gpu, Resources(1, self._request.wait)):
            return True
        console.warn(
            "There are GPUs, but the model's framework cannot use them, so it runs on every core "
            "instead. `distgini doctor` says why."
        )
        return False

    @property
    def decoders(self) -> int:
        """The number of threads in which an actor decodes ahead. An actor on a single core has none."""
        if self._is_in_process:
            return 0
        resources = self._plan.resources
        return max(resources.decoders, 1) if resources.gpus else 0

    @property
    def workers(self) -> int:
        return cores() if self._is_in_process else self._plan.workers

    @property
    def expects_gpus(self) -> bool:
        """Whether the workers probably get GPUs, as far as that is known without starting Ray."""
        gpus = self._request.gpus
        return cluster.will_embed(self._address) and has_local_gpus() if gpus is None else bool(gpus)

    def may_use_gpus(self) -> bool:
        """Like `expects_gpus`, but ask Ray where that is in doubt."""
        is_clear = self._request.gpus is not None or (
            cluster.will_embed(self._address) and not has_local_gpus()
        )
        return self.expects_gpus if is_clear else bool(self._plan.resources.gpus)

    def in_new_process(self, function: Callable[[], T], meanwhile: Callable[[], None]) -> T:
        """Call a function in a process that then ends, and `meanwhile` here. A crash is a ChildProcessError.

        On one machine that process does not wait for Ray, which `meanwhile` may start.
        """
        seconds = max(self._request.wait, _NEW_PROCESS_SECONDS)
        if not cluster.will_embed(self._address):
            plan = self._plan
            from distgini.execution import reducers

            return reducers.in_new_process(function, Resources(0, plan.resources.wait), seconds)
        with NewProcess(function) as process:
            meanwhile()
            self._do_chores()
            result: T = process.result(seconds)
        return result

    def actors(self, rows: int, runtime: str = "") -> "ActorPool | InProcessActor":
        """Return what runs a model on this many rows. `runtime` is the library that the model runs in."""
        if self._actors and runtime != self._runtime and self._plan.resources.gpus:
            self.shutdown()  # TensorFlow never gives back the memory of a GPU
        self._runtime = runtime
        if self._is_in_process:
            return InProcessActor(
                self.devices, partial(self._actor_pool, rows) if self._may_move_to_ray else None
            )
        return self._actor_pool(rows)

    def _actor_pool(self, rows: int) -> "ActorPool":
        """Return the actors, starting as many as the user asked for, or else as `rows` rows can occupy."""
        plan = self._plan
        from distgini.execution.actor_pool import ActorPool

        size = self._workers or min(plan.workers, max(rows // _ROWS_PER_WORKER, 2))
        self._actors = self._actors or ActorPool(
            size, plan.resources, plan.access, self.devices, self._do_chores
        )
        return self._actors

    def shutdown(self) -> None:
        if self._actors:
            self._actors.shutdown()
        self._actors = None

    def _is_worth_reducers(self, shards: int) -> bool:
        """Return whether light work goes to Ray. It never starts Ray, or local workers for a few shards."""
        if "_plan" not in self.__dict__:
            return False
        return self._plan.access is not None or shards > _LIGHT_SHARDS_HERE

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: Cost = "heavy") -> Iterator[T]:
        items = list(items)
        if self._is_in_process or (cost == "light" and not self._is_worth_reducers(len(items))):
            return LocalRunner(cores()).map(function, items)
        plan = self._plan
        from distgini.execution import reducers

        if cost == "search" and plan.resources.gpus and neighbours.has_gpu_build():
            # In actors: Ray may grant a reused task's process another card, but CUDA keeps its first.
            return self._actor_pool(plan.workers * _ROWS_PER_WORKER).in_order(function, items)
        self.shutdown()
        resources = Resources(0, plan.resources.wait)
        reducers.wait_for_resources(resources)
        window = 2 * max(plan.workers, plan.cores)
        return reducers.in_order(function, items, resources, window, _LIGHT_BATCH if cost == "light" else 1)

    @contextmanager
    def start_actors(self, factories: Sequence[Callable[[], Any]]) -> Iterator[Broadcast]:
        if self._is_in_process:
            actors = LocalRunner(cores()).start_actors(factories)
        else:
            from distgini.execution import reducers

            actors = reducers.actors_for(factories)
        with actors as broadcast:
            yield broadcast

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> SharedRef:
        file = self._folder.cache.file(cache_key("derived", key))
        if not file.is_intact():
            list((map if here else self.map)(partial(_save, file), [build]))
        return SharedFile(file)

    def sweep(
        self,
        trial: Callable[[dict[str, Any]], Iterable[dict[str, Any]]],
        configs: list[dict[str, Any]],
        results: int,
        scratch: Location,
    ) -> None:
        """Run a Ray Tune trial for each configuration. Together they report so many `results`."""
        assert self._request.has_trials
        plan = self._plan
        from distgini.execution import reducers, tuning

        self.shutdown()
        reducers.wait_for_resources(plan.resources)
        tuning.sweep(trial, configs, results, plan.resources, plan.workers, scratch)
