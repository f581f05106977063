"""The plug-in interface: what a solver is asked, and what it must offer."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.operators import Side
from evmarkov.language.evaluation import Array


class ChainLike(Protocol):
    """An `ev.Chain`, which is what plug-ins are given, or the compiled chain behind one."""

    @property
    def size(self) -> int:
        """The number of states."""

    @property
    def compiled(self) -> CompiledChain:
        """The states and the operator, on which the built-in solvers work."""

    def generator(self) -> scipy.sparse.csr_array:
        """Q as a sparse matrix."""


class Cache(dict[str, Any]):
    """The default `Problem.cache`. Beside its entries, it carries what `state.py` keeps for the built-in solvers."""

    def __init__(self, *entries: Any) -> None:
        super().__init__(*entries)
        self.states: dict[Hashable, Any] = {}


@attrs.frozen(eq=False, kw_only=True)
class Problem:
    """Find x with x Q + rhs = 0 or Q x + rhs = 0, where Q is the generator of a chain.

    There are two kinds of problem. In the first, the chain has one closed class and the system is singular but
    consistent. Any solution will do, and with `rhs` None that is any multiple of the stationary vector but 0.
    In the second, the chain has one absorbing state, which all others reach. That state's equation is left out, and
    its entry of x is 0.

    chain: the `ev.Chain` whose generator is Q.
    rhs: a number for each state, or None for the stationary vector.
    side: "left" for x Q + rhs = 0, or "right" for Q x + rhs = 0.
    absorbing: the index of the absorbing state, or None for a problem of the first kind.
    guess: where to start, if anything better than the default of `start()` is known. A solver must not overwrite it.
    reduction: the factor by which an iteration should reduce the residual of its start. The caller checks the
        answer, and may ask again.
    enough: a function of a vector that falls with its residual, or None. An iteration may stop once it gives at most 1.
    likely: the index of a state of high stationary probability, if one is known. It must be given if some states lie
        outside the closed class.
    cache: a dict that all problems on this chain share: the place for a plug-in's factorisation. evmarkov neither
        reads nor writes its entries.

    The mean times until two machines have both failed, where each fails at rate 1, are 1/2 + 1, 1 and 0:

    >>> import evmarkov as ev
    >>> m = ev.Model("machines")
    >>> down = m.variable("down", 0, 2)
    >>> _ = m.event("fail", {down: down + 1}, down < 2, 2 - down)
    >>> import numpy as np
    >>> problem = ev.solvers.Problem(chain=ev.compile(m), rhs=np.ones(3), side="right", absorbing=2)
    >>> ev.solvers.Gth().solve(problem).round(6).tolist()
    [1.5, 1.0, 0.0]
    """

    chain: ChainLike
    rhs: Array | None = None
    side: Side = "left"
    absorbing: int | None = None
    guess: Array | None = None
    reduction: float = 1e-12
    enough: Callable[[Array], float] | None = None
    likely: int | None = None
    cache: dict[str, Any] = attrs.Factory(Cache)

    def start(self) -> Array:
        """Return a new vector to iterate on.

        It is a copy of the guess. Without a guess it is the uniform distribution if `rhs` is None, and else zeros.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> down = m.variable("down", 0, 1)
        >>> _ = m.event("fail", {down: 1}, down == 0, 1)
        >>> _ = m.event("repair", {down: 0}, down == 1, 3)
        >>> ev.solvers.Problem(chain=ev.compile(m)).start().tolist()
        [0.5, 0.5]
        """
        if self.guess is not None:
            return np.array(self.guess, float)
        if self.rhs is None:
            return np.full(self.chain.size, 1 / self.chain.size)
        return np.zeros(self.chain.size)

    def residual(self, x: Array) -> Array:
        """Return x Q + rhs or Q x + rhs as a new vector, with 0 for an absorbing state. At a solution it is all 0.

        x: a float for each state.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> down = m.variable("down", 0, 1)
        >>> _ = m.event("fail", {down: 1}, down == 0, 1)
        >>> _ = m.event("repair", {down: 0}, down == 1, 3)
        >>> problem = ev.solvers.Problem(chain=ev.compile(m))
        >>> problem.residual(problem.start()).tolist()  # the net flow into each state
        [1.0, -1.0]
        """
        residual = self.chain.compiled.operator.multiply(x, self.side)
        if self.rhs is not None:
            residual += self.rhs
        if self.absorbing is not None:
            residual[self.absorbing] = 0
        return residual

    def pinned(self, state: int | None = None) -> tuple[scipy.sparse.csc_array, Array]:
        """Return (A, b), a nonsingular system A x = b whose solution solves the problem, for a general sparse solver.

        The equation of one state is replaced by one that fixes its entry of x: at 1 if `rhs` is None, and else at 0.
        The system is well conditioned if that state is a likely one.

        state: the index of the state to fix. The default is `likely`, or else 0. It is ignored where the problem has
            an absorbing state, since that one is fixed.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> down = m.variable("down", 0, 1)
        >>> _ = m.event("fail", {down: 1}, down == 0, 1)
        >>> _ = m.event("repair", {down: 0}, down == 1, 3)
        >>> import scipy.sparse.linalg
        >>> matrix, load = ev.solvers.Problem(chain=ev.compile(m)).pinned(1)
        >>> scipy.sparse.linalg.spsolve(matrix, load).round(6).tolist()  # up three times as long as down
        [3.0, 1.0]
        """
        if state is None or self.absorbing is not None:
            state = state_to_pin(self)
        indicator = np.zeros(self.chain.size)
        indicator[state] = 1

        equations = self.chain.generator()
        if self.side == "left":
            equations = equations.T
        # This clears the row of the fixed state, and negates the others so that their diagonal is positive.
        other_rows = scipy.sparse.diags_array(indicator - 1) @ equations
        matrix = scipy.sparse.csc_array(other_rows + scipy.sparse.diags_array(indicator))

        if self.rhs is None:
            return matrix, indicator
        return matrix, self.rhs * (1 - indicator)


def state_to_pin(problem: Problem, default: int = 0) -> int:
    """The state in which elimination should fix x: the absorbing one, else a likely one, else `default`."""
    if problem.absorbing is not None:
        return problem.absorbing
    if problem.likely is not None:
        return problem.likely
    return default


@runtime_checkable
class Solver(Protocol):
    """What `solver=` takes: any object with a `name`, `refusal(chain)` and `solve(problem)`.

    The same solver serves stationary vectors, terms of series and passage times. evmarkov checks each answer, so a
    poor solver gives an error or a refusal, and not a wrong number. An entry point in the group `evmarkov.solvers`
    gives a solver a name on the command line.

    A plug-in that uses NumPy's dense LU factorisation:

    >>> import evmarkov as ev
    >>> import numpy as np
    >>> class DenseLu:
    ...     name = "dense-lu"
    ...
    ...     def refusal(self, chain):
    ...         if chain.size > 5000:
    ...             return "its dense matrix would be too large"
    ...         return None
    ...
    ...     def solve(self, problem):
    ...         matrix, load = problem.pinned()
    ...         return np.linalg.solve(matrix.toarray(), load)
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=DenseLu())
    >>> result.solver
    'dense-lu'
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    @property
    def name(self) -> str:
        """The name shown beside results."""

    def refusal(self, chain: Any) -> str | None:
        """Return why the solver cannot take a chain, or None if it can.

        chain: the `ev.Chain` that is about to be solved.
        """

    def solve(self, problem: Problem) -> Array:
        """Return a solution, with a float for each state.

        problem: the linear system, and what is known about its solution.

        A solver that makes no progress raises `AccuracyError`, with its best vector as the `result`.
        """
