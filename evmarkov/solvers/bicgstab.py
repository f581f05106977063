"""BiCGSTAB, preconditioned by Gauss-Seidel sweeps."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.compiler.chain import Chain
from evmarkov.language.evaluation import Array
from evmarkov.solvers.iteration import Watch, lacking_memory, within
from evmarkov.solvers.preconditioning import Preconditioned
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.vectors import dot, update

_ORTHOGONAL = 1e-10  # a cosine below this is a breakdown, and the method starts afresh


@attrs.frozen(kw_only=True)
class BiCGStab:
    """Van der Vorst's stabilised biconjugate gradients, with `sweeps` of Gauss-Seidel as the preconditioner.

    Usually the fastest on large chains in three or more dimensions. It keeps six vectors. It can stall or diverge on
    long, slowly mixing chains.
    """

    name: ClassVar[str] = "bicgstab"
    sweeps: int = attrs.field(default=8, validator=within(0, math.inf))
    max_sweeps: int = attrs.field(default=30_000, validator=within(0, math.inf))

    def refusal(self, chain: Chain) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, 7)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        system = Preconditioned.by_sweeps(problem, self.sweeps)
        watch = Watch(self.name, problem, self.max_sweeps)
        x = system.start()
        r, shadow, p, v, t = (np.empty_like(x) for _ in range(5))
        while not watch.finished(size := system.residual(x, r), x, system.cost):
            np.copyto(shadow, r)
            np.copyto(p, r)
            first, rho = size, size * size
            while True:
                length, slope = system.apply(p, v), dot(shadow, v)
                if abs(slope) <= _ORTHOGONAL * first * length:
                    update(x, 1, 1, r)  # a plain step, so that the fresh start is a different one
                    break
                alpha = rho / slope
                update(x, 1, alpha, p)
                if watch.finished(update(r, 1, -alpha, v), x, system.cost):
                    return x
                length = system.apply(r, t)
                omega = dot(t, r) / length**2 if length else 0.0
                update(x, 1, omega, r)
                if watch.finished(size := update(r, 1, -omega, t), x, system.cost):
                    return x
                rho, previous = dot(shadow, r), rho
                if abs(rho) <= _ORTHOGONAL * first * size or omega == 0:
                    break
                update(p, 1, -omega, v)
                update(p, rho / previous * alpha / omega, 1, r)
        return x
