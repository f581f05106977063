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
_MOUNT = re.compile(r"\S+ \S+ \S+ (?P<top>\S+) (?P<mount_point>\S+) .* - (?P<file_system>\S+) \S* (?P<options>\S+)")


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
        if "anon" in statistics:  # version 2
            kinds = ("anon", "shmem")
        else:
            kinds = ("total_rss", "total_shmem")
        held = sum(int(statistics.get(kind, 0)) for kind in kinds)
        least = min(least, limit - held)
    return least


def cpu_quota() -> int | None:
    """The cores' worth of time that the tightest quota allows, rounded up; None if there is no quota."""
    return _cpu_quota(PROCESS)


@functools.cache  # it is asked for at every call of a kernel
def _cpu_quota(process: Path) -> int | None:
    quotas = []
    for _, folder in _groups(process, "cpu"):
        text = _read(folder / "cpu.max")
        if not text:  # version 1 keeps the two numbers in a file each
            text = _read(folder / "cpu.cfs_quota_us") + " " + _read(folder / "cpu.cfs_period_us")
        match = re.fullmatch(r"(?P<quota>[1-9]\d*) (?P<period>[1-9]\d*)", text)  # no quota is "max" or -1
        if match:
            quotas.append(math.ceil(int(match["quota"]) / int(match["period"])))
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
            below_top = group.relative_to(top)
            for depth, ancestor in enumerate([below_top, *below_top.parents]):
                yield depth, mount_point / ancestor


def _mounts(process: Path, file_system: str, controller: str | None) -> Iterator[tuple[str, Path]]:
    """For each mount of a tree of groups: the group at its top, and where it is. See proc(5) on mountinfo."""
    for line in _read(process / "mountinfo").splitlines():
        mount = _MOUNT.fullmatch(line)
        if not mount or mount["file_system"] != file_system:
            continue
        if controller is None or controller in mount["options"].split(","):
            yield _unescaped(mount["top"]), Path(_unescaped(mount["mount_point"]))


def _unescaped(field: str) -> str:
    """A space or a backslash in a path is written in octal."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)


def _limit(text: str) -> float:
    if text.isdecimal() and int(text) < _NO_LIMIT:
        return int(text)
    return math.inf


def _read(path: Path) -> str:
    """Nothing for a file that is not there, as on other systems and for a controller that is off."""
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""
