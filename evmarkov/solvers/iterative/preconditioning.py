"""A problem as the fixed point of a smoothing map, which is the form that the Krylov solvers work on."""

from __future__ import annotations

import functools
from collections.abc import Callable

from evmarkov.compiler import vectors
from evmarkov.language.evaluation import Array
from evmarkov.solvers.problem import Problem

Smoother = Callable[[Array, Array | None], None]
"""Takes x and a right-hand side, or None for zeros, and moves x towards a solution in place."""

# The relaxation factor of Gauss-Seidel as a smoother. At exactly 1, several passes over a cyclic chain can have more
# fixed points than the chain has solutions. Further below 1 they smooth more slowly.
OMEGA = 0.995


class Preconditioned:
    """The system (I - G) x = c, where the smoother takes x to G x + c. It has the same solutions as the problem.

    G is never formed. The smoother with no right-hand side multiplies by it, at the cost of `passes` passes.
    """

    def __init__(self, problem: Problem, smooth: Smoother, passes: int) -> None:
        self.problem = problem
        self.passes = passes
        self._smooth = smooth

    @classmethod
    def by_gauss_seidel(cls, problem: Problem, passes: int, omega: float = OMEGA) -> Preconditioned:
        """The system whose smoother is so many passes of Gauss-Seidel, with the relaxation factor `omega`."""
        operator = problem.chain.compiled.operator
        smooth = functools.partial(operator.relax, side=problem.side, omega=omega, passes=passes)
        return cls(problem, smooth, passes)

    def start(self) -> Array:
        """A new vector to iterate on: the problem's start, smoothed once if it is only the uniform distribution."""
        x = self.problem.start()
        if self.problem.guess is None and self.problem.rhs is None:
            self._smooth(x, None)
        return x

    def residual(self, x: Array, out: Array) -> float:
        """Set out = c - (I - G) x, which is the change that the smoother would make. Returns its norm."""
        vectors.copy(out, x)
        self._smooth(out, self.problem.rhs)
        return vectors.update(out, 1, -1, x)

    def apply(self, v: Array, out: Array, onto: Array) -> tuple[float, float]:
        """Turn `out`, which must hold a copy of v, into (I - G) v. Returns its norm, and its product with `onto`.

        The caller makes the copy, since it can often do so in a pass that it makes anyway.
        """
        self._smooth(out, None)
        return vectors.update_and_project(out, -1, 1, v, onto)
