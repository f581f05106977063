"""What the iterative solvers share: knowing when to stop, and when to give up."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from evmarkov.compiler import vectors
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import amount, available_memory, report
from evmarkov.solvers.problem import ChainLike, Problem


class StoppingRule:
    """Follows the size of the residual against the work done, in sweeps.

    It decides only when a solver hands its vector back. Whether that is accurate enough is the caller's to find out.
    """

    def __init__(self, name: str, problem: Problem, most: int) -> None:
        self.name, self.problem, self.most = name, problem, most
        self.sweeps, self._next_look = 0, math.inf
        self._history: list[tuple[int, float]] = []  # the least residual so far
        self._patience = min(1000 + 20 * sum(problem.chain.compiled.space.extents()), most // 10)

    def _goal(self, size: float) -> float:
        return max(self._history[0][1] * self.problem.reduction, 2 * EPSILON * size)

    def would_look(self, residual: float, size: float) -> bool:
        """Whether `finished` would need x for this residual. It has been called before."""
        return residual <= self._goal(size) or (self.problem.enough is not None and residual <= self._next_look)

    def finished(self, residual: float, size: float, x: Array, sweeps: int) -> bool:
        """`size` is the norm of x, and `sweeps` the work since the last call."""
        self.sweeps += sweeps
        if not math.isfinite(residual):
            raise AccuracyError(f"{self.name} diverged after {self.sweeps:,} sweeps.")
        history, problem = self._history, self.problem
        history.append((self.sweeps, min(residual, history[-1][1]) if history else residual))
        goal = self._goal(size)
        if residual <= goal:
            return True
        if problem.enough is not None and len(history) > 1 and residual <= self._next_look:
            if (excess := problem.enough(x)) <= 1:
                return True
            self._next_look = residual / min(max(excess / 2, 1.2), 30)  # looking costs a product
        report(f"solving by {self.name}", math.log(history[0][1] / history[-1][1]) / math.log(history[0][1] / goal))
        if self.sweeps > self._patience:
            (then, before), best = history[len(history) // 2], history[-1][1]
            speed = math.log(before / best) / max(self.sweeps - then, 1)
            if self.sweeps > self.most or math.log(best / goal) > speed * self.most:
                raise AccuracyError(
                    f"{self.name} stalled after {self.sweeps:,} sweeps, with the residual at "
                    f"{best / history[0][1]:.0e} of its first size.",
                    x,
                )
        return False


def iterate(name: str, problem: Problem, step: Callable[[Array], None], most: int) -> Array:
    """Repeat a step in place until the change that it makes has shrunk as the problem asks."""
    x, rule, before = problem.start(), StoppingRule(name, problem, most), np.empty(problem.chain.size)
    between = 16
    while True:
        for _ in range(between - 1):
            step(x)
        before[:] = x
        step(x)
        if rule.finished(vectors.update(before, 1, -1, x), vectors.norm(x), x, between):
            return x
        if problem.rhs is None:
            x /= x.sum()


def lacking_memory(chain: ChainLike, count: int) -> str | None:
    """A refusal, if there is no room for this many vectors."""
    needed = 8 * count * chain.size
    available, limit = available_memory() if needed > 1e6 else (math.inf, "")
    return None if needed <= available else f"it needs {amount(needed)} of memory, more than {limit}"


def within(low: float, high: float, *, closed: bool = True) -> Callable[[Any, Any, float], None]:
    """A check that a setting lies above `low` and up to `high`."""

    def check(solver: Any, setting: Any, value: float) -> None:
        if not (low < value < high or (closed and value == high)):
            bound = "" if high == math.inf else f" and {'at most' if closed else 'below'} {high}"
            raise UsageError(f"{solver.name}: {setting.name} is {value}, but must be above {low}{bound}.")

    return check
