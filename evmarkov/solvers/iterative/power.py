"""The power method."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from evmarkov.compiler import vectors
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import refusal_for_vectors
from evmarkov.solvers.iterative.fixed_point import Step, iterate
from evmarkov.solvers.iterative.jacobi import jacobi_step
from evmarkov.solvers.iterative.settings import positive
from evmarkov.solvers.problem import ChainLike, Problem

# The highest probability with which a step leaves a state. Staying put now and then makes a periodic chain converge:
# an eigenvalue of -1 becomes -0.9. The price is 5% more steps on other chains.
_LEAVING_PROBABILITY = 0.95

_VECTORS = 4  # x, its copy from the step before, the residual and the exit rates


@attrs.frozen(kw_only=True)
class Power:
    """Take steps of the uniformized chain I + Q / f, where the rate f is a little above the highest exit rate.

    It solves every kind of problem. Choose it for teaching and comparison. A step costs one product with the
    generator, and it takes about as many steps as the chain needs to forget its start. So it stalls on stiff or slowly
    mixing chains, and then raises `AccuracyError` with its last vector. A setting out of range raises `UsageError`.

    jump: whether to take steps of the chain of jumps instead, which a few fast states do not slow down.
    max_sweeps: the most steps. It gives up sooner once it is clear that they will not do.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.Power(jump=True))
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "power"
    jump: bool = False
    max_sweeps: int = attrs.field(default=1_000_000, validator=positive())

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return refusal_for_vectors(chain, _VECTORS)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        if self.jump:
            # In terms of the flows, x times the exit rates, a step of Jacobi's method is a step of the jump chain.
            step = jacobi_step(problem, _LEAVING_PROBABILITY)
        else:
            step = _uniformized_step(problem)
        return iterate(self.name, problem, step, self.max_sweeps)


def _uniformized_step(problem: Problem) -> Step:
    """A function that adds the residual over the uniformization rate to x, in place."""
    highest_exit_rate = np.max(problem.chain.compiled.operator.exit_rates())
    step_length = _LEAVING_PROBABILITY / highest_exit_rate

    def step(x: Array) -> None:
        vectors.update(x, 1, step_length, problem.residual(x))

    return step
