"""Choosing where a job's work runs: in this process, on an embedded Ray, or on a cluster."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from distgini.core import console
from distgini.execution.resources import Request
from distgini.execution.runner import RayRunner
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.options.ranking import QueueOptions
from distgini.storage.folder import Folder
from distgini.storage.location import File


def _choose_process(runner: RayRunner, specs: Sequence[ModelSpec], options: QueueOptions) -> None:
    """Let Python objects start in this process, unless the options ask for Ray.

    Other models need a worker.
    """
    unsendable = [spec.file for spec in specs if spec.file.held and spec.file.held.pickled is None]
    asks_for_ray = options.address or (options.workers or 1) > 1 or options.gpus_per_worker
    if unsendable:
        console.say(f"{unsendable[0]} cannot be pickled, so it runs in this process, and nothing is reused.")
        runner.start_in_process(may_move_to_ray=False)
    elif specs and not asks_for_ray and all(spec.file.backend == "python" for spec in specs):
        runner.start_in_process(may_move_to_ray=options.workers is None)


def make_ray_runner(
    options: QueueOptions, folder: Folder, specs: Sequence[ModelSpec], files: Sequence[File], trains: bool
) -> RayRunner:
    """Return the runner of a job that loads the models `specs`, its own first, and reads `files`."""
    request = Request(options.workers, options.gpus_per_worker, options.cpus_per_worker, options.wait, trains)
    if specs and specs[0].file.is_called and request.gpus is None:
        request = replace(request, gpus=0)  # nothing tells whether a function can use one
    find_gpu = partial(backends.gpu_name, specs[0].file.framework) if specs else None
    runner = RayRunner(folder, files, options.address, request, find_gpu)
    _choose_process(runner, specs, options)
    return runner
