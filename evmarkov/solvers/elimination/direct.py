"""Sparse LU factorisation, by SciPy's SuperLU."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import refusal_for_factors
from evmarkov.solvers.iterative.jacobi import Jacobi, jacobi_step
from evmarkov.solvers.problem import ChainLike, Problem, state_to_pin
from evmarkov.solvers.state import PinnedFactors, state_of

# The rarer the pinned state, the worse the condition of the system. One with less than this share of the highest
# probability is replaced. A higher share would factor more chains twice.
_RARE_STATE = 1e-3

# So many steps of Jacobi's method show where the mass gathers. If they mislead, the price is a second factorisation.
_SEARCH_STEPS = 50


@attrs.frozen
class Direct:
    """SciPy's sparse LU factorisation, SuperLU, in a minimum-degree order.

    It solves every kind of problem. Choose it to compare with a general method. Its cost grows like that of `gth`, and
    is often several times as high. One factorisation for each side serves every later problem on the chain.

    Since it subtracts, it loses tiny probabilities. On a nearly decomposable chain its answer may miss the tolerance,
    or it may meet a pivot of zero. Either raises `AccuracyError`.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.Direct())
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "direct"

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return refusal_for_factors(chain, bytes_per_entry=16)  # a float, its index, and room to grow

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        factors = state_of(problem).lu_factors
        side = problem.side
        if side not in factors:
            factors[side] = _factor(problem, _likely_state(problem))
        x = _substitute(problem, factors[side])

        if problem.rhs is None and _pinned_state_is_rare(x):
            likeliest = int(np.nan_to_num(abs(x)).argmax())
            factors[side] = _factor(problem, likeliest)
            x = _substitute(problem, factors[side])
        return x


def _likely_state(problem: Problem) -> int:
    """The state to pin first."""
    if problem.rhs is not None:
        return state_to_pin(problem)
    x = problem.start()
    step = jacobi_step(problem, Jacobi().omega)
    for _ in range(_SEARCH_STEPS):
        step(x)
    return int(x.argmax())


def _pinned_state_is_rare(x: Array) -> bool:
    """Judge by a stationary vector that is 1 in that state. A NaN, which comes of overflow, counts as rare."""
    return not abs(x).max() * _RARE_STATE <= 1


def _factor(problem: Problem, state: int) -> PinnedFactors:
    from scipy.sparse.linalg import splu

    try:
        matrix, _ = problem.pinned(state)
        # The matrix is diagonally dominant but for the pinned row. So it needs no pivoting, and the order can be chosen
        # for a symmetric pattern.
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise AccuracyError("direct met a pivot of zero: the chain is too nearly decomposable for it.") from None
    return PinnedFactors(factors.solve, state)


def _substitute(problem: Problem, factors: PinnedFactors) -> Array:
    """Solve with the right-hand side of `problem.pinned`, without building its matrix again."""
    if problem.rhs is None:
        load = np.zeros(problem.chain.size)
        load[factors.state] = 1
    else:
        load = problem.rhs.copy()
        load[factors.state] = 0
    return factors.substitute(load)
