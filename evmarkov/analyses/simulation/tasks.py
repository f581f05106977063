"""Run the independent streams of a simulation on any workers, with the same result on all of them."""

from __future__ import annotations

import concurrent.futures
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, TypeVar

import attrs
import numpy as np

from evmarkov.errors import AccuracyError, ModelError
from evmarkov.runtime.resources import report, thread_count
from evmarkov.runtime.workers import spread

T = TypeVar("T")


@attrs.frozen(eq=False)
class Workers:
    """How a run is shared out: into so many `streams`, with random numbers from `seeds`, on an `executor` or None."""

    streams: int
    seeds: np.random.SeedSequence
    executor: Any

    def new_generators(self) -> list[np.random.Generator]:
        """A random generator for each stream, independent of all that were made before."""
        return [np.random.default_rng(child) for child in self.seeds.spawn(self.streams)]

    def run(self, tasks: Sequence[Callable[[], T]], *, threaded: bool) -> list[T]:
        """The tasks' results in order. Without an executor, they run on threads of this process if `threaded`.

        Of several faults of the model the first task's is raised, whichever was met first.
        """
        threads = 1
        if self.executor is None and threaded:
            threads = thread_count()
        if threads <= 1:
            return _run_on(self.executor, tasks)
        pool = concurrent.futures.ThreadPoolExecutor(threads)
        try:
            return _run_on(pool, tasks)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # unlike `with`, this does not hold up an interrupt


def _run_on(executor: Any, tasks: Sequence[Callable[[], T]]) -> list[T]:
    guarded_tasks = [functools.partial(_result_or_fault, task) for task in tasks]
    outcomes: dict[int, T | ModelError] = {}
    for number, outcome in spread(guarded_tasks, executor, _raise_for_lost_worker):
        outcomes[number] = outcome
        report("simulating", len(outcomes) / len(tasks))

    results = []
    for number in sorted(outcomes):
        outcome = outcomes[number]
        if isinstance(outcome, ModelError):
            raise outcome
        results.append(outcome)
    return results


def _result_or_fault(task: Callable[[], T]) -> Iterator[T | ModelError]:
    """A task in the form that `spread` takes. A fault is passed back as a value, or it would count as a lost worker."""
    try:
        yield task()
    except ModelError as fault:
        yield fault


def _raise_for_lost_worker(number: int, error: Exception) -> NoReturn:
    raise AccuracyError(f"A worker failed: {error!r}") from error
