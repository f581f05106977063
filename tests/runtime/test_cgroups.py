"""The limits of Linux control groups, on folders that are laid out as the kernel's are."""

import math
import os
import sys

import pytest
from helpers import KITTING, cli, kitting

import evmarkov as ev
from evmarkov.runtime import cgroups, resources

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the kernel's tables hold POSIX paths")

UNLIMITED = 9223372036854771712  # as version 1 writes it


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Takes the process's groups, the mounts as (top group, folder, file system, options), and the groups' files."""

    def lay_out(groups, mounts, files):
        lines = ["23 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        for top, folder, file_system, options in mounts:
            place = str(tmp_path / folder).replace(" ", r"\040")
            lines.append(f"32 23 0:29 {top} {place} rw,nosuid shared:9 - {file_system} cgroup {options}")
        for name, text in {**files, "self/cgroup": "\n".join(groups), "self/mountinfo": "\n".join(lines)}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(cgroups, "PROCESS", tmp_path / "self")

    return lay_out


VERSION_2 = [("/", "v2", "cgroup2", "rw,nsdelegate")]
VERSION_1 = [("/", "memory", "cgroup", "rw,memory"), ("/", "cpu,cpuacct", "cgroup", "rw,cpu,cpuacct")]

MACHINES = {
    "a container, version 2": (
        ["0::/"],
        VERSION_2,
        {"v2/memory.max": 300, "v2/memory.stat": "anon 180\nfile 90\nshmem 20", "v2/cpu.max": "150000 100000"},
        (100, 2),
    ),
    "Slurm, version 2: the job has the limit, and another step uses some of it": (
        ["0::/slurm/job_7/step_0/task_0"],
        VERSION_2,
        {
            "v2/slurm/job_7/memory.max": 1000,
            "v2/slurm/job_7/memory.stat": "anon 700",
            "v2/slurm/job_7/step_0/memory.max": 800,
            "v2/slurm/job_7/step_0/memory.stat": "anon 100",
            "v2/slurm/job_7/step_0/task_0/memory.max": "max",
            "v2/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "v2/slurm/job_8/memory.max": 1,
        },
        (300, None),
    ),
    "systemd: MemoryHigh, and a quota on both the slice and the service": (
        ["0::/work.slice/a:b.service"],
        [("/", "with space", "cgroup2", "rw")],
        {
            "with space/work.slice/cpu.max": "300000 100000",
            "with space/work.slice/a:b.service/cpu.max": "800000 100000",
            "with space/work.slice/a:b.service/memory.max": 900,
            "with space/work.slice/a:b.service/memory.high": 500,
            "with space/work.slice/a:b.service/memory.stat": "anon 100",
        },
        (400, 3),
    ),
    "Slurm, version 1, beside an empty tree of version 2": (
        ["5:cpuset:/other", "4:memory:/slurm/job_7/step_0", "3:cpu,cpuacct:/slurm/job_7", "0::/"],
        VERSION_1 + VERSION_2,
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job_7/memory.limit_in_bytes": 1000,
            "memory/slurm/job_7/memory.stat": "rss 0\ntotal_cache 300\ntotal_rss 600",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 20000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        (400, 1),
    ),
    "a container, version 1: its own group is the top, and an unseen ancestor has the limit": (
        ["4:memory:/tasks/1/box"],
        [("/tasks/1/box", "memory", "cgroup", "rw,memory")],
        {"memory/memory.limit_in_bytes": UNLIMITED, "memory/memory.stat": "hierarchical_memory_limit 50\ntotal_rss 20"},
        (30, None),
    ),
    "no limit": (
        ["4:memory:/"],
        VERSION_1,
        {"memory/memory.limit_in_bytes": UNLIMITED, "memory/memory.stat": f"hierarchical_memory_limit {UNLIMITED}"},
        (math.inf, None),
    ),
    "outside the mounted groups": (["0::/../other"], VERSION_2, {"v2/memory.max": 1}, (math.inf, None)),
    "no control groups": ([], [], {}, (math.inf, None)),
    "text of another form": (["?", "0::/"], VERSION_2, {"v2/memory.max": "?", "v2/cpu.max": "1 0"}, (math.inf, None)),
}


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_limits_are_found(name, machine):
    *layout, expected = MACHINES[name]
    machine(*layout)
    assert (cgroups.memory_left(), cgroups.cpu_quota()) == expected


def test_a_refusal_names_the_limit(machine):
    machine(["0::/job"], VERSION_2, {"v2/job/memory.max": 300_000_000, "v2/job/memory.stat": "anon 200000000\nfile 5"})
    with pytest.raises(ev.LimitError, match="limit of this container or job leaves 100 MB"):
        ev.solve(kitting(K=6), symmetry=False)


def test_a_quota_limits_the_threads_unless_they_are_given(machine, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    machine(["0::/job"], VERSION_2, {"v2/job/cpu.max": "300000 100000"})
    assert resources.thread_count() == 3
    with ev.resources(threads=5):
        assert resources.thread_count() == 5


def test_a_command_holds_blas_to_the_quota(machine, monkeypatch):
    limits, limit = [], resources.blas_limit
    monkeypatch.setattr(resources, "blas_limit", lambda threads: limits.append(threads) or limit(threads))
    machine(["0::/job"], VERSION_2, {"v2/job/cpu.max": "300000 100000"})
    assert (cli("solve", KITTING, "--set", "C=1").status, limits) == (0, [3])
