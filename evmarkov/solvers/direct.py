"""Sparse LU factorisation."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np

from evmarkov.compiler.chain import Chain
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.elimination_cost import lacking_room
from evmarkov.solvers.jacobi import Jacobi
from evmarkov.solvers.problem import Problem

_RARE = 1e-3


@attrs.frozen
class Direct:
    """SciPy's SuperLU, in a minimum-degree order. One factorisation serves every later problem on the chain.

    Its cost is that of `gth`, or somewhat more. Since it subtracts, it loses tiny probabilities, and fails on nearly
    decomposable chains.
    """

    name: ClassVar[str] = "direct"

    def refusal(self, chain: Chain) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_room(chain, bytes_per_entry=16)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        key = f"direct {problem.side}"
        if key not in problem.cache:
            problem.cache[key] = _factor(problem, _likely_state(problem))
        x = _substitute(problem, *problem.cache[key])
        if problem.rhs is None and not abs(x).max() * _RARE <= 1:  # the pinned state was a rare one after all
            problem.cache[key] = _factor(problem, int(np.nan_to_num(abs(x)).argmax()))
            x = _substitute(problem, *problem.cache[key])
        return x


def _likely_state(problem: Problem) -> int:
    if problem.rhs is not None:
        return next(s for s in (problem.absorbing, problem.likely, 0) if s is not None)
    x, step = problem.start(), Jacobi()._step(problem)
    for _ in range(50):
        step(x)
    return int(x.argmax())


def _factor(problem: Problem, state: int) -> tuple[Any, int]:
    from scipy.sparse.linalg import splu

    try:  # the matrix is diagonally dominant but for the pinned row, so it needs no pivoting
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        return splu(problem.pinned(state)[0], **options), state
    except RuntimeError:
        raise AccuracyError("direct met a pivot of zero: the chain is too nearly decomposable for it.") from None


def _substitute(problem: Problem, factors: Any, state: int) -> Array:
    load = np.zeros(problem.chain.size) if problem.rhs is None else problem.rhs.copy()
    load[state] = problem.rhs is None
    return factors.solve(load)
