"""A problem as the fixed point of a smoothing map, which is the form that the Krylov solvers work on."""

from __future__ import annotations

import functools
from collections.abc import Callable

from evmarkov.compiler import vectors
from evmarkov.language.evaluation import Array
from evmarkov.solvers.problem import Problem

Smoother = Callable[[Array, Array | None], None]

# At exactly 1, the sweeps of a cyclic chain can have more fixed points than the chain has solutions.
OMEGA = 0.995


class Preconditioned:
    """With smooth(x, rhs) = G x + c, the problem reads (I - G) x = c."""

    def __init__(self, problem: Problem, smooth: Smoother, cost: int) -> None:
        self.problem, self._smooth, self.cost = problem, smooth, cost

    @classmethod
    def by_sweeps(cls, problem: Problem, sweeps: int, omega: float = OMEGA) -> Preconditioned:
        relax = functools.partial(problem.chain.compiled.operator.relax, side=problem.side, omega=omega, sweeps=sweeps)
        return cls(problem, relax, sweeps)

    def start(self) -> Array:
        x = self.problem.start()
        if self.problem.guess is None and self.problem.rhs is None:
            self._smooth(x, None)
        return x

    def residual(self, x: Array, out: Array) -> float:
        """out = c - (I - G) x. Returns its norm."""
        vectors.copy(out, x)
        self._smooth(out, self.problem.rhs)
        return vectors.update(out, 1, -1, x)

    def apply(self, v: Array, out: Array, onto: Array) -> tuple[float, float]:
        """Turn `out`, a copy of v, into (I - G) v. Returns its norm, and its product with `onto`."""
        self._smooth(out, None)
        return vectors.update_and_project(out, -1, 1, v, onto)
