"""The CPU time that a container or a service may use, which Linux keeps in control groups (cgroups)."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def _own_groups(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's control groups for the CPU, and of all groups above them."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2, which has one tree for all resources
            mount = root / "sys/fs/cgroup"
        elif "cpu" in controllers.split(","):
            mount = root / "sys/fs/cgroup/cpu"
        else:
            continue
        # In a container the path may be the host's, while the container's own group is mounted at the top.
        group = Path(path.lstrip("/"))
        yield from (mount / folder for folder in (group, *group.parents))


def _quota_of(group: Path) -> float | None:
    """Return a group's quota in cores, or None if it has none."""
    with suppress(OSError, ValueError):
        if (group / "cpu.max").exists():
            quota, period = (group / "cpu.max").read_text().split()
        else:
            quota = (group / "cpu.cfs_quota_us").read_text().strip()
            period = (group / "cpu.cfs_period_us").read_text()
        if quota not in ("max", "-1"):
            return int(quota) / int(period)
    return None


def quota_in_cores(root: Path = Path("/")) -> float | None:
    """Return the tightest quota that applies to this process, or None if there is none."""
    with suppress(OSError, ValueError):
        return min(filter(None, map(_quota_of, _own_groups(root))), default=None)
    return None
