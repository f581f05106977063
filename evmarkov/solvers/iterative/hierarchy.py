"""The ever coarser chains of `multilevel`, and the cycle that improves a vector on them.

Let x be an approximate distribution, and w[i] the share of state i in the mass of its group. The coarse chain has a
state for each group, and the rate from group I to group J is the sum of w[i] Q[i, j] over i in I and j in J. If the
shares are exact, the stationary distribution of the coarse chain is that of the groups (Horton and Leutenegger, 1994).

The coarse chains are built first and then kept fixed. So a cycle is a linear map, and can precondition a Krylov method.
"""

from __future__ import annotations

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.matrices import without_loops
from evmarkov.compiler.operators import Side
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import report
from evmarkov.solvers.elimination import dissection
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.iterative.grouping import COARSEST, Grouping, group_states
from evmarkov.solvers.iterative.preconditioning import OMEGA
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.state import Hierarchy

# These three are choices. More of each gives better shares or a stronger cycle, at a cost in proportion.
_BUILDS = 2  # the second build starts from the distribution that the first has found
_BUILD_PASSES = 4  # of Gauss-Seidel, before and after the coarse chain is solved in a build
_CYCLE_PASSES = 2  # likewise in a cycle

_LEAST_MASS = 1e-100  # relative to the largest, so that no group is without mass and no share is 0


def build_hierarchy(problem: Problem) -> Hierarchy:
    """Build the coarse chains for all problems with this chain and absorbing state."""
    report("building coarser chains")
    chain = problem.chain.compiled
    rates = chain.operator.rates()
    # A problem with a state of its own, so that what `gth` finds here is not taken for the caller's.
    template = Problem(chain=chain, absorbing=problem.absorbing, likely=problem.likely)
    finest = _Grid(template, rates, dissection.coordinates(chain, rates))

    if problem.rhs is None:
        x = problem.start()
    else:
        x = template.start()  # the problem's own guess is no distribution
    for _ in range(_BUILDS):
        x = finest.build(x / x.sum())
    return Hierarchy(finest.cycle, x / x.sum())


@attrs.define(eq=False)
class _Grid:
    """One chain of the hierarchy, with its link to the next coarser one."""

    template: Problem
    """A problem without a right-hand side, from which those on this chain are made. Its state keeps their factors."""
    rates: scipy.sparse.csr_array
    coordinates: Array
    """Where each state lies, with a row for each axis."""

    # `build` sets these, except on the coarsest chain.
    grouping: Grouping | None = None
    shares: Array | None = None
    """Each state's share in the mass of its group."""
    coarser: _Grid | None = None

    def build(self, x: Array) -> Array:
        """Build the coarser chains for the approximate distribution x, which is overwritten. Returns a better one.

        With an absorbing state, the mean times spent in the states after a uniform start serve as the distribution.
        """
        rhs = None
        if self.template.absorbing is not None:
            rhs = np.full(len(x), 1 / len(x))
        if len(x) <= COARSEST:
            return Gth().solve(attrs.evolve(self.template, rhs=rhs, side="left", guess=x))

        operator = self.template.chain.compiled.operator
        operator.relax(x, rhs, omega=OMEGA, passes=_BUILD_PASSES)
        x = np.maximum(x, _LEAST_MASS * x.max())

        if self.grouping is None:
            self.grouping = group_states(self.rates, self.coordinates, x, self.template.absorbing)
        groups = self.grouping.groups
        masses = np.bincount(groups, x)
        self.shares = x / masses[groups]

        coarser = self._aggregated(self.grouping, self.shares)
        if self.coarser is not None:
            coarser.grouping = self.coarser.grouping  # it has the same states as in the build before
        self.coarser = coarser

        x = self.shares * coarser.build(masses)[groups]
        operator.relax(x, rhs, omega=OMEGA, passes=_BUILD_PASSES)
        return x

    def _aggregated(self, grouping: Grouping, shares: Array) -> _Grid:
        """The chain whose states are the groups."""
        groups = grouping.groups
        size = len(groups)

        # A row for each state, with a 1 in the column of its group.
        row_starts = np.arange(size + 1, dtype=np.int32)
        membership = scipy.sparse.csr_array((np.ones(size), groups.astype(np.int32), row_starts))
        averaging = (membership.T * shares).tocsr()
        rates = without_loops(averaging @ (self.rates @ membership))
        del averaging  # before the coarse chain takes its memory

        # Any one member lends a group the values of its variables.
        representatives = np.empty(rates.shape[0], np.int64)
        representatives[groups] = np.arange(size)
        template = Problem(
            chain=self.template.chain.compiled.with_matrix(rates, representatives),
            absorbing=_group_of(self.template.absorbing, groups),
            likely=_group_of(self.template.likely, groups),
        )
        return _Grid(template, rates, grouping.coordinates)

    def cycle(self, x: Array, problem: Problem, over_correction: float) -> None:
        """Improve x in place, by a W-cycle: smooth, correct by two cycles on the coarser chain, and smooth again."""
        if self.coarser is None:
            template = self.template
            for_error = attrs.evolve(problem, rhs=problem.residual(x), cache=template.cache)
            x += _solve_coarsest(for_error)
            return

        operator = problem.chain.compiled.operator
        operator.relax(x, problem.rhs, problem.side, OMEGA, _CYCLE_PASSES)
        x += self._coarse_correction(problem.residual(x), problem.side, over_correction)
        operator.relax(x, problem.rhs, problem.side, OMEGA, _CYCLE_PASSES)

    def _coarse_correction(self, residual: Array, side: Side, over_correction: float) -> Array:
        """The error of a vector with this residual, as far as the coarser chain can show it.

        On the left, vectors are masses: they are summed over a group, and spread by the shares. On the right they are
        functions of the state: they are averaged by the shares, and each member gets the value of its group.
        """
        assert self.grouping is not None and self.shares is not None and self.coarser is not None
        groups = self.grouping.groups
        if side == "left":
            rhs = np.bincount(groups, residual)
        else:
            rhs = np.bincount(groups, residual * self.shares)

        coarse_problem = attrs.evolve(self.coarser.template, rhs=rhs, side=side)
        correction = np.zeros(len(rhs))
        self.coarser.cycle(correction, coarse_problem, over_correction)
        if self.coarser.coarser is not None:  # on the coarsest chain, the first cycle is exact
            self.coarser.cycle(correction, coarse_problem, over_correction)
        correction *= over_correction

        if side == "left":
            return correction[groups] * self.shares
        return correction[groups]


def _group_of(state: int | None, groups: Array) -> int | None:
    if state is None:
        return None
    return int(groups[state])


def _solve_coarsest(problem: Problem) -> Array:
    """Solve by elimination. Of the solutions of a singular system, take the one with no part in the null space."""
    assert problem.rhs is not None
    if problem.chain.size == 1:
        return np.zeros(1)
    if problem.absorbing is not None:
        return Gth().solve(problem)

    stationary = Gth().solve(attrs.evolve(problem, rhs=None))
    # Rounding leaves the equations slightly inconsistent, and the same projection mends that.
    rhs = _without_null_part(problem.rhs, stationary, problem.side)
    x = Gth().solve(attrs.evolve(problem, rhs=rhs))
    return _without_null_part(x, stationary, problem.side)


def _without_null_part(vector: Array, stationary: Array, side: Side) -> Array:
    """Take out the part that Q maps to 0: a multiple of the stationary vector on the left, a constant on the right."""
    if side == "left":
        return vector - vector.sum() * stationary
    return vector - stationary @ vector
