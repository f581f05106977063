"""BiCGSTAB, preconditioned by Gauss-Seidel sweeps."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.compiler.chain import Chain
from evmarkov.language.evaluation import Array
from evmarkov.solvers.iteration import Watch, lacking_memory, within
from evmarkov.solvers.preconditioning import OMEGA, Preconditioned
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.vectors import copy, norm, update, update_and_project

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

    def refusal(self, chain: Chain) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, 7)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        # On a lattice, over-relaxation saves sweeps. But an error can grow by omega with each step across the box.
        chain = problem.chain
        omega = 1 + min(4 / sum(chain._space.extents()), 0.05) if chain.storage == "box" else OMEGA
        system = Preconditioned.by_sweeps(problem, self.sweeps, omega)
        return stabilised_gradients(system, Watch(self.name, problem, self.max_sweeps))


def stabilised_gradients(system: Preconditioned, watch: Watch) -> Array:
    x = system.start()
    r, shadow, p, v, t = (np.empty_like(x) for _ in range(5))
    while not watch.finished(size := system.residual(x, r), norm(x), x, system.cost):
        copy(shadow, r)
        copy(p, r)
        first, rho = size, size * size
        while True:
            length, slope = system.apply(p, v, shadow)
            if abs(slope) <= _ORTHOGONAL * first * length:
                update(x, 1, 1, r)  # a plain step, so that the fresh start is a different one
                break
            alpha = rho / slope
            if watch.finished(update(r, 1, -alpha, v), update(x, 1, alpha, p), x, system.cost):
                return x
            length, along = system.apply(r, t, r)
            omega, previous = along / length**2 if length else 0.0, rho
            extent = update(x, 1, omega, r)
            size, rho = update_and_project(r, 1, -omega, t, shadow)
            if watch.finished(size, extent, x, system.cost):
                return x
            if abs(rho) <= _ORTHOGONAL * first * size or omega == 0:
                break
            update(p, 1, -omega, v)
            update(p, rho / previous * alpha / omega, 1, r)
    return x
