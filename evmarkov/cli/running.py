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

_STACK = 64 << 20
_MOST_WINDOWS_JOBS = 61  # ProcessPoolExecutor refuses more: Windows waits on 63 handles, and the pool needs two


def interruptible(work: Callable[[], T]) -> T:
    """Do the work in another thread. A compiled loop cannot be interrupted, but this thread's wait for it can."""
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

    def attend() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    usual = threading.stack_size(_STACK)
    worker = threading.Thread(target=contextvars.copy_context().run, args=(attend,), daemon=True)
    try:
        worker.start()
    except RuntimeError:
        raise MemoryError from None
    finally:
        threading.stack_size(usual)
    while not concurrent.futures.wait([outcome], 0.1).done:
        pass
    return outcome.result()


@contextlib.contextmanager
def executor_for(jobs: int | None, scheduler: str | None) -> Iterator[Any]:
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
        jobs, multiprocessing.get_context("spawn"), initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )
    with pool, _interrupts_blocked():
        yield pool


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Block Ctrl-C in this thread. A worker inherits that, which covers the time before its initializer runs."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)


def _client(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise UsageError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()
        raise UsageError(f"The scheduler at {address} has no workers. Start one with: dask worker {address}") from None
    return client
