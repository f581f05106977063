"""The power method."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.compiler import vectors
from evmarkov.language.evaluation import Array
from evmarkov.solvers.iterative.iteration import iterate, lacking_memory, within
from evmarkov.solvers.iterative.jacobi import jacobi_step
from evmarkov.solvers.problem import ChainLike, Problem

_LAZINESS = 0.95  # staying put now and then makes a periodic chain converge


@attrs.frozen(kw_only=True)
class Power:
    """Steps of the uniformized chain I + Q / f, or with `jump` of the chain of jumps.

    It needs three vectors and one product a step. It takes about as many steps as the chain needs to forget its start,
    so it stalls on stiff or slowly mixing chains; the jump chain is not slowed by a few fast states.
    """

    name: ClassVar[str] = "power"
    jump: bool = False
    max_sweeps: int = attrs.field(default=1_000_000, validator=within(0, math.inf))

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, 4)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        if self.jump:  # in terms of the flows x * exit rate, a step of Jacobi's method is a step of the jump chain
            return iterate(self.name, problem, jacobi_step(problem, _LAZINESS), self.max_sweeps)
        length = _LAZINESS / np.max(problem.chain.compiled.operator.exit_rates())

        def step(x: Array) -> None:
            vectors.update(x, 1, length, problem.residual(x))

        return iterate(self.name, problem, step, self.max_sweeps)
