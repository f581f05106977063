"""Restarted GMRES, preconditioned by Gauss-Seidel sweeps."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.compiler.vectors import copy, dot, norm, update
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.solvers.iterative.iteration import StoppingRule, lacking_memory, within
from evmarkov.solvers.iterative.preconditioning import Preconditioned
from evmarkov.solvers.problem import ChainLike, Problem


@attrs.frozen(kw_only=True)
class Gmres:
    """Saad and Schultz's minimal residual method, with `sweeps` of Gauss-Seidel as the preconditioner.

    Steadier than BiCGSTAB, since its residual never grows, but it keeps `restart` vectors and more. It stalls where
    the chain has more slow modes than that.
    """

    name: ClassVar[str] = "gmres"
    restart: int = attrs.field(default=30, validator=within(0, math.inf))
    sweeps: int = attrs.field(default=12, validator=within(0, math.inf))
    max_sweeps: int = attrs.field(default=60_000, validator=within(0, math.inf))

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, self.restart + 3)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        system = Preconditioned.by_sweeps(problem, self.sweeps)
        return minimise_residual(system, StoppingRule(self.name, problem, self.max_sweeps), self.restart)


def minimise_residual(system: Preconditioned, rule: StoppingRule, restart: int) -> Array:
    x = system.start()
    basis = [np.empty_like(x)]
    goal, steps = None, 0
    while not rule.finished(size := system.residual(x, basis[0]), norm(x), x, (steps + 1) * system.cost):
        goal = goal or size * system.problem.reduction
        aim = max(goal, EPSILON * norm(x), size * (1e-2 if system.problem.enough else 1e-10))
        basis[0] /= size
        hessenberg = np.zeros((restart + 1, restart))
        for steps in range(1, restart + 1):
            basis += [np.empty_like(x)] * (len(basis) <= steps)
            w = basis[steps]
            copy(w, basis[steps - 1])
            length, _ = system.apply(basis[steps - 1], w, basis[0])
            for k in range(steps):
                hessenberg[k, steps - 1] = along = dot(basis[k], w)
                length = update(w, 1, -along, basis[k])
            if not math.isfinite(length):
                rule.finished(length, 0, x, steps * system.cost)
            hessenberg[steps, steps - 1] = length
            square, target = hessenberg[: steps + 1, :steps], size * np.eye(steps + 1)[0]
            weights = np.linalg.lstsq(square, target)[0]
            if norm(square @ weights - target) <= aim or length <= 100 * EPSILON:
                break
            w /= length
        for weight, vector in zip(weights, basis):
            update(x, 1, weight, vector)
    return x
