"""Weighted Jacobi iteration."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import refusal_for_vectors
from evmarkov.solvers.iterative.fixed_point import Step, iterate
from evmarkov.solvers.iterative.settings import positive
from evmarkov.solvers.problem import ChainLike, Problem

_VECTORS = 5  # x, its copy from the step before, the residual, the exit rates and the step lengths


@attrs.frozen(kw_only=True)
class Jacobi:
    """Move every state part of the way to its own balance, all at once.

    A step adds omega r[i] / q[i] to each x[i], where r is the residual and q[i] the state's exit rate. This is
    equation (9) of Evdokimova, Wittevrongel and Fiems (2017). It solves every kind of problem.

    Choose it for teaching and comparison. A step costs one product with the generator, and it takes several times as
    many as Gauss-Seidel. It stalls on slowly mixing chains, and then raises `AccuracyError` with its last vector.
    A setting out of range raises `UsageError`.

    omega: the share of the way that a step goes, above 0 and at most 1. Below 1 the steps always converge.
    max_sweeps: the most steps. It gives up sooner once it is clear that they will not do.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.Jacobi(omega=0.8))
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "jacobi"
    omega: float = attrs.field(default=0.9, validator=positive(1))
    max_sweeps: int = attrs.field(default=1_000_000, validator=positive())

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return refusal_for_vectors(chain, _VECTORS)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        step = jacobi_step(problem, self.omega)
        return iterate(self.name, problem, step, self.max_sweeps)


def jacobi_step(problem: Problem, omega: float) -> Step:
    """A function that makes one step of Jacobi's method in place. It leaves a state with no way out as it is."""
    exit_rates = problem.chain.compiled.operator.exit_rates()
    step_lengths = np.zeros(len(exit_rates))
    np.divide(omega, exit_rates, out=step_lengths, where=exit_rates > 0)

    def step(x: Array) -> None:
        change = problem.residual(x)
        change *= step_lengths
        x += change

    return step
