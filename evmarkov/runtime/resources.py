"""What a computation may use (memory and threads), and where it reports its progress."""

from __future__ import annotations

import contextlib
import contextvars
import decimal
import math
import os
import re
import sys
from collections.abc import Callable, Iterator

import attrs
import psutil
from threadpoolctl import threadpool_info, threadpool_limits

from evmarkov.errors import LimitError, UsageError
from evmarkov.runtime import cgroups

Listener = Callable[[str, float | None], None]

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_NEGLIGIBLE = 1 << 20


@attrs.frozen
class Settings:
    max_memory: float = math.inf
    threads: int | None = None
    progress: Listener | None = None
    memory_limit_name: str = "the limit set by --max-memory"


_settings = contextvars.ContextVar("evmarkov settings", default=Settings())  # noqa: B039 (it is frozen)


@contextlib.contextmanager
def resources(
    *, max_memory: float | str | None = None, threads: int | None = None, progress: Listener | None = None
) -> Iterator[None]:
    """Within this `with` block, use at most `max_memory` (bytes, or text such as "4GB") and `threads` threads.

    `progress(task, fraction)` is called during long work; the fraction is None where it is not known.
    """
    if threads is not None and (threads < 1 or threads % 1):
        raise UsageError(f"threads is {threads}, but must be a whole number of at least 1.")
    settings = current_settings()
    if max_memory is not None:
        settings = Settings(_bytes(max_memory), settings.threads, settings.progress)
    if threads is not None:
        settings = attrs.evolve(settings, threads=int(threads))
    if progress is not None:
        settings = attrs.evolve(settings, progress=progress)
    with using(settings), blas_limit(int(threads)) if threads else contextlib.nullcontext():
        yield


def current_settings() -> Settings:
    return _settings.get()


@contextlib.contextmanager
def using(settings: Settings) -> Iterator[None]:
    """Put these settings in force in this thread. BLAS, whose limit holds for the whole process, is left alone."""
    token = _settings.set(settings)
    try:
        yield
    finally:
        _settings.reset(token)


def blas_limit(threads: int) -> contextlib.AbstractContextManager[object]:
    """Never more than it has now: the OpenBLAS of SciPy 1.15 crashes if it started with fewer."""
    return threadpool_limits(min([threads, *(pool["num_threads"] for pool in threadpool_info())]))


def blas_within_quota() -> contextlib.AbstractContextManager[object]:
    """BLAS starts a thread for each core that it may run on, however little time a CPU quota gives it there."""
    quota = cgroups.cpu_quota()
    return contextlib.nullcontext() if quota is None else blas_limit(quota)


def _bytes(amount: float | str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?", str(amount).strip().lower())
    if not found or not float(found[1]):
        raise UsageError(f"{amount!r} is not an amount of memory. Write it as in 500MB or 8GB.")
    return float(found[1]) * (1024 ** list(_UNITS).index(found[2]) if found[3] else _UNITS[found[2]])


def core_count() -> int:
    """The cores that this process can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cgroups.cpu_quota() or cores)


def thread_count() -> int:
    return _settings.get().threads or core_count()


def report(task: str, fraction: float | None = None) -> None:
    listener = _settings.get().progress
    if listener is not None:
        listener(task, fraction)


def available_memory() -> tuple[float, str]:
    """The bytes that can still be had, and the limit that decides it."""
    settings = _settings.get()
    used = psutil.Process().memory_info()
    limits = [
        (float(psutil.virtual_memory().available), "the free memory of this machine"),
        (settings.max_memory - used.rss, settings.memory_limit_name),
        (cgroups.memory_left(), "the memory limit of this container or job"),
    ]
    if sys.platform != "win32":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append((address_space - used.vms, "the limit set by ulimit -v"))
    return min(limits)


def require_memory(needed: float, work: str, cure: str = "") -> None:
    """Refuse `work` before it allocates more than there is."""
    if needed < _NEGLIGIBLE:
        return
    available, limit = available_memory()
    if needed > available:
        cure = cure or (
            "Make the model smaller, or try an analysis that stores less: "
            "`series` keeps a window of one vector, and `simulate` keeps no states at all."
        )
        raise LimitError(
            f"{work} needs about {amount(needed)} of memory, but {limit} leaves {amount(max(available, 0))}. {cure}"
        )


def amount(size: float) -> str:
    size = min(size, 1e300)
    unit, scale = next(((u, s) for u, s in reversed(_UNITS.items()) if size >= s), ("", 1))
    return f"{size / scale:.3g} {unit.upper()}B"


def count(number: int) -> str:
    return f"{number:,}" if number < 10**18 else f"about {decimal.Decimal(number):.2e}".replace("+", "")
