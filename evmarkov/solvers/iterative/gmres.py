"""Restarted GMRES, preconditioned by passes of Gauss-Seidel.

`scipy.sparse.linalg.gmres` can do the same work, with one call for each cycle under our stopping rule. It refuses no
more chains and is as fast up to 10^5 states, but it is worse on larger ones, where an iteration is needed most. It
makes one more product in each cycle, keeps five more vectors, and orthogonalises through temporary vectors, where we
work in place and on all cores. On kitting with 10^6 states it took 11% more passes, 44% more resident memory and
8 to 34% more elapsed time on two cores (SciPy 1.17).
"""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.compiler.vectors import copy, dot, norm, update
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.solvers.costs import refusal_for_vectors
from evmarkov.solvers.iterative.preconditioning import Preconditioned
from evmarkov.solvers.iterative.settings import positive
from evmarkov.solvers.iterative.stopping import StoppingRule
from evmarkov.solvers.problem import ChainLike, Problem

_EXTRA_VECTORS = 3  # beyond `restart`: the first vector of the basis, x, and one to spare

# A cycle ends once it has reduced the residual by this factor. It knows the residual only by recurrence, which parts
# from the true one as rounding adds up. A higher value throws a good basis away, and a lower one wastes steps.
_CYCLE_REDUCTION = 1e-10
# `problem.enough` needs x, which is formed only at the end of a cycle. So where it is given, cycles are shorter.
_SHORT_CYCLE_REDUCTION = 1e-2

# The basis has unit vectors. If orthogonalisation leaves no more than this of a new one, what is left is rounding.
_NEGLIGIBLE_NORM = 100 * EPSILON


@attrs.frozen(kw_only=True)
class Gmres:
    """The generalised minimal residual method of Saad and Schultz (1986), preconditioned by Gauss-Seidel.

    It solves every kind of problem. Choose it where `bicgstab` is erratic: it is steadier, since its residual never
    grows. It is usually slower, and keeps up to `restart` + 2 vectors. It stalls where the chain has more slow modes
    than `restart`, and then raises `AccuracyError` with its best vector. A setting out of range raises `UsageError`.

    It is used in place of SciPy's GMRES, which needs more passes, memory and time on large chains.

    restart: the most steps in a cycle. Each adds a vector to the basis, which is dropped when the cycle ends.
    sweeps: the passes of Gauss-Seidel in each step. With more, it needs fewer steps and so fewer vectors.
    max_sweeps: the most passes in all. It gives up sooner once it is clear that they will not do.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.Gmres(restart=10))
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "gmres"
    restart: int = attrs.field(default=30, validator=positive())
    sweeps: int = attrs.field(default=12, validator=positive())
    max_sweeps: int = attrs.field(default=60_000, validator=positive())

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return refusal_for_vectors(chain, self.restart + _EXTRA_VECTORS)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        system = Preconditioned.by_gauss_seidel(problem, self.sweeps)
        rule = StoppingRule(self.name, problem, self.max_sweeps)
        return _restarted_gmres(system, rule, self.restart)


def _restarted_gmres(system: Preconditioned, rule: StoppingRule, restart: int) -> Array:
    """Run cycles until the rule is met. Each starts from the true residual."""
    if system.problem.enough is None:
        cycle_reduction = _CYCLE_REDUCTION
    else:
        cycle_reduction = _SHORT_CYCLE_REDUCTION

    x = system.start()
    basis = [np.empty_like(x)]  # it grows only as far as a cycle needs, and later cycles use the same vectors
    steps = 0
    while True:
        residual_norm = system.residual(x, out=basis[0])
        x_norm = norm(x)
        passes = (steps + 1) * system.passes  # those of the last cycle, and of this residual
        if rule.finished(residual_norm, x_norm, x, passes):
            return x

        goal = max(rule.requested_residual, EPSILON * x_norm, residual_norm * cycle_reduction)
        basis[0] /= residual_norm
        weights = _cycle(system, rule, basis, residual_norm, goal, restart)
        for weight, vector in zip(weights, basis):
            update(x, 1, weight, vector)
        steps = len(weights)


def _cycle(
    system: Preconditioned, rule: StoppingRule, basis: list[Array], residual_norm: float, goal: float, restart: int
) -> Array:
    """Extend the basis from its first vector, the direction of the residual. Returns the weights of the correction.

    After k steps of Arnoldi's process, (I - G) V[:k] = V[:k + 1] H, for the basis V and a Hessenberg matrix H. So the
    correction V[:k] y leaves a residual of norm |H y - residual_norm e1|, and the weights y minimise that.
    """
    hessenberg = np.zeros((restart + 1, restart))
    for steps in range(1, restart + 1):
        new_norm = _arnoldi_step(system, basis, steps, column=hessenberg[:, steps - 1])
        if not math.isfinite(new_norm):
            raise rule.divergence(steps * system.passes)

        # I - G is singular, so H may be too. `lstsq` then takes the shortest y.
        matrix = hessenberg[: steps + 1, :steps]
        target = np.zeros(steps + 1)
        target[0] = residual_norm
        weights = np.linalg.lstsq(matrix, target)[0]

        if norm(matrix @ weights - target) <= goal or new_norm <= _NEGLIGIBLE_NORM:
            break
        basis[steps] /= new_norm
    return weights


def _arnoldi_step(system: Preconditioned, basis: list[Array], index: int, column: Array) -> float:
    """Set basis[index] to (I - G) basis[index - 1], made orthogonal to those before it by modified Gram-Schmidt.

    The coefficients go to `column`. Returns the norm of the new vector, which is not yet scaled.
    """
    latest = basis[index - 1]
    if index == len(basis):
        basis.append(np.empty_like(latest))
    new = basis[index]
    copy(new, latest)
    new_norm, _ = system.apply(latest, new, onto=basis[0])

    for earlier in range(index):
        projection = dot(basis[earlier], new)
        column[earlier] = projection
        new_norm = update(new, 1, -projection, basis[earlier])
    column[index] = new_norm
    return new_norm
