"""Checking that every node of a cluster sees the files that the driver (the main process) sees."""

import socket
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distgini.core.errors import InputError, one_line
from distgini.execution.calls import get_result
from distgini.storage.location import File, Location

_MAX_FILES = 64
_SECONDS = 60


@dataclass(frozen=True)
class Access:
    """What every node must see: some of the inputs, and the output folder."""

    inputs: tuple[File, ...]
    probe: Location  # a file that the driver has just written to the output folder
    token: bytes  # what that file holds

    def problem(self) -> str | None:
        """Describe what this node cannot read, or return None if it sees everything."""
        context = ray.get_runtime_context()
        node = f"Node {socket.gethostname()} ({context.get_node_id()[:12]})"
        advice = "Use storage that all nodes share, or an s3:// or gs:// URI."
        for file in self.inputs:
            try:
                file.location.read(1)
                seen = file.location.file()
                if seen is None or seen.size != file.size:
                    return f"{node} sees a different file at {file.location.uri}. {advice}"
            except (OSError, InputError) as error:
                return f"{node} cannot read {file.location.uri} ({one_line(error)}). {advice}"
        with suppress(OSError, InputError):
            if self.probe.read() == self.token:
                return None
        return f"{node} does not see the output folder {self.probe.parent.uri}. {advice}"


@ray.remote(num_cpus=0, max_retries=0)
def check_access(access: Access) -> str | None:
    return access.problem()


@contextmanager
def checked(inputs: Sequence[File], out: Location) -> Iterator[Access]:
    """Check the nodes that are there now. Actors on nodes that come later check for themselves."""
    step = max(1, len(inputs) // _MAX_FILES)
    sample = (*inputs[::step], *inputs[-1:])
    access = Access(sample, out / ".distgini-probe", uuid.uuid4().hex.encode())
    access.probe.write(access.token)
    try:
        calls = []
        for node in ray.nodes():
            if node["Alive"]:
                on_that_node = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
                calls.append(check_access.options(scheduling_strategy=on_that_node).remote(access))
        answered, _ = ray.wait(calls, num_returns=len(calls), timeout=_SECONDS)
        # A node that is lost meanwhile will get no work, so its `Failure` or silence is no reason to stop.
        problems = [answer for answer in map(get_result, answered) if isinstance(answer, str)]
        if problems:
            raise InputError("\n".join(problems))
        yield access
    finally:
        with suppress(OSError):
            access.probe.delete()
