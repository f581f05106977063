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

_PREFIXES = ("", "k", "m", "g", "t")  # each is a thousand times the last, or with an i after it 1024 times
_AMOUNT = re.compile(r"(?P<number>\d+\.?\d*(?:e\+?\d+)?)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)b?")
_NEGLIGIBLE = 1 << 20  # bytes; asking how much is free takes longer than filling so few
_USUAL_CURE = (
    "Make the model smaller, or try an analysis that stores less: "
    "`series` keeps a window of one vector, and `simulate` keeps no states at all."
)


@attrs.frozen
class Settings:
    """What is in force within a `resources` block."""

    max_memory: float = math.inf
    threads: int | None = None
    """None stands for all cores."""
    progress: Listener | None = None
    memory_limit_name: str = "the limit set by --max-memory"
    """What a refusal calls `max_memory`."""


_settings = contextvars.ContextVar("evmarkov settings", default=Settings())  # noqa: B039 (it is frozen)


@contextlib.contextmanager
def resources(
    *, max_memory: float | str | None = None, threads: int | None = None, progress: Listener | None = None
) -> Iterator[None]:
    """Limit and follow whatever runs within this `with` block. What is not given stays as it is outside.

    max_memory: for the whole process, in bytes or as text such as "4GB". Work that would need more raises `LimitError`.
    threads: the most threads to use, those of BLAS included. By default, one for each core.
    progress: called as `progress(task, fraction)` during long work. The fraction is None where it is not known.

    >>> import evmarkov as ev
    >>> with ev.resources(max_memory="64GB", threads=1):
    ...     result = ev.solve(ev.Chain.from_generator([[-1, 1], [3, -3]]))
    >>> result.distribution.round(9).tolist()
    [0.75, 0.25]
    """
    if threads is not None and (threads < 1 or threads % 1):
        raise UsageError(f"threads is {threads}, but must be a whole number of at least 1.")
    settings = current_settings()
    if max_memory is not None:
        settings = Settings(_bytes(max_memory), settings.threads, settings.progress)
    if progress is not None:
        settings = attrs.evolve(settings, progress=progress)
    with contextlib.ExitStack() as limits:
        if threads is not None:
            settings = attrs.evolve(settings, threads=int(threads))
            limits.enter_context(blas_limit(int(threads)))
        limits.enter_context(using(settings))
        yield


def current_settings() -> Settings:
    """Those of the innermost `resources` block of this thread."""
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
    present = [pool["num_threads"] for pool in threadpool_info()]
    return threadpool_limits(min([threads, *present]))


def blas_within_quota() -> contextlib.AbstractContextManager[object]:
    """BLAS starts a thread for each core that it may run on, however little time a CPU quota gives it there."""
    quota = cgroups.cpu_quota()
    if quota is None:
        return contextlib.nullcontext()
    return blas_limit(quota)


def _bytes(amount: float | str) -> float:
    match = _AMOUNT.fullmatch(str(amount).strip().lower())
    if not match or float(match["number"]) == 0:
        raise UsageError(f"{amount!r} is not an amount of memory. Write it as in 500MB or 8GB.")
    base = 1024 if match["binary"] else 1000
    return float(match["number"]) * base ** _PREFIXES.index(match["prefix"])


def core_count() -> int:
    """The cores that this process can keep busy."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    quota = cgroups.cpu_quota()
    if quota is None:
        return cores
    return min(cores, quota)


def thread_count() -> int:
    """The threads that a computation may use."""
    return _settings.get().threads or core_count()


def report(task: str, fraction: float | None = None) -> None:
    """Tell the listener, if there is one, what is being done and how far it is."""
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

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            limits.append((address_space - used.vms, "the limit set by ulimit -v"))
    return min(limits)


def require_memory(needed: float, work: str, cure: str = _USUAL_CURE) -> None:
    """Refuse `work` before it allocates more than there is."""
    if needed < _NEGLIGIBLE:
        return
    available, limit = available_memory()
    if needed > available:
        left = amount(max(available, 0))
        raise LimitError(f"{work} needs about {amount(needed)} of memory, but {limit} leaves {left}. {cure}")


def amount(size: float) -> str:
    """Bytes as text, such as 1.5 GB."""
    size = min(size, 1e300)  # the count of a huge box is a whole number that no float holds
    power = 0
    while power + 1 < len(_PREFIXES) and size >= 1000 ** (power + 1):
        power += 1
    return f"{size / 1000**power:.3g} {_PREFIXES[power].upper()}B"


def count(number: int) -> str:
    """A number of states as text: in full while that can be read, and at any size."""
    if number < 10**18:
        return f"{number:,}"
    return f"about {decimal.Decimal(number):.2e}".replace("+", "")
