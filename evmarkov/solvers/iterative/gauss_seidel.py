"""Gauss-Seidel iteration with relaxation."""

from __future__ import annotations

from typing import ClassVar

import attrs

from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import refusal_for_vectors
from evmarkov.solvers.iterative.fixed_point import iterate
from evmarkov.solvers.iterative.settings import positive
from evmarkov.solvers.problem import ChainLike, Problem

_VECTORS = 2  # x, and its copy from the step before


@attrs.frozen(kw_only=True)
class GaussSeidel:
    """Balance each state in turn, in an order that follows the flow of the events.

    A pass adds omega r[i] / q[i] to each x[i], where q[i] is the state's exit rate, and r[i] its residual with the
    entries that the pass has already changed. It solves every kind of problem.

    Choose it where memory is short: it keeps two vectors, the least of all solvers. It stalls on slowly mixing chains,
    and then raises `AccuracyError` with its last vector. A setting out of range raises `UsageError`.

    omega: the relaxation factor, above 0 and below 2. Below 1 the passes always converge. At 1 they can cycle for
        ever, and above 1 they may be faster or may diverge.
    max_sweeps: the most passes over the states. It gives up sooner once it is clear that they will not do.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.GaussSeidel(omega=0.9))
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "gauss-seidel"
    omega: float = attrs.field(default=0.95, validator=positive(2, closed=False))
    max_sweeps: int = attrs.field(default=500_000, validator=positive())

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return refusal_for_vectors(chain, _VECTORS)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        operator = problem.chain.compiled.operator

        def step(x: Array) -> None:
            operator.relax(x, problem.rhs, problem.side, self.omega)

        return iterate(self.name, problem, step, self.max_sweeps)
