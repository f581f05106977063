"""Long-run measures by simulation, which lists no states."""

from __future__ import annotations

import concurrent.futures
import functools
import math
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import Result, Stopwatch, Tolerance, whole_number
from evmarkov.analyses.sampling.intervals import confidence
from evmarkov.analyses.sampling.streams import BATCHES, Run, Stream
from evmarkov.analyses.subject import Subject
from evmarkov.analyses.unbounded.truncation import require_stable
from evmarkov.analyses.workers import spread
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.resources import report, thread_count
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.model import Model

MAX_EVENTS = 10**10  # in pursuit of a tolerance

_DEFAULT_EVENTS = 10**7
_FIRST_EVENTS = 10**6


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Simulation(Result):
    """Estimates whose errors are the half-widths of 95 % confidence intervals."""

    events: int
    """How many were simulated, the warm-up included."""
    seed: int
    """Repeats this run."""


def simulate(
    model: Model | Chain,
    /,
    *,
    events: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    initial: Any = None,
    streams: int = 8,
    executor: Any = None,
) -> Simulation:
    """Simulate about so many `events` (by default 10**7), or until each half-width is within `rtol` and `atol`.

    With a tolerance, `events` is the most to spend. The events are shared among independent `streams`, which may run on
    a `concurrent.futures` executor or a Dask client; the result depends on the seed and not on where they run.
    """
    watch, subject = Stopwatch(), Subject(model, initial)
    table, count = subject.movable(), whole_number(streams, "streams", 2)
    tolerance = None if rtol is None and atol is None else Tolerance(rtol or 0, atol or 0)
    most = whole_number(events if events is not None else MAX_EVENTS if tolerance else _DEFAULT_EVENTS, "events", 1)
    if most < BATCHES * count:
        raise UsageError(
            f"events is {most}, but {count} streams of {BATCHES} batches need {BATCHES * count}. Ask for more."
        )
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else whole_number(seed, "seed", 0)
    require_stable(subject)
    observables = Observables(table)
    values = observables.values(next(iter(table.start)))
    running = [Stream(np.random.default_rng(child)) for child in np.random.SeedSequence(seed).spawn(count)]
    length = math.ceil((min(most, _FIRST_EVENTS) if tolerance else most) / (BATCHES * count))
    watch.lap("compile")
    while True:
        running = _advanced(running, Run(table, observables.functions, values, length), executor)
        spent = length * BATCHES * count
        measures, notes, correlated = confidence(running, observables, values, spent)
        result = Simulation(
            model=table.name, size=None, solver="simulation", seconds=watch.lap("solve"), notes=tuple(notes),
            measures=measures, events=spent, seed=seed,
        )  # fmt: skip
        excess = tolerance.worst(measures)[0] if tolerance else 0
        if tolerance is None or (excess <= 1 and (not correlated or 2 * spent > most)):
            return result
        if 2 * spent > most or (spent >= _DEFAULT_EVENTS and spent * excess**2 > 100 * most):
            raise AccuracyError(
                f"After {spent:,} events {tolerance.shortfall(measures)}, and the limit of {most:,} events would not "
                "mend that. Loosen rtol or atol, or allow more events.",
                result,
            )
        running, length = [stream.halved() for stream in running], 2 * length


def _advanced(streams: list[Stream], run: Run, executor: Any) -> list[Stream]:
    def lost(_: int, error: Exception) -> list[Any]:
        raise AccuracyError(f"A worker failed: {error!r}") from error

    threads = thread_count() if executor is None and run.length >= 1000 else 1
    pool = concurrent.futures.ThreadPoolExecutor(threads) if threads > 1 else None
    done: dict[int, Any] = {}
    try:
        for k, outcome in spread([functools.partial(run, stream) for stream in streams], executor or pool, lost):
            done[k] = outcome
            report("simulating", len(done) / len(streams))
    finally:
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)
    for k in sorted(done):
        if isinstance(outcome := done[k], Exception):
            raise outcome
    return [done[k] for k in sorted(done)]
