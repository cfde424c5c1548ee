"""The embedded Ray keeps to this machine, and is refused on a version where that cannot be ensured."""

import ipaddress
import json
import os
import re
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from execution import loopback_only
from packaging.requirements import Requirement
from support import ROOT, Command, assert_scores, distgini, eventually, ranking, save_onnx, softmax, summary

from distgini.execution import embedded

ROWS = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)
RUN = ("prioritize", "--model", "m.onnx", "--inputs", "x.npy", "--shard-rows", 10)


@pytest.fixture
def _model_and_rows():
    save_onnx("m.onnx")
    np.save("x.npy", ROWS)


def is_loopback(host):
    return ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback


@pytest.fixture
def unrestrained(tmp_path):
    """An environment in which nothing but the product restrains Ray. No web request may be made in it."""
    ours = ("RAY_", "NO_PROXY", "AWS_")
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith(ours)}
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        for name in ("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"):
            environment[name] = f"http://127.0.0.1:{proxy.getsockname()[1]}"
        yield environment | {"HOME": str(tmp_path)}
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


@pytest.mark.slow
@pytest.mark.usefixtures("_model_and_rows")
def test_a_command_with_a_new_home_asks_no_host_is_quiet_and_leaves_no_process(unrestrained):
    with distgini(*RUN, "--out", "run", "--workers", 2, environment=unrestrained) as running:
        eventually(lambda: len(running.family()) > 3, "Ray's processes")
        printed = running.finish()
        eventually(lambda: not running.family(), "Ray's processes to end", 30)
    assert printed.startswith("Running on an embedded Ray")
    assert not any(noise in printed.lower() for noise in ("cuda", "token", "\x1b"))
    assert_scores(ranking(), softmax(ROWS))


@pytest.mark.slow
@pytest.mark.skipif(not loopback_only.is_allowed(), reason="needs a network namespace")
@pytest.mark.parametrize("start", ["quick", "whole"])
def test_ray_listens_on_loopback_alone_and_tries_to_reach_nothing_else(start, unrestrained):
    """In a namespace, every socket is Ray's, and the kernel counts each attempt to leave."""
    environment = {name: value for name, value in unrestrained.items() if "proxy" not in name.lower()}
    command = [
        *loopback_only.UNSHARE,
        sys.executable,
        Path(__file__).with_name("watch_embedded_ray.py"),
        start,
    ]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert ended.returncode == 0, ended.stderr
    seen = json.loads(ended.stdout)
    if not seen["probes"]:
        pytest.skip("this kernel does not count connections without a route")
    assert seen["attempts"] == 0
    assert seen["hosts"]
    assert all(map(is_loopback, seen["hosts"])), seen["hosts"]
    commands = " ".join(seen["commands"])
    assert "dashboard.py" not in commands  # the API server, which would ask metadata services
    assert ("log_monitor.py" in commands) == (start == "whole")


def test_the_admitted_versions_are_those_that_are_known_to_be_private():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [pin] = [one.specifier for one in map(Requirement, dependencies) if one.name == "ray"]
    admitted = [(2, minor) for minor in range(200) if f"2.{minor}.0" in pin]
    assert (admitted[0], admitted[-1]) == (embedded.OLDEST_VERSION, embedded.NEWEST_VERSION)
    assert len(admitted) >= 6


def with_other_ray(change, *arguments):
    """Run a command after `change` has made the installed Ray look like another version."""
    program = f"import ray._private.node; from distgini.cli import main; {change}; main()"
    return Command(sys.executable, "-c", program, *arguments)


UNKNOWN_VERSION = "ray.__version__ = '2.999.0'"
MISSING_NAME = "del ray._private.node.Node.start_api_server"


@pytest.mark.slow
@pytest.mark.usefixtures("_model_and_rows")
@pytest.mark.parametrize(
    ("change", "reason"),
    [(UNKNOWN_VERSION, "Ray 2.999.0 is not known to keep to"), (MISSING_NAME, "has no start_api_server")],
)
def test_a_version_that_cannot_be_kept_private_is_not_started(change, reason):
    for arguments in ((*RUN, "--out", "run", "--workers", 2), ("doctor",)):
        with with_other_ray(change, *arguments) as refused:
            printed = refused.finish(1)
        assert reason in printed
        assert re.search(r"Install a Ray from 2\.\d+ to 2\.\d+, or join a cluster", printed)


@pytest.mark.slow
@pytest.mark.usefixtures("_model_and_rows")
def test_on_such_a_version_short_work_runs_and_long_work_stays_here_with_a_warning():
    all_is_long = "import distgini.workflows.runners as runners; runners._SHORT_SECONDS = 0"
    for out, change in (("short", UNKNOWN_VERSION), ("long", f"{UNKNOWN_VERSION}; {all_is_long}")):
        with with_other_ray(change, *RUN, "--out", out) as running:
            printed = running.finish()
        assert printed.count("so the work stays in this process") == (out == "long")
        assert [device["pid"] for device in summary(out)["devices"]] == [running.process.pid]
        assert_scores(ranking(out), softmax(ROWS))
