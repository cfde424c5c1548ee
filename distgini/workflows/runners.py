"""Choosing where a job's work runs: in this process, on an embedded Ray, or on a cluster.

Starting Ray takes time, so short work begins in this process. An *embedded* Ray is one that distgini starts
on this machine. A model's file is `held` if it stands for an object that a caller passed in Python.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from distgini.core import console
from distgini.execution import cluster, in_process
from distgini.execution.resources import Request, has_local_gpus
from distgini.execution.runner import InProcessRules, RayRunner
from distgini.models import backends
from distgini.models.base import ONNX_RUNTIME, ModelSpec
from distgini.options.ranking import QueueOptions
from distgini.storage.folder import Folder
from distgini.storage.location import File

# Work that is guessed to take longer here goes to Ray at once, and so imports its framework only there.
_SHORT_SECONDS = 10


def _is_command_line() -> bool:
    """Return whether this process is distgini's own, as opposed to a program that has imported distgini.

    The `distgini` script, `python -m distgini` and the scripts in jobs/ all import `main` from cli.py.
    """
    main = getattr(sys.modules["__main__"], "main", None)
    return getattr(main, "__module__", None) == "distgini.cli"


def _may_set_up_frameworks() -> bool:
    """Return whether this process may import TensorFlow or PyTorch, and set them up as a worker does.

    Their settings belong to the process. Ours would stay behind in a caller's program, and those of a
    framework that has started already could change the scores.
    """
    return _is_command_line() and not {"tensorflow", "torch"} & sys.modules.keys()


def _needs_ray(may_set_up_frameworks: bool, seconds: float, runtime: str) -> bool:
    """Return whether a model from a file goes to Ray at once, for so many seconds of work on one core."""
    if runtime == ONNX_RUNTIME:  # whose settings belong to a session, and which can use every core here
        return seconds / in_process.threads_here() > _SHORT_SECONDS
    return not may_set_up_frameworks or seconds > _SHORT_SECONDS


def _always(_seconds: float, _runtime: str) -> bool:
    return True


def _rules_for_objects(options: QueueOptions, specs: Sequence[ModelSpec]) -> InProcessRules | None:
    """Python objects begin in this process, and `workers=1` keeps them here."""
    if options.address or (options.workers or 1) > 1 or options.gpus_per_worker:
        return None
    if options.workers == 1:
        return InProcessRules(may_move_to_ray=False)
    # A caller's own object comes with rows in a temporary folder, which a cluster may not see.
    is_callers = any(spec.file.held for spec in specs)
    if cluster.named_address(None) and not is_callers:
        return None
    return InProcessRules()


def _rules_for_files(options: QueueOptions, specs: Sequence[ModelSpec]) -> InProcessRules | None:
    """Models from files begin in this process if their work looks short, and nothing asks for Ray."""
    asks_for_ray = (
        options.workers is not None
        or options.gpus_per_worker is not None
        or cluster.named_address(options.address)
        or cluster.is_running()
    )
    if asks_for_ray:
        return None
    may_set_up_frameworks = _may_set_up_frameworks()
    has_objects = any(spec.file.backend == "python" for spec in specs)
    # The tokenizer or image processor beside an ONNX model comes from Transformers, which imports PyTorch.
    has_processors = any(spec.file.backend == "onnx" and spec.file.preprocesses for spec in specs)
    needs_ray: Callable[[float, str], bool] = partial(_needs_ray, may_set_up_frameworks)
    if has_local_gpus(any_vendor=True) or has_objects or (has_processors and not may_set_up_frameworks):
        needs_ray = _always  # so the work runs here only if the installed Ray cannot be started
    return InProcessRules(is_like_a_worker=True, needs_ray=needs_ray, thread_safe_runtimes=(ONNX_RUNTIME,))


def _in_process_rules(options: QueueOptions, specs: Sequence[ModelSpec]) -> InProcessRules | None:
    """Return how the work begins in this process, or None if it goes to Ray at once."""
    if not specs:
        return None
    for spec in specs:
        if spec.file.held and spec.file.held.pickled is None:
            console.say(f"{spec.file} cannot be pickled, so it runs in this process, and nothing is reused.")
            return InProcessRules(may_move_to_ray=False)
    if all(spec.file.backend == "python" for spec in specs):
        return _rules_for_objects(options, specs)
    return _rules_for_files(options, specs)


def make_ray_runner(
    options: QueueOptions,
    folder: Folder,
    specs: Sequence[ModelSpec],
    files: Sequence[File],
    *,
    trains: bool,
    needs_gradients: bool,
) -> RayRunner:
    """Return the runner of a job that loads the models `specs`, its own first, and reads `files`."""
    request = Request(options.workers, options.gpus_per_worker, options.cpus_per_worker, options.wait, trains)
    is_served = bool(specs) and specs[0].file.server is not None
    specs = [spec for spec in specs if not spec.file.server]  # no worker loads those
    if is_served and not specs:
        request = replace(request, gpus=0)
    if specs and specs[0].file.is_called and request.gpus is None:
        request = replace(request, gpus=0)  # nothing tells whether a function can use one
    find_gpu = partial(backends.gpu_name, specs[0].file.framework) if specs else None
    # An attack's gradients take far longer than a prediction, and training runs on Ray Tune.
    is_long = trains or needs_gradients
    rules = None if is_long else _in_process_rules(options, specs)
    if is_served and not specs:
        rules = _rules_for_files(options, specs)
    return RayRunner(folder, files, options.address, request, find_gpu, rules)
