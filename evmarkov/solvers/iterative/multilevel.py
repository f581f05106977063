"""Multilevel aggregation."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.matrices import without_loops
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import report
from evmarkov.solvers.elimination import dissection
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.iterative.bicgstab import stabilised_gradients
from evmarkov.solvers.iterative.iteration import StoppingRule, lacking_memory, within
from evmarkov.solvers.iterative.preconditioning import OMEGA, Preconditioned
from evmarkov.solvers.problem import ChainLike, Hierarchy, Problem

_COARSEST = 1500  # states, which elimination takes
_STRONG = 0.1  # a variable is coarsened if it changes at least this often, compared with the busiest
_BOLD = 1.5  # a correction that is constant on each group falls short, so it is stretched
_SHAPINGS = 2
_CYCLE_COST = 10  # in sweeps


@attrs.frozen(kw_only=True)
class Multilevel:
    """Smooth by Gauss-Seidel, and correct what varies slowly on ever coarser chains of groups of neighbouring states.

    After Horton and Leutenegger (1994). Its work hardly grows with the time that the chain takes to mix, so choose it
    for long variables in three or more dimensions, and for rates of very different size. It builds the sparse matrix.
    The cycle is the preconditioner of BiCGSTAB; with `accelerated` off it is simply repeated.
    """

    name: ClassVar[str] = "multilevel"
    accelerated: bool = True
    max_sweeps: int = attrs.field(default=8000, validator=within(0, math.inf))

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_memory(chain, 16 + 5 * min(len(chain.compiled.table.moves) or 6, 12))

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        if problem.state.hierarchy is None:
            problem.state.hierarchy = _hierarchy(problem)
        cycle, shape = problem.state.hierarchy
        if problem.rhs is None and problem.guess is None:
            problem = attrs.evolve(problem, guess=shape)
        stretch = _BOLD if self.accelerated else 1.0
        system = Preconditioned(problem, lambda x, rhs: cycle(x, attrs.evolve(problem, rhs=rhs), stretch), _CYCLE_COST)
        rule = StoppingRule(self.name, problem, self.max_sweeps)
        if self.accelerated:
            return stabilised_gradients(system, rule)
        x, change = system.start(), np.empty(problem.chain.size)
        while not rule.finished(system.residual(x, change), float(np.linalg.norm(x)), x, system.cost):
            x += change
        return x


class _Level:
    """One chain of the hierarchy. `groups` gives each state's place in the next, and `weights` its share there."""

    def __init__(self, problem: Problem, rates: scipy.sparse.csr_array, places: Array) -> None:
        self.problem, self.rates, self.places = problem, rates, places
        self.groups: Array | None = None
        self.below: _Level | None = None

    def shape(self, x: Array) -> Array:
        """Make the coarser levels for an approximate distribution, and return a better one."""
        problem, relax = self.problem, self.problem.chain.compiled.operator.relax
        load = None if problem.absorbing is None else np.full(len(x), 1 / len(x))  # then: the time spent in each state
        if len(x) <= _COARSEST:
            return Gth().solve(attrs.evolve(problem, rhs=load, side="left", guess=x))
        relax(x, load, omega=OMEGA, sweeps=4)
        x = np.maximum(x, 1e-100 * x.max())
        if self.groups is None:
            self.groups, self._coarse_places = self._grouped(x)
        groups, masses = self.groups, np.bincount(self.groups, x)
        self.weights = x / masses[groups]
        joining = scipy.sparse.csr_array(
            (np.ones(len(x)), groups.astype(np.int32), np.arange(len(x) + 1, dtype=np.int32))
        )
        rates = without_loops((joining.T * self.weights).tocsr() @ (self.rates @ joining))
        members = np.empty(len(masses), np.int64)
        members[groups] = np.arange(len(x))
        absorbing, likely = (None if s is None else int(groups[s]) for s in (problem.absorbing, problem.likely))
        coarse = Problem(chain=problem.chain.compiled.derived(rates, members), absorbing=absorbing, likely=likely)
        before, self.below = self.below, _Level(coarse, rates, self._coarse_places)
        if before is not None and before.groups is not None:
            self.below.groups, self.below._coarse_places = before.groups, before._coarse_places
        x = self.weights * self.below.shape(masses)[groups]
        relax(x, load, omega=OMEGA, sweeps=4)
        return x

    def _grouped(self, x: Array) -> tuple[Array, Array]:
        """Halve the variables that change most often, until a group has several states. A slow variable waits."""
        rows = np.arange(0, len(x), len(x) // 20_000 + 1)
        sample, places = self.rates[rows].tocoo(), self.places
        sources = rows[sample.row]
        busy = (places[:, sources] != places[:, sample.col]) @ (sample.data * np.sqrt(x[sources]))
        while True:
            busy = np.where(places.max(axis=1) > 0, np.maximum(busy, 1e-300), 0)
            chosen = [k for k in np.argsort(-busy)[:3] if busy[k] and busy[k] >= _STRONG * busy.max()]
            places = places >> np.isin(np.arange(len(places)), chosen)[:, None]
            keys = np.zeros(len(x), np.int64)
            for row in places:
                keys = np.unique(keys, return_inverse=True)[1] if keys.max() > 1 << 30 else keys
                keys = keys * (row.max() + 1) + row
            if self.problem.absorbing is not None:
                keys[self.problem.absorbing] = keys.max() + 1
            _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
            if 2.5 * len(firsts) <= len(x) or not chosen or len(firsts) <= _COARSEST:
                return groups, places[:, firsts]

    def cycle(self, x: Array, problem: Problem, stretch: float) -> None:
        """Improve x in place, by a W-cycle."""
        if self.below is None or self.groups is None:
            x += _exactly(
                attrs.evolve(problem, rhs=problem.residual(x), cache=self.problem.cache, state=self.problem.state)
            )
            return
        relax, left = problem.chain.compiled.operator.relax, problem.side == "left"
        relax(x, problem.rhs, problem.side, OMEGA, 2)
        residual = problem.residual(x)
        rhs = np.bincount(self.groups, residual if left else residual * self.weights)
        coarse, correction = attrs.evolve(self.below.problem, rhs=rhs, side=problem.side), np.zeros(len(rhs))
        for _ in range(1 if self.below.below is None else 2):
            self.below.cycle(correction, coarse, stretch)
        correction *= stretch
        x += correction[self.groups] * self.weights if left else correction[self.groups]
        relax(x, problem.rhs, problem.side, OMEGA, 2)


def _exactly(problem: Problem) -> Array:
    """The solution that has no part along the stationary vector, or along the constants."""
    assert problem.rhs is not None
    if problem.absorbing is not None or problem.chain.size == 1:
        return Gth().solve(problem) if problem.chain.size > 1 else np.zeros(1)
    limit, rhs = Gth().solve(attrs.evolve(problem, rhs=None)), problem.rhs
    left = problem.side == "left"
    x = Gth().solve(attrs.evolve(problem, rhs=rhs - (rhs.sum() * limit if left else limit @ rhs)))
    return x - (x.sum() * limit if left else limit @ x)


def _hierarchy(problem: Problem) -> Hierarchy:
    report("building coarser chains")
    rates = problem.chain.compiled.operator.rates()
    base = Problem(chain=problem.chain, absorbing=problem.absorbing, likely=problem.likely)
    top = _Level(base, rates, dissection.coordinates(problem.chain.compiled, rates))
    x = attrs.evolve(problem, rhs=None, guess=problem.guess if problem.rhs is None else None).start()
    for _ in range(_SHAPINGS):
        x = top.shape(x / x.sum())
    return Hierarchy(top.cycle, x / x.sum())
