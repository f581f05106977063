"""The plug-in interface: what a solver is asked, and what it must offer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import Chain
from evmarkov.compiler.operators import Side
from evmarkov.language.evaluation import Array


@attrs.frozen(eq=False, kw_only=True)
class Problem:
    """Find x with x Q + rhs = 0 (`side` "left") or Q x + rhs = 0 ("right"), where Q is the generator of `chain`.

    Either the chain has one closed class (all its states, unless `likely` names one in it) and the system is
    consistent. Then any solution will do, and with `rhs` None any multiple of the stationary vector but 0.
    Or `absorbing` names the chain's one absorbing state, which all others reach. Then that state's equation is left
    out, and its entry of x is 0.
    """

    chain: Chain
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
    """Shared by all problems on this chain: the place for a factorisation."""

    def start(self) -> Array:
        """A new vector to iterate on: the guess, or else the uniform distribution or zeros."""
        if self.guess is not None:
            return np.array(self.guess, float)
        return np.full(self.chain.size, 1 / self.chain.size) if self.rhs is None else np.zeros(self.chain.size)

    def residual(self, x: Array) -> Array:
        """The left-hand side of the equations at x."""
        residual = self.chain._operator.multiply(x, self.side)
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

    def refusal(self, chain: Chain) -> str | None:
        """Why it cannot take this chain, or None."""

    def solve(self, problem: Problem) -> Array:
        """A solution. If it makes no progress it raises `AccuracyError`, with its best vector as the `result`."""
