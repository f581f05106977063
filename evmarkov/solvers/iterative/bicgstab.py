"""BiCGSTAB, preconditioned by Gauss-Seidel sweeps."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.compiler.vectors import copy, in_one_pass, norm, update
from evmarkov.language.evaluation import Array
from evmarkov.solvers.iterative import bicgstab_kernels as kernels
from evmarkov.solvers.iterative.iteration import StoppingRule, lacking_memory, within
from evmarkov.solvers.iterative.preconditioning import OMEGA, Preconditioned
from evmarkov.solvers.problem import ChainLike, Problem

_ORTHOGONAL = 1e-10  # a cosine below this is a breakdown, and the method starts afresh


@attrs.frozen(kw_only=True)
class BiCGStab:
    """Van der Vorst's stabilised biconjugate gradients, with `sweeps` of Gauss-Seidel as the preconditioner.

    Usually the fastest on large chains in three or more dimensions. It keeps six vectors. It can stall or diverge on
    long, slowly mixing chains.
    """

    name: ClassVar[str] = "bicgstab"
    sweeps: int = attrs.field(default=5, validator=within(0, math.inf))
    max_sweeps: int = attrs.field(default=30_000, validator=within(0, math.inf))

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, 7)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        # On a lattice, over-relaxation saves sweeps. But an error can grow by omega with each step across the box.
        chain = problem.chain
        omega = 1 + min(4 / sum(chain.compiled.space.extents()), 0.05) if chain.compiled.storage == "box" else OMEGA
        system = Preconditioned.by_sweeps(problem, self.sweeps, omega)
        return stabilised_gradients(system, StoppingRule(self.name, problem, self.max_sweeps))


def stabilised_gradients(system: Preconditioned, rule: StoppingRule) -> Array:
    x = system.start()
    r, shadow, p, v, t = (np.empty_like(x) for _ in range(5))
    while not rule.finished(size := system.residual(x, r), extent := norm(x), x, system.cost):
        for vector in (shadow, p, v):
            copy(vector, r)
        first, rho = size, size * size
        while True:
            length, slope = system.apply(p, v, shadow)
            if abs(slope) <= _ORTHOGONAL * first * length:
                update(x, 1, 1, r)  # a plain step, so that the fresh start is a different one
                break
            alpha = owed = rho / slope
            size = math.sqrt(in_one_pass(kernels.half_step, r, t, v, alpha))
            if rule.would_look(size, extent):  # otherwise x can wait for the other half of the step
                extent, owed = update(x, 1, alpha, p), 0.0
            if rule.finished(size, extent, x, system.cost):
                return x
            length, along = system.apply(r, t, r)
            omega, previous = along / length**2 if length else 0.0, rho
            *squares, rho = in_one_pass(kernels.full_step, x, r, p, t, shadow, owed, omega)
            extent, size = map(math.sqrt, squares)
            if rule.finished(size, extent, x, system.cost):
                return x
            if abs(rho) <= _ORTHOGONAL * first * size or omega == 0:
                break
            in_one_pass(kernels.turn, p, v, r, rho / previous * alpha / omega, omega)
    return x
