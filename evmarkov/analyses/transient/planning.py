"""Choose the method for each time by what it would cost, and try another where one falls short."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from evmarkov.analyses.transient.krylov import Krylov
from evmarkov.analyses.transient.problem import Gauge, InitialValueProblem, Reading
from evmarkov.analyses.transient.squaring import Squaring
from evmarkov.analyses.transient.uniformization import Uniformization, last_step
from evmarkov.errors import AccuracyError, LimitError, UsageError

MAX_STEPS = 5_000_000
LONGEST = 1e150  # in steps of the uniformized chain

_DENSE = 3000
_MANY = 30_000  # steps, from which a large chain is better served by linear solves


class Method(Protocol):
    name: str

    def __call__(self, times: Sequence[float]) -> list[Reading]: ...


class Evolution:
    """The means of one gauge along one course."""

    def __init__(self, course: InitialValueProblem, gauge: Gauge) -> None:
        self.course = course
        self.used: dict[str, None] = {}
        self._quick, self._plain = Uniformization(course, gauge, quick=True), Uniformization(course, gauge)
        self._squaring, self._krylov = Squaring(course, gauge), Krylov(course, gauge)

    def __call__(self, times: Sequence[float], excess: Callable[[float, Reading], float]) -> list[Reading]:
        """A reading for each time: the first whose `excess` is at most 1, or else the best."""
        best: dict[float, tuple[float, Reading]] = {}
        plans = {time: self._plan(time) for time in times}
        failure: AccuracyError = LimitError(
            f"The time {max(times):g} takes more than {MAX_STEPS:,} steps, the limit for a chain of this size. "
            "Use `solve` for the long run."
        )
        while waiting := [time for time, plan in plans.items() if plan]:
            method = plans[waiting[0]][0]
            served = [time for time in waiting if plans[time][0] is method]
            try:
                readings = method(served)
                self.used[method.name] = None
            except AccuracyError as error:
                readings, failure = [], error
            for time in served:
                del plans[time][0]
            for time, reading in zip(served, readings):
                now = excess(time, reading)
                best[time] = (now, reading) if time not in best or now < best[time][0] else best[time]
                plans[time] *= not now <= 1
        if len(best) < len(plans):
            raise failure
        return [best[time][1] for time in times]

    def _plan(self, time: float) -> list[Method]:
        course, size = self.course, self.course.chain.size
        if course.pace * time > LONGEST:
            raise LimitError(
                f"The time {time:g} is over {LONGEST:g} times the fastest rate. Use `solve` for the long run."
            )
        steps = last_step(course.pace * time)
        stepping: list[Method] = [self._quick, self._plain] if steps <= MAX_STEPS else []
        if size <= _DENSE:
            squaring_pays = 1e-2 + 2e-9 * size**3 < steps * (3e-5 + 1e-8 * size)
            return (
                [self._squaring, *stepping[1:] * (steps < _MANY)]
                if squaring_pays or not stepping
                else [self._plain, self._squaring]
            )
        if course.discrete:
            return stepping
        return [self._krylov, *stepping[:1]] if steps > _MANY else stepping


def checked_times(times: list[float], *, discrete: bool) -> list[float]:
    for time in times:
        if time < 0 or (discrete and time % 1):
            rule = "a whole number of slots, 0 or more, in a discrete-time model" if discrete else "0 or more"
            raise UsageError(f"The time {time:g} is not possible: a time is {rule}.")
    return times
