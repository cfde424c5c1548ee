import os
import sys
from pathlib import Path

import pytest
from support import Command

from distgini.core import threads
from distgini.core.cpu_quota import quota_in_cores

V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "400000 100000\n"}, 4),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        ("0::/a/b", {"a/cpu.max": "150000 100000\n", "a/b/cpu.max": "300000 100000\n"}, 1.5),
        ("0::/a", {"other/cpu.max": "100000 100000\n"}, None),
        ("2:cpu,cpuacct:/docker/1\n1:memory:/\n0::/", V1 | {"cpu/cpu.cfs_quota_us": "200000\n"}, 2),
        ("1:cpu:/", V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, None),
        ("0::/", {"cpu.max": ""}, None),
    ],
)
def test_the_tightest_quota_of_a_process_is_found(groups, files, expected):
    contents = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert quota_in_cores(Path()) == expected


def test_a_system_without_control_groups_has_no_quota():
    assert quota_in_cores(Path()) is None


@pytest.mark.parametrize(("quota", "expected"), [(None, 64), (4.5, 4), (0.5, 1), (100, 64)])
def test_the_cores_are_the_fewer_of_affinity_and_quota(quota, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: quota)
    assert threads.cores() == expected


ON_ONE_CORE = """
import os
from distgini.execution import cluster
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with cluster.connected(None, None, needs_runtime_envs=False):
    import ray
    print("cores:", ray.cluster_resources()["CPU"])
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_embedded_ray_keeps_to_the_cores_that_this_process_may_use():
    with Command(sys.executable, "-c", ON_ONE_CORE) as running:
        assert "cores: 1.0" in running.finish()
