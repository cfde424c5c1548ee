"""What a job holds while it runs: its folder, a place for unfinished results, and its workers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distgini.core.errors import InputError
from distgini.core.threads import cores
from distgini.core.types import Runner
from distgini.data import arrays
from distgini.execution.local import LocalRunner
from distgini.execution.runner import RayRunner
from distgini.inference.stand_ins import StandInChecks
from distgini.models import backends
from distgini.workflows.runners import make_ray_runner
from distgini.workflows.steps.inputs import Inputs


@dataclass(frozen=True)
class Job:
    ray: RayRunner  # runs the models
    runner: Runner  # runs the work on blocks of outputs, which for saved outputs takes only threads
    stage: Path  # the results are written here, and moved into the job's folder when all are whole
    reading: list[dict[str, Any]]  # how each file is read, for the summary
    checks: StandInChecks  # of stored outputs and converted copies, against the models themselves


@contextmanager
def running(inputs: Inputs, planned: Sequence[str]) -> Iterator[Job]:
    """Lock the job's folder for writing the files `planned`, and end whatever the job starts."""
    options, folder, datasets = inputs.options, inputs.folder, inputs.files.datasets
    workers_files = [file for spec in inputs.all_models for file in spec.file.all_files]
    workers_files += [file for rows in datasets.all for file in rows.files]
    ray = make_ray_runner(
        options,
        folder,
        inputs.all_models,
        workers_files,
        trains=inputs.trains,
        needs_gradients=inputs.needs_gradients,
    )
    runner: Runner = ray if inputs.model else LocalRunner(options.workers or cores())
    reading = datasets.report_reading()
    try:
        with folder.claimed(planned), ray, folder.staging() as stage:
            yield Job(ray, runner, stage, reading, StandInChecks(ray, folder.cache))
    except InputError:
        datasets.check_unchanged()  # a file that is being rewritten looks like a damaged one
        raise
    finally:
        arrays.close_all()
        backends.forget_models()
