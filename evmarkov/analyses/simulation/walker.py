"""A model's event loop together with its random starts and its faults, and independent runs of it on any workers."""

from __future__ import annotations

import concurrent.futures
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from evmarkov.analyses.simulation.stepping import Stepper, at_fault, stepper
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError, ModelError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Parameter
from evmarkov.runtime.resources import report, thread_count
from evmarkov.runtime.workers import spread

CHUNK = 1 << 16  # steps in one call of the loop: the random numbers stay in the cache, and Ctrl-C is heard

T = TypeVar("T")


def starts_of(table: Table) -> tuple[Array, Array]:
    """The states in which a path can start, a row each, and their probabilities."""
    start = {state: share for state, share in table.start.items() if share > 0}
    shares = np.array(list(start.values()))
    return np.array(list(start), np.int64).reshape(len(start), -1), shares / shares.sum()


@attrs.frozen(eq=False, slots=False)
class Walker:
    """Simulates a table and adds up `functions`, after a first function that is 1."""

    table: Table
    functions: Sequence[Expression]
    values: dict[Parameter, float]

    def __reduce__(self) -> tuple[Any, ...]:
        return Walker, (self.table, self.functions, self.values)  # a worker makes its own loop

    @functools.cached_property
    def _loop(self) -> Stepper:
        return stepper(self.table, self.functions, self.values, at_fault(self.table))

    @functools.cached_property
    def _starts(self) -> tuple[Array, Array]:
        states, shares = starts_of(self.table)
        return states, shares.cumsum()[:-1]

    def zeros(self) -> Array:
        return np.zeros(len(self.functions) + 1)

    def start(self, random: np.random.Generator) -> Array:
        states, bounds = self._starts
        if len(states) == 1:
            return states[0].copy()
        return states[bounds.searchsorted(random.random(), side="right")].copy()

    def advance(self, state: Array, uniforms: Array, sums: Array, ended: Array, *, restart: bool) -> tuple[int, int]:
        """As `Stepper`, but a fault raises. Without `restart`, it returns once the path has ended."""
        states, bounds = self._starts
        steps, past, faulty = self._loop(state, states if restart else states[:0], bounds, uniforms, sums, ended)
        if faulty:
            values = self.table.at(dict(zip(self.table.variables, state.tolist())))
            fault = next(fault for fault in self.table.faults if evaluate(fault.condition, values))
            self.table.fail(fault, tuple(state.tolist()))
        return steps, past

    def follow(self, state: Array, steps: int, random: np.random.Generator, sums: Array, ended: Array) -> int | None:
        """Take so many steps along one path. If it ends before, returns how many it took."""
        for done in range(0, steps, CHUNK):
            _, past = self.advance(state, random.random(min(CHUNK, steps - done)), sums, ended, restart=False)
            if past:
                return done + past
        return None


def run_all(tasks: Sequence[Callable[[], T]], executor: Any, *, threaded: bool) -> list[T]:
    """The tasks' results in order. Of several faults the first task's is raised, whichever was met first."""

    def lost(_: int, error: Exception) -> list[Any]:
        raise AccuracyError(f"A worker failed: {error!r}") from error

    threads = thread_count() if executor is None and threaded else 1
    pool = concurrent.futures.ThreadPoolExecutor(threads) if threads > 1 else None
    done: dict[int, Any] = {}
    try:
        for k, outcome in spread([functools.partial(_outcome, task) for task in tasks], executor or pool, lost):
            done[k] = outcome
            report("simulating", len(done) / len(tasks))
    finally:
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)
    outcomes = [done[k] for k in sorted(done)]
    for outcome in outcomes:
        if isinstance(outcome, ModelError):
            raise outcome
    return outcomes


def _outcome(task: Callable[[], T]) -> Iterator[T | ModelError]:
    try:
        yield task()
    except ModelError as fault:
        yield fault
