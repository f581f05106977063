"""Spread independent tasks over any `concurrent.futures` executor, or a Dask client."""

from __future__ import annotations

import concurrent.futures
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import cloudpickle

from evmarkov.compiler.resources import resources, thread_count
from evmarkov.errors import UsageError

T = TypeVar("T")


def worker_count(executor: Any) -> int:
    if executor is None:
        return 1
    if not hasattr(executor, "submit"):
        raise UsageError(f"executor is {executor!r}. Give a concurrent.futures executor or a Dask client.")
    return max(sum(executor.nthreads().values()) if _is_dask(executor) else getattr(executor, "_max_workers", 2), 1)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scheduler_info")


def _run(payload: bytes, threads: int, caller: int) -> list[Any]:
    # In a thread of the caller's own process, the limits of BLAS are not this task's to change.
    with resources(threads=threads) if os.getpid() != caller else contextlib.nullcontext():
        return list(cloudpickle.loads(payload)())


def _submit(executor: Any, task: Callable[[], Iterable[T]]) -> Any:
    if isinstance(executor, concurrent.futures.ThreadPoolExecutor):
        return executor.submit(lambda: list(task()))
    threads, options = max(thread_count() // worker_count(executor), 1), {"pure": False} if _is_dask(executor) else {}
    return executor.submit(_run, cloudpickle.dumps(task), threads, os.getpid(), **options)


def spread(
    tasks: Sequence[Callable[[], Iterable[T]]], executor: Any, lost: Callable[[int, Exception], Iterable[T]]
) -> Iterator[tuple[int, T]]:
    """The items of each task with its number, as they finish. `lost` stands in for a task whose worker failed.

    A task travels by value, with any Python functions of its model, so a worker needs no model file.
    """
    if executor is None:
        yield from ((k, item) for k, task in enumerate(tasks) for item in task())
        return
    as_completed = concurrent.futures.as_completed
    if _is_dask(executor):
        import distributed

        as_completed = distributed.as_completed
    futures = {_submit(executor, task): k for k, task in enumerate(tasks)}
    try:
        for future in as_completed(list(futures)):
            try:
                items = future.result()
            except Exception as error:
                items = lost(futures[future], error)
            yield from ((futures[future], item) for item in items)
    finally:
        for future in futures:
            future.cancel()
