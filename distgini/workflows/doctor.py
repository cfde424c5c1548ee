"""Checking whether every node has what a run needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from distgini.core import console
from distgini.core.errors import RunError, one_line
from distgini.execution import cluster
from distgini.execution.resources import Request, Resources, embedded_cores
from distgini.models.transformers import hub
from distgini.options.ranking import RayOptions
from distgini.storage.folder import versions
from distgini.storage.location import Location
from distgini.workflows import doctor_checks
from distgini.workflows.doctor_checks import Finding

_SECONDS = 45


Check = Callable[[bool], Finding]  # it is told whether Ray gave it a GPU


def _checks(model: str | None, data_paths: Sequence[str], probe: Location | None) -> dict[str, Check]:
    """Return the checks that every node is to run, by the name under which each is shown."""
    checks: dict[str, Check] = {
        "versions": partial(doctor_checks.same_versions, versions()),
        "installation": doctor_checks.no_mixture,
        **{name: partial(doctor_checks.framework, name) for name in doctor_checks.FRAMEWORKS},
        "FAISS": doctor_checks.search,
    }
    paths = [path for path in (model, *data_paths) if path and not path.startswith("hf:")]
    if paths:
        checks["inputs"] = partial(doctor_checks.readable, [Location.parse(path).uri for path in paths])
    if model and model.startswith("hf:"):
        checks["model"] = partial(doctor_checks.on_the_hub, model.removeprefix("hf:"), hub.token())
    if probe:
        checks["output"] = partial(doctor_checks.writable, probe)
    return checks


@contextmanager
def _probe_file(out: str) -> Iterator[Location]:
    """Write a file into the output folder, by which each node can tell that it sees the same folder."""
    probe = Location.parse(out) / ".distgini-doctor"
    try:
        probe.write(b"probe")
    except OSError as error:
        raise RunError(
            f"Cannot write to {probe.parent} ({one_line(error)}). "
            "Check its permissions, or choose another --out."
        ) from error
    try:
        yield probe
    finally:
        probe.delete()


def _finding(result: Any) -> Finding:
    """Return what a check found, or a failure if it could not finish."""
    if isinstance(result, Finding):
        return result
    return Finding(
        str(result.error), "If the node is busy, wait until it is free. Else install distgini there anew."
    )


def doctor(options: RayOptions, *, model: str | None, data_paths: Sequence[str], out: str | None) -> None:
    """Run every check on every node, print what they find, and raise a `RunError` if any fails."""
    with ExitStack() as stack:
        probe = stack.enter_context(_probe_file(out)) if out else None
        checks = _checks(model, data_paths, probe)
        request = Request(options.workers, options.gpus_per_worker, options.cpus_per_worker, options.wait)
        is_embedded = stack.enter_context(cluster.connected(options.address, embedded_cores(request)))
        from distgini.execution import nodes

        if request.gpus:
            nodes.wait_for_gpu_worker(Resources(request.gpus, request.wait, request.cpus or 0), is_embedded)
        results = nodes.on_each(checks, _SECONDS)
    failures = 0
    for node, node_results in results.items():
        console.show(f"Node {node}")
        for name, result in node_results.items():
            finding = _finding(result)
            console.show(f"  {'FAIL' if finding.remedy else 'ok  '}  {name}: {finding.text}")
            if finding.remedy:
                failures += 1
                console.show(f"        {finding.remedy}")
    if failures:
        raise RunError(f"{console.pluralize(failures, 'check')} failed.")
    console.show(f"All is well on {console.pluralize(len(results), 'node')}.")
