"""Run work so that Ctrl-C is heard at once, and on the workers that were asked for."""

from __future__ import annotations

import concurrent.futures
import contextlib
import contextvars
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from evmarkov.cli.notes import note
from evmarkov.errors import UsageError

T = TypeVar("T")

_STACK = 64 << 20  # bytes; a new thread gets as little as 512 KB, too little for deep recursion in LLVM or a model
_POLL = 0.1  # seconds; on Windows a wait without a timeout does not hear Ctrl-C
_CONNECT_SECONDS = 10  # a scheduler that is there answers at once
_WORKER_SECONDS = 60  # but its workers may still be starting
_MOST_WINDOWS_JOBS = 61  # ProcessPoolExecutor refuses more: Windows waits on 63 handles, and the pool needs two


def interruptible(work: Callable[[], T]) -> T:
    """Do the work in another thread. A compiled loop cannot be interrupted, but this thread's wait for it can."""
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    usual_stack = threading.stack_size(_STACK)
    worker = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
    try:
        worker.start()
    except RuntimeError:  # there is no room for its stack
        raise MemoryError from None
    finally:
        threading.stack_size(usual_stack)
    while not concurrent.futures.wait([outcome], _POLL).done:
        pass
    return outcome.result()


@contextlib.contextmanager
def executor_for(jobs: int | None, scheduler: str | None) -> Iterator[Any]:
    """What --jobs and --scheduler ask for: a pool, a Dask client, or None to work in this process."""
    if jobs is not None and scheduler is not None:
        raise UsageError("--jobs and --scheduler exclude each other. Give one of them.")
    if scheduler is not None:
        with _client(scheduler) as client:
            yield client
    elif jobs is not None and jobs > 1:
        with _process_pool(jobs) as pool:
            yield pool
    else:
        yield None


@contextlib.contextmanager
def _process_pool(jobs: int) -> Iterator[concurrent.futures.Executor]:
    """Workers that do not hear Ctrl-C. This process does, and stops them."""
    if sys.platform == "win32" and jobs > _MOST_WINDOWS_JOBS:
        note(f"Windows allows at most {_MOST_WINDOWS_JOBS} jobs, so that many are used in place of {jobs}.")
        jobs = _MOST_WINDOWS_JOBS
    os.environ["PYTHONWARNINGS"] = "ignore:::multiprocessing.resource_tracker"  # it tidies up after Ctrl-C, loudly
    pool = concurrent.futures.ProcessPoolExecutor(
        jobs,
        multiprocessing.get_context("spawn"),  # a fork of a process with threads can deadlock
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    with pool, _interrupts_blocked():
        yield pool


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Block Ctrl-C in this thread. A worker inherits that, which covers the time before its initializer runs."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    usual_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual_mask)


def _client(address: str) -> Any:
    """A Dask client whose scheduler has at least one worker."""
    try:
        import distributed
    except ImportError:
        raise UsageError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        client.close()
        raise UsageError(f"The scheduler at {address} has no workers. Start one with: dask worker {address}") from None
    return client
