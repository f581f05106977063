"""Spread independent tasks over any `concurrent.futures` executor, or a Dask client.

The caller's limits on memory and threads hold for each machine as a whole, so the workers on a machine share them.
"""

from __future__ import annotations

import concurrent.futures
import functools
import io
import os
import pickle
import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import cloudpickle
import psutil

from evmarkov.errors import UsageError
from evmarkov.runtime.resources import Settings, blas_limit, core_count, current_settings, using
from evmarkov.runtime.user_code import is_cache, is_users

T = TypeVar("T")

_UNKNOWN_WORKERS = 2  # for an executor that does not tell: the least that is worth having one
_unpickling = threading.Lock()  # it imports the package, which two threads of a worker must not do in different orders


def worker_count(executor: Any) -> int:
    """How many tasks can run at once."""
    if executor is None:
        return 1
    if not hasattr(executor, "submit"):
        raise UsageError(f"executor is {executor!r}. Give a concurrent.futures executor or a Dask client.")
    if _is_dask(executor):
        return max(sum(executor.nthreads().values()), 1)
    return getattr(executor, "_max_workers", _UNKNOWN_WORKERS)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scheduler_info")


@attrs.frozen
class _Budget:
    """The caller's limits, and what a worker needs to know to find its share of them."""

    max_memory: float
    threads: int | None
    host: str
    process: int
    caller_memory: int
    """The bytes that the caller holds, which count against the limit on its own machine."""
    tasks: int
    workers: int
    dask_threads: Mapping[str, int] | None
    """On a Dask cluster, the threads of each worker, by its address."""

    @classmethod
    def of_caller(cls, executor: Any, tasks: int) -> _Budget:
        settings = current_settings()
        return cls(
            max_memory=settings.max_memory,
            threads=settings.threads,
            host=socket.gethostname(),
            process=os.getpid(),
            caller_memory=psutil.Process().memory_info().rss,
            tasks=tasks,
            workers=worker_count(executor),
            dask_threads=executor.nthreads() if _is_dask(executor) else None,
        )

    def is_callers_process(self) -> bool:
        return (socket.gethostname(), os.getpid()) == (self.host, self.process)

    def share(self) -> Settings:
        """What one task may use. This runs on the worker, so the cores that it counts are the worker's."""
        processes = self._processes_on_this_machine()
        running_tasks = min(sum(processes), self.tasks)
        threads = max((self.threads or core_count()) // running_tasks, 1)
        if self.is_callers_process():  # memory is measured by process, so this task sees what all others hold
            return Settings(self.max_memory, threads)
        memory = self.max_memory
        if socket.gethostname() == self.host:
            memory -= self.caller_memory
        running_processes = min(len(processes), self.tasks)
        return Settings(memory / running_processes, threads, memory_limit_name="this worker's share of --max-memory")

    def _processes_on_this_machine(self) -> list[int]:
        """For each worker here, how many tasks it runs at once."""
        if self.dask_threads is None:
            return [1] * self.workers
        import distributed
        from distributed.comm import get_address_host

        worker = distributed.get_worker()
        known = {**self.dask_threads, worker.address: worker.state.nthreads}  # it may have joined since
        host = get_address_host(worker.address)
        return [threads for address, threads in known.items() if get_address_host(address) == host]


def _run(task: Callable[[], Iterable[T]], budget: _Budget) -> list[T]:
    """On the worker: run a task within its share of the limits."""
    share = budget.share()
    with using(share):
        if budget.is_callers_process():  # the limit of BLAS holds for the process, and is not this task's to change
            return list(task())
        with blas_limit(share.threads or 1):
            return list(task())


def _run_pickled(task: bytes, budget: _Budget) -> list[Any]:
    with _unpickling:
        loaded = cloudpickle.loads(task)
    return _run(loaded, budget)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A cached function would go by name, which a worker cannot look up in a model file."""
        if is_cache(value):
            code = getattr(value.__wrapped__, "__code__", None)  # a built-in function has none
            if code is not None and is_users(code.co_filename):
                return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., T], options: Mapping[str, Any]) -> Callable[..., T]:
    return functools.lru_cache(**options)(function)


def _pickled(task: Callable[[], Iterable[T]]) -> bytes:
    with io.BytesIO() as file:
        try:
            _Pickler(file).dump(task)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise UsageError(
                f"The model cannot be sent to a worker ({error}). Keep that object out of its functions' reach, or "
                "run without workers."
            ) from None
        return file.getvalue()


def _submit(executor: Any, task: Callable[[], Iterable[T]], budget: _Budget) -> Any:
    if isinstance(executor, concurrent.futures.ThreadPoolExecutor):
        return executor.submit(_run, task, budget)
    if _is_dask(executor):  # which would take tasks with equal arguments for one
        return executor.submit(_run_pickled, _pickled(task), budget, pure=False)
    return executor.submit(_run_pickled, _pickled(task), budget)


def _as_completed(executor: Any, futures: list[Any]) -> Iterator[Any]:
    if not _is_dask(executor):
        return concurrent.futures.as_completed(futures)
    import distributed

    return distributed.as_completed(futures, loop=executor.loop)  # without a loop it looks for a default client


def spread(
    tasks: Sequence[Callable[[], Iterable[T]]], executor: Any, lost: Callable[[int, Exception], Iterable[T]]
) -> Iterator[tuple[int, T]]:
    """The items of each task with its number, as they finish. `lost` stands in for a task whose worker failed.

    A task travels by value, with any Python functions of its model, so a worker needs no model file.
    """
    if executor is None:
        for number, task in enumerate(tasks):
            for item in task():
                yield number, item
        return
    budget = _Budget.of_caller(executor, len(tasks))
    futures = {_submit(executor, task, budget): number for number, task in enumerate(tasks)}
    try:
        for future in _as_completed(executor, list(futures)):
            number = futures[future]
            try:
                items = future.result()
            except Exception as error:
                items = lost(number, error)
            for item in items:
                yield number, item
    finally:
        for future in futures:
            future.cancel()
