"""A run's use of Ray, which starts only when some work needs it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.metadata import distributions
from typing import TYPE_CHECKING, Any, TypeVar

from distgini import console
from distgini.engine import cluster
from distgini.errors import InputError, RunError
from distgini.methods.evidence import Arrays, Broadcast, Stored
from distgini.settings import OnRay
from distgini.store.folder import Folder
from distgini.store.location import File
from distgini.store.shards import ArrowFile, Derived, fingerprint

if TYPE_CHECKING:
    from distgini.engine.access import Access
    from distgini.engine.calls import Share
    from distgini.engine.crew import Crew

T = TypeVar("T")
_LIGHT_BATCH = 16  # shards per task, where one shard is less work than a task's overhead
_ROWS_PER_WORKER = 256  # below this, another actor costs more than it saves


@dataclass(frozen=True)
class _Plan:
    workers: int
    cores: int
    share: "Share"
    access: "Access | None"


def _save(file: ArrowFile, build: Callable[[], Arrays]) -> None:
    file.save(build())


class RayRunner(ExitStack):
    """The `Runner` of a job. Leaving it as a context ends all that it started."""

    def __init__(self, settings: OnRay, folder: Folder, inputs: Sequence[File]) -> None:
        super().__init__()
        if "/runtime_resources/working_dir_files/" in folder.location.path:
            raise InputError(
                f"--out {folder.location} lies in the job's temporary copy of "
                "--working-dir, where the results "
                "would be lost. Give an absolute path or a URI."
            )
        self._settings, self._folder, self._inputs = settings, folder, inputs
        self._crew: Crew | None = None
        self.devices: list[dict[str, Any]] = []

    @cached_property
    def _plan(self) -> _Plan:
        settings = self._settings
        embedded = self.enter_context(cluster.connected(settings.address, settings.workers))
        import ray

        from distgini.engine import access, calls

        self.callback(self.dismiss)
        resources = ray.cluster_resources()
        gpus, cores = int(resources.get("GPU", 0)), max(int(resources.get("CPU", 0)), 1)
        fraction = float(bool(gpus)) if settings.gpus_per_worker is None else settings.gpus_per_worker
        if fraction and embedded and not gpus:
            raise RunError(
                "--gpus-per-worker asks for a GPU, but this machine has none. Pass 0 to use the CPU."
            )
        workers = settings.workers or max(gpus * int(1 / fraction + 1e-9) if fraction else cores, 1)
        share = calls.Share(fraction, settings.wait)
        console.say(
            f"Running on {'an embedded Ray' if embedded else 'the Ray cluster'}: {workers} × {share}."
        )
        shared = None if embedded else self.enter_context(access.checked(self._inputs, self._folder.location))
        return _Plan(workers, cores, share, shared)

    @property
    def workers(self) -> int:
        return self._plan.workers

    def crew(self, rows: int) -> "Crew":
        """The actors, started on first use: as many as were asked for, or else as `rows` rows can occupy."""
        plan = self._plan
        from distgini.engine.crew import Crew

        size = self._settings.workers or min(plan.workers, max(rows // _ROWS_PER_WORKER, 2))
        self._crew = self._crew or Crew(size, plan.share, plan.access, self.devices)
        return self._crew

    def dismiss(self) -> None:
        if self._crew:
            self._crew.dismiss()
        self._crew = None

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: str = "heavy") -> Iterator[T]:
        if cost == "light" and "_plan" not in self.__dict__:  # not worth starting Ray for
            return map(function, items)
        plan = self._plan
        from distgini.engine import calls, reducers

        self.dismiss()
        on_gpu = cost == "search" and any(distributions(name="faiss-gpu"))
        share = plan.share if on_gpu else calls.Share(0, plan.share.wait)
        reducers.await_room(share)
        window = 2 * max(plan.workers, plan.cores)
        return reducers.in_order(function, items, share, window, _LIGHT_BATCH if cost == "light" else 1)

    @contextmanager
    def host(self, factories: Sequence[Callable[[], Any]]) -> Iterator[Broadcast]:
        from distgini.engine import reducers

        with reducers.hosted(factories) as broadcast:
            yield broadcast

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> Stored:
        file = self._folder.cache.file(fingerprint("derived", key))
        if not file.is_whole():
            list((map if here else self.map)(partial(_save, file), [build]))
        return Derived(file)

    def sweep(
        self, trial: Callable[[dict[str, Any]], dict[str, float]], configs: list[dict[str, Any]]
    ) -> None:
        """Run a Ray Tune trial for each configuration."""
        plan = self._plan
        from distgini.engine import reducers, tuning

        self.dismiss()
        reducers.await_room(plan.share)
        tuning.sweep(trial, configs, plan.share, plan.workers, self._folder.location / ".distgini-tune")


def one_ray(settings: OnRay) -> AbstractContextManager[bool]:
    """Ray for several runs in a row, which then need not each start their own."""
    return cluster.connected(settings.address, settings.workers)
