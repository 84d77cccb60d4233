"""How many CPUs and how much memory this job was granted, which on a cluster is not the node's."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def granted_cpus() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    limits: list[float] = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    limits += _from_environment("SLURM_CPUS_PER_TASK") or _from_environment("SLURM_CPUS_ON_NODE")
    for folder in _cgroup_folders("cpu"):
        first_version = _numbers(folder / "cpu.cfs_quota_us") + _numbers(
            folder / "cpu.cfs_period_us"
        )
        quota = _numbers(folder / "cpu.max") or first_version
        if len(quota) == 2:
            limits.append(quota[0] / quota[1])
    return max(1, math.floor(min(limits)))


def granted_memory_mb() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2**20]
    limits += _from_environment("SLURM_MEM_PER_NODE")
    limits += [mb * granted_cpus() for mb in _from_environment("SLURM_MEM_PER_CPU")]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += [size // 2**20 for size in _numbers(folder / name)]
    return min(limits)


def _from_environment(name: str) -> list[int]:
    text = os.environ.get(name, "")
    return [int(text)] if text.isdecimal() and int(text) > 0 else []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and its ancestors, any of which may set a limit."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """Words such as `max` and -1 mean no limit, and are left out."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
