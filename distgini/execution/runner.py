"""Where a run's work goes: to this process while it is short, and else to Ray, which starts only then.

Ray is either a cluster or *embedded*, which means started by distgini on this machine. There, *actors* run
the model, and *reducers* are tasks that work on its stored results, a slice of rows (a shard) at a time. The
`cost` of such work is "light", "heavy", or "search" for a search of neighbours with FAISS.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from distgini.algorithms import neighbours
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.threads import cores
from distgini.core.types import Arrays, Broadcast, Cost, SharedRef
from distgini.execution import cluster, embedded, in_process
from distgini.execution.devices import Device
from distgini.execution.in_process import InProcessActor, InProcessWorker
from distgini.execution.local import LocalRunner
from distgini.execution.new_process import NewProcess
from distgini.execution.resources import Request, Resources, has_local_gpus
from distgini.storage.folder import Folder
from distgini.storage.location import File, Location
from distgini.storage.shards import ArrowFile, SharedFile, cache_key

# Modules that import Ray are imported where they are used, so that a run without Ray does not wait for it.
if TYPE_CHECKING:
    from distgini.execution.actor_pool import ActorPool
    from distgini.execution.plan import Plan

T = TypeVar("T")
_LIGHT_BATCH = 16  # shards per task, where one shard is less work than a task's overhead
_LIGHT_SHARDS_HERE = 512
_NEW_PROCESS_SECONDS = 600
_ROWS_PER_WORKER = 256  # below this, another actor costs more than it saves
_SECONDS_PER_WORKER = 60  # unless the rows are so slow, as a detector's are


@dataclass(frozen=True)
class InProcessRules:
    """How a run begins in this process, and when it leaves for Ray."""

    may_move_to_ray: bool = True
    # Whether the models come from files, and must give what they would give in a Ray worker.
    is_like_a_worker: bool = False
    # From the guessed seconds of some work, and its runtime, to whether it should not even begin here.
    needs_ray: Callable[[float, str], bool] = lambda _seconds, _runtime: False
    thread_safe_runtimes: tuple[str, ...] = ()  # in which several shards may run at once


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
        in_process_rules: InProcessRules | None = None,
    ) -> None:
        """Without `in_process_rules`, all work goes to Ray.

        `find_gpu` tells, in a worker, whether the model's framework can use the GPU that it was given.
        """
        super().__init__()
        if "/runtime_resources/working_dir_files/" in folder.location.path:
            raise InputError(
                f"--out {folder.location} lies in the job's temporary copy of --working-dir, "
                "where the results would be lost. Give an absolute path or a URI."
            )
        self._folder = folder
        self._inputs = inputs
        self._address = address
        self._request = request
        self._find_gpu = find_gpu
        self._rules = in_process_rules  # None once the run uses Ray, since it never comes back
        self._plan: Plan | None = None  # None until then
        self._actors: ActorPool | None = None
        self._runtime = ""  # that the actors have loaded
        self._device_here = in_process.device_here()
        self._ray_devices: list[Device] = []
        # Work for the times when this process waits for others, such as imports that it needs later.
        self.chores: list[Callable[[], object]] = []

    @property
    def is_in_process(self) -> bool:
        """Whether the work still runs in this process."""
        return self._rules is not None

    @property
    def devices(self) -> list[Device]:
        """The summary's entries for this process, if it has run the model, and for each actor."""
        here = [self._device_here] if self._device_here["rows"] else []
        return here + self._ray_devices

    def _do_chores(self) -> None:
        while self.chores:
            self.chores.pop()()

    def _use_ray(self) -> "Plan":
        """Start or join Ray, unless that is done, and return how many workers it has for this run."""
        if self._plan is None:
            self._rules = None
            from distgini.execution import plan

            started = plan.on_ray(self._address, self._request, self._find_gpu, self._inputs, self._folder)
            self._plan = self.enter_context(started)
            self.callback(self.shutdown)
        return self._plan

    def _can_move_to_ray(self) -> bool:
        """Return whether work may leave this process. If the installed Ray is the obstacle, say so."""
        if self._rules and not self._rules.may_move_to_ray:
            return False
        if cluster.is_running() or not cluster.will_embed(self._address):
            return True
        if reason := cluster.why_no_embedded_ray():
            console.warn(f"{reason}, so the work stays in this process. {embedded.remedy()}")
            return False
        return True

    @property
    def decoders(self) -> int:
        """The number of threads that decode ahead of a model. An actor on a single core has none."""
        if self._rules:
            has_idle_cores = self._rules.is_like_a_worker and self._shards_at_once(self._rules) < cores()
            return in_process.threads_here() if has_idle_cores else 0
        resources = self._use_ray().resources
        return max(resources.decoders, 1) if resources.gpus else 0

    @property
    def workers(self) -> int:
        return cores() if self.is_in_process else self._use_ray().workers

    @property
    def expects_gpus(self) -> bool:
        """Whether the workers probably get GPUs, as far as that is known without starting Ray."""
        if self._request.gpus is not None:
            return bool(self._request.gpus)
        return cluster.will_embed(self._address) and has_local_gpus()

    def may_use_gpus(self) -> bool:
        """Like `expects_gpus`, but ask Ray where that is in doubt."""
        if self._request.gpus is not None:
            return bool(self._request.gpus)
        if cluster.will_embed(self._address) and not has_local_gpus():
            return False
        return self._can_move_to_ray() and bool(self._use_ray().resources.gpus)

    def in_new_process(self, function: Callable[[], T], meanwhile: Callable[[], None]) -> T:
        """Call a function in a process that then ends, and `meanwhile` here. A crash is a ChildProcessError.

        On one machine that process does not wait for Ray, which `meanwhile` may start.
        """
        seconds = max(self._request.wait, _NEW_PROCESS_SECONDS)
        if not cluster.will_embed(self._address):
            self._use_ray()
            from distgini.execution import reducers

            return reducers.in_new_process(function, Resources(0, self._request.wait), seconds, meanwhile)
        with NewProcess(function) as process:
            meanwhile()
            self._do_chores()
            result: T = process.result(seconds)
        return result

    def actors(self, rows: int, runtime: str = "", seconds: float = 0) -> "ActorPool | InProcessActor":
        """Return what runs a model on this many rows.

        `runtime` is the library that the model runs in, and `seconds` a guess of the time on one core.
        """
        if self._plan and self._plan.resources.gpus and runtime != self._runtime:
            self.shutdown()  # TensorFlow never gives back the memory of a GPU
        self._runtime = runtime
        rules = self._rules
        if rules is None or (rules.needs_ray(seconds, runtime) and self._can_move_to_ray()):
            return self._actor_pool(rows, seconds)
        start_actors = partial(self._actor_pool, rows, seconds)
        if rules.is_like_a_worker:
            threads = self._shards_at_once(rules)
            return InProcessWorker(self._device_here, self._can_move_to_ray, start_actors, threads)
        return InProcessActor(self._device_here, self._can_move_to_ray, start_actors)

    def _shards_at_once(self, rules: InProcessRules) -> int:
        return in_process.threads_here() if self._runtime in rules.thread_safe_runtimes else 1

    def _actor_pool(self, rows: int, seconds: float = 0) -> "ActorPool":
        """Return the actors, starting as many as the user asked for, or else as the work can occupy."""
        plan = self._use_ray()
        from distgini.execution.actor_pool import ActorPool

        if self._actors is None:
            n_occupied = max(rows // _ROWS_PER_WORKER, int(seconds // _SECONDS_PER_WORKER), 2)
            size = self._request.workers or min(plan.workers, n_occupied)
            self._actors = ActorPool(size, plan.resources, plan.access, self._ray_devices, self._do_chores)
        return self._actors

    def shutdown(self) -> None:
        """Stop the model's actors, which frees their cores and GPUs."""
        if self._actors:
            self._actors.shutdown()
        self._actors = None

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: Cost = "heavy") -> Iterator[T]:
        """Yield the function's result for each item, in order."""
        items = list(items)
        if cost == "light" and not self._is_worth_reducers(len(items)):
            return LocalRunner(cores()).map(function, items)
        if self.is_in_process:
            return self._map_here_while_short(function, items, cost)
        return self._map_on_ray(function, items, cost)

    def _is_worth_reducers(self, n_shards: int) -> bool:
        """Return whether light work goes to Ray. It never starts Ray, or local workers for a few shards."""
        if self._plan is None:
            return False
        return not self._plan.is_embedded or n_shards > _LIGHT_SHARDS_HERE

    def _map_here_while_short(
        self, function: Callable[[Any], T], items: list[Any], cost: Cost
    ) -> Iterator[T]:
        n_done = 0
        items_here = in_process.while_short(items, self._can_move_to_ray)
        for result in LocalRunner(cores()).map(function, items_here, cost):
            yield result
            n_done += 1
        if n_done < len(items):
            yield from self._map_on_ray(function, items[n_done:], cost)

    def _map_on_ray(self, function: Callable[[Any], T], items: list[Any], cost: Cost) -> Iterator[T]:
        plan = self._use_ray()
        from distgini.execution import reducers

        if cost == "search" and plan.resources.gpus and neighbours.has_gpu_build():
            # In actors: Ray may grant a reused task's process another card, but CUDA keeps its first.
            return self._actor_pool(plan.workers * _ROWS_PER_WORKER).in_order(function, items)
        self.shutdown()
        one_core = Resources(0, self._request.wait)
        reducers.wait_for_resources(one_core)
        window = 2 * max(plan.workers, plan.cores)
        return reducers.in_order(function, items, one_core, window, _LIGHT_BATCH if cost == "light" else 1)

    @contextmanager
    def start_actors(self, factories: Sequence[Callable[[], Any]]) -> Iterator[Broadcast]:
        """Start an actor with each factory, and yield a function that calls them all.

        Each holds a share of the rows for CAM, the greedy ranking by coverage. That is split only when it is
        too large for one process, so it goes to Ray at once, unless the model is a Python object.
        """
        if self._rules and not (self._rules.is_like_a_worker and self._can_move_to_ray()):
            actors = LocalRunner(cores()).start_actors(factories)
        else:
            self._use_ray()
            from distgini.execution import reducers

            actors = reducers.actors_for(factories)
        with actors as broadcast:
            yield broadcast

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> SharedRef:
        """Return the arrays that are stored under `key`. If there are none, a reducer builds them."""
        file = self._folder.cache.file(cache_key("derived", key))
        if not file.is_intact():
            if here:
                _save(file, build)
            else:
                list(self.map(partial(_save, file), [build]))
        return SharedFile(file)

    def sweep(
        self,
        trial: Callable[[dict[str, Any]], Iterable[dict[str, Any]]],
        configs: list[dict[str, Any]],
        results: int,
        scratch: Location,
    ) -> None:
        """Run a Ray Tune trial for each configuration. Together they report so many `results`."""
        assert self._request.has_trials, "else an embedded Ray has no runtime environments"
        plan = self._use_ray()
        from distgini.execution import reducers, tuning

        self.shutdown()
        reducers.wait_for_resources(plan.resources)
        tuning.sweep(trial, configs, results, plan.resources, plan.workers, scratch)
