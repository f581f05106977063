"""The plug-in interface: what a solver is asked, and what it must offer."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.operators import Side
from evmarkov.language.evaluation import Array


class ChainLike(Protocol):
    """An `ev.Chain`, which is what plug-ins are given, or the compiled chain behind one."""

    @property
    def size(self) -> int: ...

    @property
    def compiled(self) -> CompiledChain: ...

    def generator(self) -> scipy.sparse.csr_array: ...


class Factors(Protocol):
    """A generator with all states but `root` eliminated."""

    @property
    def root(self) -> int: ...

    def stationary(self) -> Array:
        """A multiple of the stationary vector."""

    def solve(self, rhs: Array, side: Side) -> Array:
        """The solution that is 0 at the root."""


class PinnedFactors(NamedTuple):
    """SuperLU's factors of `problem.pinned(state)`."""

    substitute: Callable[[Array], Array]
    state: int


class Hierarchy(NamedTuple):
    """Ever coarser chains, as `multilevel` builds them."""

    cycle: Callable[[Array, Problem, float], None]
    """Improves a vector in place."""
    distribution: Array
    """The approximate distribution from which the coarse chains were made."""


@attrs.define(eq=False)
class SolverState:
    """What the built-in solvers have found out about one chain, which saves work in every later problem on it."""

    chain: CompiledChain
    absorbing: int | None
    cache: dict[str, Any]
    """That of the problems which share this state. It is never read or written here."""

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

    def serves(self, problem: Problem) -> bool:
        same_system = self.chain is problem.chain.compiled and self.absorbing == problem.absorbing
        return same_system and self.cache is problem.cache


# The states in use, so that a `Problem` made with the `cache` of another shares its factorisation too. A state keeps
# its cache and its chain alive, so their `id`s are not taken by other objects while it is listed.
_states: weakref.WeakValueDictionary[tuple[int, int, int | None], SolverState] = weakref.WeakValueDictionary()


@attrs.frozen(eq=False, kw_only=True)
class Problem:
    """Find x with x Q + rhs = 0 (`side` "left") or Q x + rhs = 0 ("right"), where Q is the generator of `chain`.

    Either the chain has one closed class (all its states, unless `likely` names one in it) and the system is
    consistent. Then any solution will do, and with `rhs` None any multiple of the stationary vector but 0.
    Or `absorbing` names the chain's one absorbing state, which all others reach. Then that state's equation is left
    out, and its entry of x is 0.
    """

    chain: ChainLike
    rhs: Array | None = None
    side: Side = "left"
    absorbing: int | None = None
    guess: Array | None = None
    """Where to start, if anything better than `start()`'s default is known. Never overwrite it."""
    reduction: float = 1e-12
    """By what factor an iteration should reduce the residual of its start. The caller checks, and may ask again."""
    enough: Callable[[Array], float] | None = None
    """If given, an iteration may stop once this gives at most 1 for its vector. It falls with the residual."""
    likely: int | None = None
    """A state of high stationary probability, if one is known."""
    cache: dict[str, Any] = attrs.Factory(dict)
    """Shared by all problems on this chain: the place for a plug-in's factorisation. evmarkov leaves it alone."""
    state: SolverState = attrs.field(default=None, repr=False)  # type: ignore[assignment]
    """The built-in solvers' own counterpart of `cache`. It is no part of the public interface."""

    def __attrs_post_init__(self) -> None:
        if self.state is None or not self.state.serves(self):
            key = (id(self.cache), id(self.chain.compiled), self.absorbing)
            state = _states.setdefault(key, SolverState(self.chain.compiled, self.absorbing, self.cache))
            object.__setattr__(self, "state", state)  # the class is frozen

    def start(self) -> Array:
        """A new vector to iterate on: the guess, or else the uniform distribution or zeros."""
        if self.guess is not None:
            return np.array(self.guess, float)
        return np.full(self.chain.size, 1 / self.chain.size) if self.rhs is None else np.zeros(self.chain.size)

    def residual(self, x: Array) -> Array:
        """The left-hand side of the equations at x."""
        residual = self.chain.compiled.operator.multiply(x, self.side)
        if self.rhs is not None:
            residual += self.rhs
        if self.absorbing is not None:
            residual[self.absorbing] = 0
        return residual

    def pinned(self, state: int | None = None) -> tuple[scipy.sparse.csc_array, Array]:
        """A nonsingular system A x = b whose solution solves the problem, for a general sparse solver.

        It fixes x in one state, and is well conditioned if that state is a likely one.
        """
        state = next(s for s in (self.absorbing, state, self.likely, 0) if s is not None)
        fixed = np.zeros(self.chain.size)
        fixed[state] = 1
        generator = self.chain.generator()
        matrix = scipy.sparse.diags_array(fixed - 1) @ (generator.T if self.side == "left" else generator)
        load = fixed if self.rhs is None else self.rhs * (1 - fixed)
        return scipy.sparse.csc_array(matrix + scipy.sparse.diags_array(fixed)), load


@runtime_checkable
class Solver(Protocol):
    """What `solver=` takes. An entry point in the group `evmarkov.solvers` gives one a name on the command line."""

    @property
    def name(self) -> str:
        """The name shown beside results."""

    def refusal(self, chain: Any) -> str | None:
        """Why it cannot take this `ev.Chain`, or None."""

    def solve(self, problem: Problem) -> Array:
        """A solution. If it makes no progress it raises `AccuracyError`, with its best vector as the `result`."""
