"""The stopping rule of the iterative solvers: when a vector is good enough to hand back, and when to give up."""

from __future__ import annotations

import math
from typing import NamedTuple

from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import report
from evmarkov.solvers.problem import Problem

# A residual is the difference of two vectors like x, each rounded. Below this share of the norm of x, it is noise.
_ROUNDING_FLOOR = 2 * EPSILON

# A residual often stays level until the passes have carried mass across the whole state space. So no stall is declared
# during a grace period, which grows with the ranges of the variables. Its length is a choice: a shorter one gives up
# on iterations that would converge, and a longer one delays the next method.
_GRACE_PASSES = 1000
_GRACE_PASSES_PER_VALUE = 20
_BUDGET_PER_GRACE = 10  # the grace period is at most a tenth of the passes allowed

# `problem.enough` costs a product with the generator. If it gives e > 1, the residual must fall by about e more. It is
# asked again after a fall by e / 2, kept within these limits so that it is asked neither at each step nor far too late.
_LEAST_FALL = 1.2
_MOST_FALL = 30


class _Progress(NamedTuple):
    passes: int
    least_residual: float


class StoppingRule:
    """Follows the norm of the residual against the work done, and reports the progress.

    Work is counted in passes over the states, such as one of Gauss-Seidel. The public settings and the messages call
    these sweeps. The rule decides only when a solver hands its vector back. Whether that vector is accurate enough is
    for the caller to find out.
    """

    def __init__(self, name: str, problem: Problem, max_passes: int) -> None:
        self._name = name
        self._problem = problem
        self._max_passes = max_passes
        self._passes = 0
        self._history: list[_Progress] = []
        self._ask_below = math.inf  # the residual at which `problem.enough` is next asked

        values = sum(problem.chain.compiled.space.extents())
        grace = _GRACE_PASSES + _GRACE_PASSES_PER_VALUE * values
        self._grace_passes = min(grace, max_passes // _BUDGET_PER_GRACE)

    def finished(self, residual: float, x_norm: float, x: Array, passes: int) -> bool:
        """Record a step, and say whether x may be handed back.

        `residual` is the norm of the residual at x. For a fixed-point iteration that is the change in one pass.
        `passes` is the work since the last call. Raises `AccuracyError` if the iteration has diverged, or if it has
        stalled, and then with x as the `result`.
        """
        if not math.isfinite(residual):
            raise self.divergence(passes)
        self._record(residual, passes)

        goal = self._goal(x_norm)
        if residual <= goal:
            return True
        if self._satisfies_caller(residual, x):
            return True

        first = self._history[0].least_residual
        least = self._history[-1].least_residual
        report(f"solving by {self._name}", math.log(first / least) / math.log(first / goal))
        if self._has_stalled(goal):
            raise AccuracyError(
                f"{self._name} stalled after {self._passes:,} sweeps, with the residual at "
                f"{least / first:.0e} of its first size.",
                x,
            )
        return False

    def divergence(self, passes: int) -> AccuracyError:
        """The error for numbers that are not finite, so many passes after the last call of `finished`."""
        return AccuracyError(f"{self._name} diverged after {self._passes + passes:,} sweeps.")

    @property
    def requested_residual(self) -> float:
        """The residual that the problem asks for. It is known after the first call of `finished`."""
        return self._history[0].least_residual * self._problem.reduction

    def may_finish(self, residual: float, x_norm: float) -> bool:
        """Whether a further call of `finished` could accept this residual, and so needs an x that is up to date."""
        if residual <= self._goal(x_norm):
            return True
        return self._problem.enough is not None and residual <= self._ask_below

    def _record(self, residual: float, passes: int) -> None:
        self._passes += passes
        least = residual
        if self._history:
            least = min(residual, self._history[-1].least_residual)
        self._history.append(_Progress(self._passes, least))

    def _goal(self, x_norm: float) -> float:
        return max(self.requested_residual, _ROUNDING_FLOOR * x_norm)

    def _satisfies_caller(self, residual: float, x: Array) -> bool:
        """Ask `problem.enough` about x, if that is due. It is never asked about the start."""
        enough = self._problem.enough
        is_due = len(self._history) > 1 and residual <= self._ask_below
        if enough is None or not is_due:
            return False
        excess = enough(x)
        if excess <= 1:
            return True
        fall = min(max(excess / 2, _LEAST_FALL), _MOST_FALL)
        self._ask_below = residual / fall
        return False

    def _has_stalled(self, goal: float) -> bool:
        """Whether the passes are used up, or the whole budget would not reach the goal at the recent speed."""
        if self._passes <= self._grace_passes:
            return False
        if self._passes > self._max_passes:
            return True
        halfway = self._history[len(self._history) // 2]
        least = self._history[-1].least_residual
        recent_passes = max(self._passes - halfway.passes, 1)
        decay_per_pass = math.log(halfway.least_residual / least) / recent_passes
        return math.log(least / goal) > decay_per_pass * self._max_passes
