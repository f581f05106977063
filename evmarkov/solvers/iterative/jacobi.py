"""Weighted Jacobi iteration."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.solvers.iterative.iteration import iterate, lacking_memory, within
from evmarkov.solvers.problem import ChainLike, Problem


@attrs.frozen(kw_only=True)
class Jacobi:
    """Each state moves a share `omega` of the way to its own balance, all at once.

    Equation (9) of Evdokimova, Wittevrongel and Fiems (2017). One product a step, and any omega below 1 converges, but
    in several times the steps of Gauss-Seidel. It stalls on slowly mixing chains.
    """

    name: ClassVar[str] = "jacobi"
    omega: float = attrs.field(default=0.9, validator=within(0, 1))
    max_sweeps: int = attrs.field(default=1_000_000, validator=within(0, math.inf))

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, 5)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        return iterate(self.name, problem, jacobi_step(problem, self.omega), self.max_sweeps)


def jacobi_step(problem: Problem, omega: float) -> Callable[[Array], None]:
    """A function that makes one step in place."""
    exits = problem.chain.compiled.operator.exit_rates()
    scale = np.divide(omega, exits, out=np.zeros(len(exits)), where=exits > 0)

    def step(x: Array) -> None:
        change = problem.residual(x)
        change *= scale
        x += change

    return step
