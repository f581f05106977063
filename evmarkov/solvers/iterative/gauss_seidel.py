"""Gauss-Seidel iteration with relaxation."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs

from evmarkov.language.evaluation import Array
from evmarkov.solvers.iterative.iteration import iterate, lacking_memory, within
from evmarkov.solvers.problem import ChainLike, Problem


@attrs.frozen(kw_only=True)
class GaussSeidel:
    """Balance each state in turn, in an order that follows the flow, going a share `omega` of the way.

    The least memory of all: two vectors. Below 1, omega always converges; 1 can cycle for ever, and more may be faster
    or may diverge. It stalls on slowly mixing chains.
    """

    name: ClassVar[str] = "gauss-seidel"
    omega: float = attrs.field(default=0.95, validator=within(0, 2, closed=False))
    max_sweeps: int = attrs.field(default=500_000, validator=within(0, math.inf))

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, 2)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        relax = problem.chain.compiled.operator.relax
        return iterate(self.name, problem, lambda x: relax(x, problem.rhs, problem.side, self.omega), self.max_sweeps)
