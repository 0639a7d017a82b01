"""The memory and the cores that this process may use: on a machine, under SLURM or a cgroup."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

from mpsfilter._inputs import as_count

#: Work comes in multiples of this many trajectories, which fill the lanes of any kernel.
WIDTH = 32

_PROCESS = Path("/proc/self")


def as_threads(threads: int | None) -> int:
    """Return the user's cap, or else that of ``MPSFILTER_THREADS``, or else the cores allowed."""
    if threads is not None:
        return as_count(threads, "threads")
    if setting := os.environ.get("MPSFILTER_THREADS", "").strip():
        return as_count(int(setting) if setting.isdecimal() else setting, "MPSFILTER_THREADS")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    job = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or math.inf
    return math.ceil(min(cores or 1, job, cgroup_cores()))


def _memory() -> tuple[float, str]:
    """Return the bytes that this process may hope to use, and what sets that limit."""
    import psutil

    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    megabytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cores or math.inf
    return min(
        (psutil.virtual_memory().total, "this machine has"),
        (megabytes * 2**20, "this SLURM job has"),
        (_cgroup_memory(), "this container or job (its cgroup) has"),
    )


def _slurm(name: str) -> int:
    """Return a number that SLURM gives its jobs, or else 0, which also means no limit."""
    setting = os.environ.get(f"SLURM_{name}", "")
    return int(setting) if setting.isdecimal() else 0


def require_memory(size: float, request: str, advice: str = "") -> None:
    """Refuse a request of ``size`` bytes that this process cannot hold, before it is allocated."""
    if size <= 1e8:
        return
    memory, owner = _memory()
    if size > 0.8 * memory:
        raise TooLargeError(
            f"{request} is too large: it needs {size / 1e9:,.1f} GB of memory, "
            f"and {owner} {memory / 1e9:,.1f} GB. {advice}".strip()
        )


class TooLargeError(MemoryError, ValueError):
    """A request was refused because it would not fit in memory."""


def _cgroup_memory() -> float:
    """Return the tightest limit of a container or a job in bytes, or infinity."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = (_numbers(folder, name) for folder in _cgroups("memory") for name in names)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@cache
def cgroup_cores() -> float:
    """Return the tightest quota of processor time, in cores, or infinity."""
    least = math.inf
    for folder in _cgroups("cpu"):
        match _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                least = min(least, quota / period)
    return least


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those around it, whose limits also hold."""
    groups = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        match line.split():
            case [_, _, _, root, mount, *_, kind, _, options] if kind in groups:
                if kind == "cgroup2" or controller in options.split(","):
                    # A container may see its own group as the top of the mount.
                    group = groups[kind]
                    inner = group.relative_to(root if group.is_relative_to(root) else group)
                    yield from (Path(mount, part) for part in (inner, *inner.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the positive numbers in some files. For no limit they say "max" or -1."""
    words = " ".join(_read(folder / name) for name in names).split()
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
