"""`distgini doctor`: whether every node has what a run needs."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from distgini.core import console
from distgini.core.errors import RunError, one_line
from distgini.execution import cluster
from distgini.execution.resources import Request, Resources, embedded_cores
from distgini.models.transformers import hub
from distgini.options.base import option
from distgini.options.ranking import RayOptions
from distgini.options.values import FilePath, Paths
from distgini.storage.folder import versions
from distgini.storage.location import Location
from distgini.workflows import doctor_checks
from distgini.workflows.doctor_checks import Finding

_SECONDS = 45


class DoctorOptions(RayOptions):
    model: FilePath | None = option(None, "PATH", "A model that every node must be able to read.")
    inputs: Paths = option((), "PATH", "A pool that every node must be able to read.")
    train: Paths = option((), "PATH", "Likewise, training rows.")
    out: FilePath | None = option(None, "PATH", "A folder to which every node must be able to write.")


def _checks(options: DoctorOptions, stack: ExitStack) -> dict[str, Callable[[bool], Finding]]:
    checks: dict[str, Callable[[bool], Finding]] = {
        "versions": partial(doctor_checks.same_versions, versions())
    }
    checks["installation"] = doctor_checks.no_mixture
    checks |= {name: partial(doctor_checks.framework, name) for name in doctor_checks.FRAMEWORKS}
    checks["FAISS"] = doctor_checks.search
    paths = [
        path
        for path in (options.model, *options.inputs, *options.train)
        if path and not path.startswith("hf:")
    ]
    if paths:
        checks["inputs"] = partial(doctor_checks.readable, [Location.parse(path).uri for path in paths])
    if options.model and options.model.startswith("hf:"):
        checks["model"] = partial(doctor_checks.on_the_hub, options.model.removeprefix("hf:"), hub.token())
    if options.out:
        probe = Location.parse(options.out) / ".distgini-doctor"
        checks["output"] = partial(doctor_checks.writable, probe)
        try:
            probe.write(b"probe")
            stack.callback(probe.delete)
        except OSError as error:
            raise RunError(
                f"Cannot write to {probe.parent} ({one_line(error)}). Check its permissions, or choose "
                "another --out."
            ) from error
    return checks


def _finding(result: Any) -> Finding:
    if isinstance(result, Finding):
        return result
    return Finding(
        str(result.error), "If the node is busy, wait until it is free. Else install distgini there anew."
    )


def run(options: DoctorOptions) -> None:
    with ExitStack() as stack:
        checks = _checks(options, stack)
        request = Request(options.workers, options.gpus_per_worker, options.cpus_per_worker, options.wait)
        is_embedded = stack.enter_context(cluster.connected(options.address, embedded_cores(request)))
        from distgini.execution import nodes

        if request.gpus:
            nodes.wait_for_gpu_worker(Resources(request.gpus, request.wait, request.cpus or 0), is_embedded)
        results = nodes.on_each(checks, _SECONDS)
    failures = 0
    for node, node_results in results.items():
        console.show(f"Node {node}")
        for name, finding in zip(node_results, map(_finding, node_results.values()), strict=True):
            console.show(f"  {'FAIL' if finding.remedy else 'ok  '}  {name}: {finding.text}")
            if finding.remedy:
                failures += 1
                console.show(f"        {finding.remedy}")
    if failures:
        raise RunError(f"{console.pluralize(failures, 'check')} failed.")
    console.show(f"All is well on {console.pluralize(len(results), 'node')}.")
