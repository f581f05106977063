"""Choose the method for each time by what it would cost, and try another where one falls short."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from evmarkov.analyses.transient.krylov import Krylov
from evmarkov.analyses.transient.poisson import last_step
from evmarkov.analyses.transient.problem import InitialValueProblem, Means, StateFunctions
from evmarkov.analyses.transient.squaring import Squaring
from evmarkov.analyses.transient.uniformization import Uniformization
from evmarkov.errors import AccuracyError, LimitError, UsageError

# The most steps of uniformization. Its rounding error grows by one EPSILON a step, and here passes the default `rtol`.
MAX_STEPS = 5_000_000

# The longest time for any method, in steps of the uniformized chain. It takes 500 squarings.
LONGEST = 1e150

# The most states for squaring, whose six dense matrices then take 430 MB.
_MAX_DENSE_SIZE = 3000

# From so many steps on, a large chain is given to the Krylov method. It is a choice: with far fewer, its tens of linear
# solves cost more than the steps.
_MANY_STEPS = 30_000

# A rough model of the costs, in seconds. It only decides which of two methods goes first.
_SQUARING_OVERHEAD = 1e-2
_SQUARING_PER_CUBED_STATE = 2e-9
_STEP_OVERHEAD = 3e-5
_STEP_PER_STATE = 1e-8


class Method(Protocol):
    """A way to compute the means at some times. It raises `AccuracyError` if it cannot."""

    name: str

    def __call__(self, times: Sequence[float]) -> list[Means]: ...


class _Candidate(NamedTuple):
    """The means from one method, and their worst error in units of what is allowed."""

    means: Means
    excess: float


class Evolution:
    """The means of some functions over time, each by the cheapest method that meets the tolerance."""

    def __init__(
        self, problem: InitialValueProblem, functions: StateFunctions, *, most_to_square: int = _MAX_DENSE_SIZE
    ) -> None:
        """With more states than `most_to_square`, the Krylov method is tried before squaring."""
        self._most_to_square = most_to_square
        self.methods_used: list[str] = []  # the names of those that gave answers, each once
        self._problem = problem
        self._quick = Uniformization(problem, functions, quick=True)
        self._plain = Uniformization(problem, functions)
        self._squaring = Squaring(problem, functions)
        self._krylov = Krylov(problem, functions)

    def __call__(self, times: Sequence[float], excess_of: Callable[[float, Means], float]) -> list[Means]:
        """The means at each time: the first whose excess over the tolerance is at most 1, or else the best.

        Raises `AccuracyError` if for some time no method gives any.
        """
        plans = {time: self._plan(time) for time in times}  # the methods that are left to try
        best: dict[float, _Candidate] = {}
        failure: AccuracyError = LimitError(
            f"The time {max(times):g} takes more than {MAX_STEPS:,} steps, the limit for a chain of this size. "
            "Use `solve` for the long run."
        )
        while any(plans.values()):
            method, served = _pop_next_method(plans)
            try:
                results = method(served)
            except AccuracyError as error:
                failure = error
                continue
            if method.name not in self.methods_used:
                self.methods_used.append(method.name)
            for time, means in zip(served, results):
                excess = excess_of(time, means)
                if time not in best or excess < best[time].excess:
                    best[time] = _Candidate(means, excess)
                if excess <= 1:
                    plans[time].clear()
        if len(best) < len(plans):
            raise failure
        return [best[time].means for time in times]

    def _plan(self, time: float) -> list[Method]:
        """The methods for one time, in the order in which to try them."""
        mean_steps = self._problem.uniformization_rate * time
        if mean_steps > LONGEST:
            raise LimitError(
                f"The time {time:g} is over {LONGEST:g} times the shortest mean stay in a state. "
                "Use `solve` for the long run."
            )
        steps = last_step(mean_steps)
        if self._problem.chain.size <= _MAX_DENSE_SIZE:
            return self._plan_for_small_chain(steps)
        return self._plan_for_large_chain(steps)

    def _plan_for_small_chain(self, steps: float) -> list[Method]:
        size = self._problem.chain.size
        squaring_seconds = _SQUARING_OVERHEAD + _SQUARING_PER_CUBED_STATE * size**3
        stepping_seconds = steps * (_STEP_OVERHEAD + _STEP_PER_STATE * size)
        if size > self._most_to_square and steps >= _MANY_STEPS and not self._problem.discrete:
            return [self._krylov, self._squaring]
        if steps <= MAX_STEPS and stepping_seconds <= squaring_seconds:
            return [self._plain, self._squaring]
        if steps < _MANY_STEPS:
            return [self._squaring, self._plain]
        return [self._squaring]

    def _plan_for_large_chain(self, steps: float) -> list[Method]:
        discrete = self._problem.discrete  # the Krylov method is for continuous time only
        if steps > MAX_STEPS:
            return [] if discrete else [self._krylov]
        if steps > _MANY_STEPS and not discrete:
            return [self._krylov, self._quick]
        return [self._quick, self._plain]


def _pop_next_method(plans: dict[float, list[Method]]) -> tuple[Method, list[float]]:
    """The next method of the first time that has one, and all times whose plans it heads. It is taken off those."""
    waiting = [time for time, plan in plans.items() if plan]
    method = plans[waiting[0]][0]
    served = [time for time in waiting if plans[time][0] is method]
    for time in served:
        del plans[time][0]
    return method, served


def check_times(times: Sequence[float], *, discrete: bool) -> None:
    """Raise `UsageError` for a time that is negative, or in discrete time not whole."""
    rule = "0 or more"
    if discrete:
        rule = "a whole number of slots, 0 or more, in a discrete-time model"
    for time in times:
        if time < 0 or (discrete and time % 1 != 0):
            raise UsageError(f"The time {time:g} is not possible: a time is {rule}.")
