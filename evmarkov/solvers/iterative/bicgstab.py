"""BiCGSTAB, preconditioned by passes of Gauss-Seidel.

This is the usual method for the largest chains, which is why it is not left to `scipy.sparse.linalg.bicgstab`. That
keeps ten vectors for our six, and does not show its residual to a stopping rule. It also makes a pass and a temporary
for each vector operation, where we join them into three kernels. On kitting with 10^5 to 10^6 states it took 27 to 64%
more processor time (SciPy 1.17).
"""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.vectors import copy, in_one_pass, norm, update
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import refusal_for_vectors
from evmarkov.solvers.iterative import bicgstab_kernels as kernels
from evmarkov.solvers.iterative.preconditioning import OMEGA, Preconditioned
from evmarkov.solvers.iterative.settings import positive
from evmarkov.solvers.iterative.stopping import StoppingRule
from evmarkov.solvers.problem import ChainLike, Problem

_VECTORS = 7  # x, the five of `_Workspace`, and one to spare

# The method divides by products with the shadow residual. Where the cosine of such a pair is below this, it has broken
# down and starts afresh. A higher value restarts needlessly, and a lower one divides by what is mostly rounding.
_BREAKDOWN_COSINE = 1e-10

# On a box, over-relaxation saves passes. But an error can grow by the factor omega with each step across the box. Over
# n steps, omega = 1 + c / n keeps that growth below exp(c). Both limits are choices: higher ones risk divergence.
_GROWTH_EXPONENT = 4
_MOST_OVER_RELAXATION = 0.05


@attrs.frozen(kw_only=True)
class BiCGStab:
    """The stabilised biconjugate gradient method of van der Vorst (1992), preconditioned by Gauss-Seidel.

    It solves every kind of problem. Choose it for large chains of three or more variables, where it is usually the
    fastest. It keeps six vectors, and needs no matrix. It can stall or diverge on long, slowly mixing chains. It then
    raises `AccuracyError`, after a stall with its last vector. A setting out of range raises `UsageError`.

    sweeps: the passes of Gauss-Seidel in each half of a step. With more, it needs fewer steps.
    max_sweeps: the most passes in all. It gives up sooner once it is clear that they will not do.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.BiCGStab(sweeps=3))
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "bicgstab"
    sweeps: int = attrs.field(default=5, validator=positive())
    max_sweeps: int = attrs.field(default=30_000, validator=positive())

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return refusal_for_vectors(chain, _VECTORS)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        omega = _relaxation_factor(problem.chain.compiled)
        system = Preconditioned.by_gauss_seidel(problem, self.sweeps, omega)
        rule = StoppingRule(self.name, problem, self.max_sweeps)
        return restarted_bicgstab(system, rule)


def _relaxation_factor(chain: CompiledChain) -> float:
    if chain.storage != "box":
        return OMEGA
    steps_across = sum(chain.space.extents())
    return 1 + min(_GROWTH_EXPONENT / steps_across, _MOST_OVER_RELAXATION)


class _Workspace(NamedTuple):
    """The vectors of BiCGSTAB beside x, in van der Vorst's letters. A is the matrix I - G of the system."""

    r: Array
    """The residual."""
    shadow: Array
    """The residual at the latest fresh start."""
    p: Array
    """The search direction."""
    v: Array
    """A p."""
    t: Array
    """A r, for the residual after the first half of a step."""


def restarted_bicgstab(system: Preconditioned, rule: StoppingRule) -> Array:
    """Run BiCGSTAB until the rule is met. After each breakdown it starts afresh from the true residual."""
    x = system.start()
    vectors = [np.empty_like(x) for _ in _Workspace._fields]
    workspace = _Workspace(*vectors)
    while True:
        residual_norm = system.residual(x, out=workspace.r)
        x_norm = norm(x)
        if rule.finished(residual_norm, x_norm, x, system.passes):
            return x
        if _run_until_breakdown(system, rule, x, workspace, residual_norm, x_norm):
            return x


def _run_until_breakdown(
    system: Preconditioned, rule: StoppingRule, x: Array, workspace: _Workspace, r_norm: float, x_norm: float
) -> bool:
    """Improve x in place, from its residual in `workspace.r`. Returns True if the rule is met, False at a breakdown.

    With the vectors of `_Workspace` and rho = shadow . r, a step is

        alpha = rho / (shadow . v)     x += alpha p     r -= alpha v
        omega = (t . r) / (t . t)      x += omega r     r -= omega t
        beta = (new rho / rho) (alpha / omega)          p = r + beta (p - omega v)
    """
    r, shadow, p, v, t = workspace
    copy(shadow, r)
    copy(p, r)
    copy(v, r)
    shadow_norm = r_norm
    rho = r_norm * r_norm

    while True:
        # The first half goes along p, to where the residual is orthogonal to the shadow.
        v_norm, shadow_dot_v = system.apply(p, v, onto=shadow)
        if abs(shadow_dot_v) <= _BREAKDOWN_COSINE * shadow_norm * v_norm:
            update(x, 1, 1, r)  # a plain step of the smoother, so that the fresh start is a different one
            return False
        alpha = rho / shadow_dot_v
        r_norm = math.sqrt(in_one_pass(kernels.half_step, r, t, v, alpha))

        # Unless x may be the answer, it waits for the second half, which saves a pass over it.
        deferred_alpha = alpha
        if rule.may_finish(r_norm, x_norm):
            x_norm = update(x, 1, alpha, p)
            deferred_alpha = 0.0
        if rule.finished(r_norm, x_norm, x, system.passes):
            return True

        # The second half goes along r, to where the residual is least.
        t_norm, t_dot_r = system.apply(r, t, onto=r)
        omega = 0.0
        if t_norm != 0:
            omega = t_dot_r / t_norm**2
        x_dot_x, r_dot_r, new_rho = in_one_pass(kernels.full_step, x, r, p, t, shadow, deferred_alpha, omega)
        x_norm = math.sqrt(x_dot_x)
        r_norm = math.sqrt(r_dot_r)
        if rule.finished(r_norm, x_norm, x, system.passes):
            return True

        if abs(new_rho) <= _BREAKDOWN_COSINE * shadow_norm * r_norm or omega == 0:
            return False
        beta = new_rho / rho * alpha / omega
        in_one_pass(kernels.new_direction, p, v, r, beta, omega)
        rho = new_rho
