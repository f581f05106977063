"""The limits that Linux control groups put on this process, as containers, Slurm and systemd set them.

A process is bound by its own group and by every ancestor. Version 2 has one tree of groups, and version 1 a tree for
each controller; a machine may have both. The files of the two have different names, so both are tried in each folder.
"""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")

# Past memory.high nothing is killed, but the group is throttled until it has shrunk.
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
_NO_LIMIT = 1 << 62  # version 1 writes "no limit" as 2**63 less a page


def memory_left() -> float:
    """The bytes that can be had before some group reaches its limit."""
    least = math.inf
    for depth, folder in _groups(PROCESS, "memory"):
        limit = min(_limit(_read(folder / name)) for name in _MEMORY_LIMITS)
        if limit == math.inf and depth > 0:
            continue
        statistics = dict(re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.MULTILINE))
        # In version 1 this also covers the ancestors that a container cannot see.
        limit = min(limit, _limit(statistics.get("hierarchical_memory_limit", "")))
        # Cached files do not count, since the kernel drops them to make room.
        held = ("anon", "shmem") if "anon" in statistics else ("total_rss", "total_shmem")
        least = min(least, limit - sum(int(statistics.get(name, 0)) for name in held))
    return least


def cpu_quota() -> int | None:
    """The cores' worth of time that the tightest quota allows, rounded up; None if there is no quota."""
    return _cpu_quota(PROCESS)


@functools.cache  # it is asked for at every call of a kernel
def _cpu_quota(process: Path) -> int | None:
    quotas = []
    for _, folder in _groups(process, "cpu"):
        text = (
            _read(folder / "cpu.max") or f"{_read(folder / 'cpu.cfs_quota_us')} {_read(folder / 'cpu.cfs_period_us')}"
        )
        if found := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", text):  # no quota is "max" or -1
            quotas.append(math.ceil(int(found[1]) / int(found[2])))
    return min(quotas, default=None)


@functools.cache
def _groups(process: Path, controller: str) -> list[tuple[int, Path]]:
    """The folders of the process's own group and its visible ancestors, each with its distance from the own group."""
    groups: list[tuple[int, Path]] = []
    for line in _read(process / "cgroup").splitlines():
        with contextlib.suppress(ValueError):  # not a line of the form number:controllers:path
            _, controllers, path = line.split(":", 2)
            if not controllers:
                groups += _lineage(PurePosixPath(path), _mounts(process, "cgroup2", None))
            elif controller in controllers.split(","):
                groups += _lineage(PurePosixPath(path), _mounts(process, "cgroup", controller))
    return groups


def _lineage(group: PurePosixPath, mounts: Iterator[tuple[str, Path]]) -> Iterator[tuple[int, Path]]:
    for top, mount_point in mounts:
        if group.is_relative_to(top) and ".." not in group.parts:  # else the group is outside what is mounted there
            own = group.relative_to(top)
            yield from enumerate(mount_point / part for part in (own, *own.parents))


def _mounts(process: Path, file_system: str, controller: str | None) -> Iterator[tuple[str, Path]]:
    """For each mount of a tree of groups: the group at its top, and where it is. See proc(5) on mountinfo."""
    for line in _read(process / "mountinfo").splitlines():
        found = re.fullmatch(r"\S+ \S+ \S+ (\S+) (\S+) .* - (\S+) \S* (\S+)", line)
        if not found or found[3] != file_system:
            continue
        if controller is None or controller in found[4].split(","):
            yield _unescaped(found[1]), Path(_unescaped(found[2]))


def _unescaped(field: str) -> str:
    """A space or a backslash in a path is written in octal."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _limit(text: str) -> float:
    return int(text) if text.isdecimal() and int(text) < _NO_LIMIT else math.inf


def _read(path: Path) -> str:
    """Nothing for a file that is not there, as on other systems and for a controller that is off."""
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""
