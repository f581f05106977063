"""Sparse LU factorisation."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import lacking_room
from evmarkov.solvers.iterative.jacobi import Jacobi, jacobi_step
from evmarkov.solvers.problem import ChainLike, PinnedFactors, Problem

_RARE = 1e-3


@attrs.frozen
class Direct:
    """SciPy's SuperLU, in a minimum-degree order. One factorisation serves every later problem on the chain.

    Its cost is that of `gth`, or somewhat more. Since it subtracts, it loses tiny probabilities, and fails on nearly
    decomposable chains.
    """

    name: ClassVar[str] = "direct"

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_room(chain, bytes_per_entry=16)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        factors = problem.state.lu_factors
        if problem.side not in factors:
            factors[problem.side] = _factor(problem, _likely_state(problem))
        x = _substitute(problem, factors[problem.side])
        if problem.rhs is None and not abs(x).max() * _RARE <= 1:  # the pinned state was a rare one after all
            factors[problem.side] = _factor(problem, int(np.nan_to_num(abs(x)).argmax()))
            x = _substitute(problem, factors[problem.side])
        return x


def _likely_state(problem: Problem) -> int:
    if problem.rhs is not None:
        return next(s for s in (problem.absorbing, problem.likely, 0) if s is not None)
    x, step = problem.start(), jacobi_step(problem, Jacobi().omega)
    for _ in range(50):
        step(x)
    return int(x.argmax())


def _factor(problem: Problem, state: int) -> PinnedFactors:
    from scipy.sparse.linalg import splu

    try:  # the matrix is diagonally dominant but for the pinned row, so it needs no pivoting
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        return PinnedFactors(splu(problem.pinned(state)[0], **options).solve, state)
    except RuntimeError:
        raise AccuracyError("direct met a pivot of zero: the chain is too nearly decomposable for it.") from None


def _substitute(problem: Problem, factors: PinnedFactors) -> Array:
    load = np.zeros(problem.chain.size) if problem.rhs is None else problem.rhs.copy()
    load[factors.state] = problem.rhs is None
    return factors.substitute(load)
