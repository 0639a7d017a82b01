import os
from types import SimpleNamespace

import psutil
import pytest

from mpsfilter.runtime import limits
from mpsfilter.runtime.limits import as_threads, require_memory

V1 = "4:memory:/slurm/job/step\n2:cpu,cpuacct:/slurm/job/step\n1:cpuset:/other\n0::/\n"
V1_MOUNTS = (
    "1 0 0:1 {root} {0}/memory rw shared:9 - cgroup cgroup rw,memory\n"
    "2 0 0:2 {root} {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "3 0 0:3 / {0}/unified rw - cgroup2 cgroup2 rw\n"
)
V2_MOUNTS = "1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {0} rw - cgroup2 cgroup2 rw\n"
LAYOUTS = {
    "v1, limited by an outer group": (V1, V1_MOUNTS, "/", {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/slurm/job/memory.limit_in_bytes": 2_000_000_000,
        "memory/slurm/job/step/memory.limit_in_bytes": 9223372036854771712,
        "memory/slurm/neighbour/memory.limit_in_bytes": 1_000_000_000,
        "cpu/slurm/cpu.cfs_quota_us": 125_000,
        "cpu/slurm/cpu.cfs_period_us": 50_000,
        "cpu/slurm/job/step/cpu.cfs_quota_us": -1,
        "cpu/slurm/job/step/cpu.cfs_period_us": 100_000,
    }),
    "v1 in a container": (V1, V1_MOUNTS, "/slurm/job/step", {
        "memory/memory.limit_in_bytes": 2_000_000_000,
        "cpu/cpu.cfs_quota_us": 300_000,
        "cpu/cpu.cfs_period_us": 100_000,
    }),
    "v2, nested": ("0::/a/b/c\n", V2_MOUNTS, "/", {
        "a/memory.max": 2_000_000_000,
        "a/b/memory.max": 5_000_000_000,
        "a/b/c/memory.max": "max",
        "a/cpu.max": "800000 100000",
        "a/b/cpu.max": "300000 100000",
        "a/b/c/cpu.max": "max 100000",
    }),
    "v2 in a container": ("0::/\n", V2_MOUNTS, "/", {
        "memory.max": 2_000_000_000,
        "cpu.max": "250000 100000",
    }),
}  # fmt: skip


@pytest.fixture(autouse=True)
def _a_large_machine(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith(("SLURM", "MPSFILTER"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=500e9))
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    limits.cgroup_cores.cache_clear()
    yield
    limits.cgroup_cores.cache_clear()


def assert_limits(threads, gigabytes, owner):
    assert as_threads(None) == threads
    require_memory(0.79e9 * gigabytes, "this")
    with pytest.raises(MemoryError, match=f"{owner}.* has {gigabytes:.1f} GB"):
        require_memory(0.81e9 * gigabytes, "this")


def test_a_platform_without_cgroups_or_sysconf_knows_its_memory(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert_limits(128, 500, "machine")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_cgroups(layout, tmp_path):
    groups, mounts, root, files = LAYOUTS[layout]
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(mounts.format(tmp_path / "fs", root=root))
    for name, value in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{value}\n")
    assert_limits(3, 2, "cgroup")


@pytest.mark.parametrize(
    ("job", "threads", "gigabytes", "owner"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8", "MEM_PER_NODE": "4096"}, 4, 4.295, "SLURM"),
        ({"CPUS_ON_NODE": "8", "MEM_PER_CPU": "1024"}, 8, 8.59, "SLURM"),
        ({"CPUS_ON_NODE": "256", "MEM_PER_NODE": "0"}, 128, 500, "machine"),
        ({"CPUS_PER_TASK": "", "MEM_PER_NODE": "lots"}, 128, 500, "machine"),
    ],
)
def test_slurm(job, threads, gigabytes, owner, monkeypatch):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert_limits(threads, gigabytes, owner)


def test_the_user_overrules_the_job(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("MPSFILTER_THREADS", "6")
    assert (as_threads(None), as_threads(9)) == (6, 9)
