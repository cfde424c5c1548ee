"""Start an embedded Ray in a new network namespace, and print what it does there, as JSON.

The argument is `quick`, or `whole` for a version on which none of Ray's processes can be left out.
"""

import json
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import ray  # before distgini, as a user's program may, so that Ray has read its variables already
from loopback_only import bring_up_loopback

from distgini.execution import cluster, quick_start

_WATCHED_SECONDS = 3  # for the processes that go on starting after the first task


def attempts_without_route():
    """Return how often the kernel has refused a connection or a packet here, for want of a route."""
    names, counts = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    total = int(counts[names.index("OutNoRoutes")])
    with suppress(FileNotFoundError):  # there is no IPv6
        counts_v6 = dict(line.split() for line in Path("/proc/net/snmp6").read_text().splitlines())
        total += int(counts_v6["Ip6OutNoRoutes"])
    return total


def main(is_quick):
    # While loopback is down, even it has no route. That shows that the kernel counts such attempts.
    with socket.socket() as probe:
        probe.connect_ex(("127.0.0.1", 9))
    n_probes = attempts_without_route()
    bring_up_loopback()

    if not is_quick:
        quick_start._MONITORS = quick_start._NAMES_FOR_AGENTS = ("a_name_that_this_version_lacks",)
    with cluster.connected(None, 1, needs_runtime_envs=False):
        assert ray.get(ray.remote(lambda: 7).remote()) == 7
        time.sleep(_WATCHED_SECONDS)
        hosts = {connection.laddr.ip for connection in psutil.net_connections()}
        commands = []
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                commands.append(" ".join(process.cmdline()[:3]))
    attempts = attempts_without_route() - n_probes
    print(json.dumps({"probes": n_probes, "attempts": attempts, "hosts": [*hosts], "commands": commands}))


if __name__ == "__main__":
    main(is_quick=sys.argv[1] == "quick")
