"""How much memory and how many cores this process may use."""

import math
import os

from mpsfilter._inputs import as_count
from mpsfilter.runtime import cgroups

#: Work comes in multiples of this many trajectories, which fill the lanes of any kernel.
WIDTH = 32


def as_threads(threads: int | None) -> int:
    """Return the user's cap, or else that of ``MPSFILTER_THREADS``, or else the cores allowed."""
    if threads is not None:
        return as_count(threads, "threads")
    if setting := os.environ.get("MPSFILTER_THREADS", "").strip():
        return as_count(int(setting) if setting.isdecimal() else setting, "MPSFILTER_THREADS")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    job = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or math.inf
    return math.ceil(min(cores or 1, job, cgroups.cores()))


def _memory() -> tuple[float, str]:
    """Return the bytes that this process may hope to use, and what sets that limit."""
    import psutil

    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    megabytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cores or math.inf
    return min(
        (psutil.virtual_memory().total, "this machine has"),
        (megabytes * 2**20, "this SLURM job has"),
        (cgroups.memory(), "this container or job (its cgroup) has"),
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
