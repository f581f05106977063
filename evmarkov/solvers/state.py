"""What the built-in solvers remember from one problem to the next.

A state lasts as long as the `cache` of its problems, but is no entry in it: those are for plug-ins alone.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import attrs

from evmarkov.compiler.operators import Side
from evmarkov.language.evaluation import Array
from evmarkov.solvers.problem import Cache, ChainLike, Problem, Solver


class Factors(Protocol):
    """A generator from which all states but one have been eliminated."""

    @property
    def root(self) -> int:
        """The state that is left."""

    def stationary(self) -> Array:
        """A multiple of the stationary vector."""

    def solve(self, rhs: Array, side: Side) -> Array:
        """The solution that is 0 at the root."""


class PinnedFactors(NamedTuple):
    """SuperLU's factors of the matrix A of `problem.pinned(state)`."""

    substitute: Callable[[Array], Array]
    """Takes b, and returns the x with A x = b."""
    state: int


class Hierarchy(NamedTuple):
    """Ever coarser chains, as `multilevel` builds them."""

    cycle: Callable[[Array, Problem, float], None]
    """Improves a vector for a problem, in place. The number is the factor on each coarse correction."""
    distribution: Array
    """The approximate distribution from which the coarse chains were made."""


@attrs.define(eq=False)
class SolverState:
    """What the built-in solvers have found out about one chain, which saves work in every later problem on it."""

    methods: list[Solver] | None = None
    """The methods that `auto` has left to try, the present one first. None until it has made its plan."""
    method_used: str | None = None
    """The name of the method that gave the latest of `auto`'s answers."""
    notes: list[str] = attrs.Factory(list)
    """For each method that `auto` gave up on, why."""

    gth_factors: Factors | None = None
    exact_distribution: Array | None = None
    """The stationary distribution from `gth`, which is right to rounding."""
    lu_factors: dict[Side, PinnedFactors] = attrs.Factory(dict)
    hierarchy: Hierarchy | None = None


class _Borrowed(NamedTuple):
    """The states that go with a plain dict, which cannot carry them itself."""

    cache_id: int
    states: dict[Hashable, SolverState]


# For each chain, those of the plain dict that was last used with it. They are freed with the chain. If a new dict takes
# the `id` of one that is gone, it inherits them, which does no harm: they hold for every problem on that chain.
_borrowed: weakref.WeakKeyDictionary[ChainLike, _Borrowed] = weakref.WeakKeyDictionary()


def state_of(problem: Problem) -> SolverState:
    """The state that all problems share which have this cache, this chain and this absorbing state."""
    # `attrs.evolve` hands a cache on even where the equations change, so it may serve several of them.
    absorbing = None if problem.absorbing is None else int(problem.absorbing)
    key = (problem.chain.compiled, absorbing)
    states = _states_with(problem.cache, problem.chain)
    if key not in states:
        states[key] = SolverState()
    return states[key]


def _states_with(cache: dict[str, Any], chain: ChainLike) -> dict[Hashable, SolverState]:
    if isinstance(cache, Cache):
        return cache.states
    borrowed = _borrowed.get(chain)
    if borrowed is None or borrowed.cache_id != id(cache):
        borrowed = _Borrowed(id(cache), {})
        _borrowed[chain] = borrowed
    return borrowed.states
