"""The multilevel solver: cycles over the coarse chains of `hierarchy`, on their own or inside BiCGSTAB."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import refusal_for_vectors
from evmarkov.solvers.iterative.bicgstab import restarted_bicgstab
from evmarkov.solvers.iterative.hierarchy import build_hierarchy
from evmarkov.solvers.iterative.preconditioning import Preconditioned
from evmarkov.solvers.iterative.settings import positive
from evmarkov.solvers.iterative.stopping import StoppingRule
from evmarkov.solvers.problem import ChainLike, Problem
from evmarkov.solvers.state import Hierarchy, state_of

# A correction that is constant on each group falls short of a smooth error, so it is multiplied by this. The value is a
# choice between 1, which converges slowly, and 2, which overshoots an exact correction by as much as it mends. It is
# used only inside BiCGSTAB, which can make up for an overshoot.
_OVER_CORRECTION = 1.5

# What the stopping rule counts for a cycle. It makes four passes and a product, and the coarse chains are taken to
# double that.
_PASSES_PER_CYCLE = 10

# The memory, roughly and in vectors. The matrix, its copies and the coarse chains grow with the transitions of a state.
_VECTORS = 16
_VECTORS_PER_TRANSITION = 5
_USUAL_TRANSITIONS = 6  # for a bare matrix, which has no moves to count
_MOST_TRANSITIONS = 12  # of a long list of moves, few are possible in any one state


@attrs.frozen(kw_only=True)
class Multilevel:
    """Smooth by Gauss-Seidel, and correct what varies slowly on ever coarser chains of groups of neighbouring states.

    This is multilevel aggregation, after Horton and Leutenegger (1994). It solves every kind of problem.

    Its work hardly grows with the time that the chain takes to mix. So choose it for long variables in three or more
    dimensions, and for rates of very different size. It builds the sparse matrix, and needs the memory of up to about
    75 vectors. The coarse chains serve every later problem on the chain. If it stalls, it raises `AccuracyError` with
    its last vector. A setting out of range raises `UsageError`.

    accelerated: whether a cycle over the coarse chains is the preconditioner of BiCGSTAB. If not, it is just repeated.
    max_sweeps: the most passes over the states, where a cycle counts for ten. It gives up sooner once it is clear that
        they will not do.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.Multilevel())
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "multilevel"
    accelerated: bool = True
    max_sweeps: int = attrs.field(default=8000, validator=positive())

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        moves = chain.compiled.table.moves
        transitions = _USUAL_TRANSITIONS
        if moves:
            transitions = min(len(moves), _MOST_TRANSITIONS)
        return refusal_for_vectors(chain, _VECTORS + _VECTORS_PER_TRANSITION * transitions)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        state = state_of(problem)
        if state.hierarchy is None:
            state.hierarchy = build_hierarchy(problem)
        hierarchy = state.hierarchy
        if problem.rhs is None and problem.guess is None:
            problem = attrs.evolve(problem, guess=hierarchy.distribution)

        rule = StoppingRule(self.name, problem, self.max_sweeps)
        if self.accelerated:
            system = _preconditioned_by_cycle(problem, hierarchy, _OVER_CORRECTION)
            return restarted_bicgstab(system, rule)
        system = _preconditioned_by_cycle(problem, hierarchy, 1.0)
        return _repeat_cycles(system, rule)


def _preconditioned_by_cycle(problem: Problem, hierarchy: Hierarchy, over_correction: float) -> Preconditioned:
    def smooth(x: Array, rhs: Array | None) -> None:
        hierarchy.cycle(x, attrs.evolve(problem, rhs=rhs), over_correction)

    return Preconditioned(problem, smooth, _PASSES_PER_CYCLE)


def _repeat_cycles(system: Preconditioned, rule: StoppingRule) -> Array:
    x = system.start()
    change = np.empty(len(x))
    while True:
        change_norm = system.residual(x, out=change)
        x_norm = float(np.linalg.norm(x))
        if rule.finished(change_norm, x_norm, x, system.passes):
            return x
        x += change
