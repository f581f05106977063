"""State reduction: the method of Grassmann, Taksar and Heyman."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import FLOPS_PER_SECOND, lacking_room
from evmarkov.solvers.elimination import dissection
from evmarkov.solvers.elimination.dense_gth import DenseFactors, Underflow
from evmarkov.solvers.elimination.frontal_gth import FrontalFactors
from evmarkov.solvers.problem import ChainLike, Problem

DENSE = 1500  # up to this many states, a dense matrix in NumPy

_RARE = 1e-2


@attrs.frozen(kw_only=True)
class Gth:
    """Gaussian elimination without subtractions, so that every probability is right to rounding, however small.

    It follows the band where that is narrow, and nested dissection otherwise. The cost is about the cube of the number
    of states that cut the chain in two: fine for a million states in two dimensions, or some 100,000 in three. It
    gives up where it expects to take over `max_seconds`. One factorisation serves every later problem on the chain.
    """

    name: ClassVar[str] = "gth"
    max_seconds: float = math.inf

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return lacking_room(chain, bytes_per_entry=8)

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        state = problem.state
        if state.gth_factors is None:
            guessed = 0 if problem.guess is None else int(problem.guess.argmax())
            root = next(s for s in (problem.absorbing, problem.likely, guessed) if s is not None)
            state.gth_factors = self._factors(problem, root)
        if problem.absorbing is None:
            if state.exact_distribution is None:
                x = state.gth_factors.stationary()
                state.exact_distribution = x / x.sum()
            exact = state.exact_distribution
            if problem.rhs is None:
                return exact.copy()
            # Rounding in a right-hand side is multiplied by the time to reach the root.
            if exact[state.gth_factors.root] < _RARE * exact.max():
                state.gth_factors = None  # to free their memory first
                state.gth_factors = self._factors(problem, int(exact.argmax()))
        assert problem.rhs is not None
        return state.gth_factors.solve(np.asarray(problem.rhs, float), problem.side)

    def _factors(self, problem: Problem, root: int) -> DenseFactors | FrontalFactors:
        rates = problem.chain.compiled.operator.rates()
        for _ in range(1 if problem.absorbing is not None else 4):
            try:
                if problem.chain.size <= DENSE:
                    return DenseFactors(rates, root)
                plan = dissection.plan(problem.chain.compiled, rates, root)
                if (seconds := plan.flops.sum() / FLOPS_PER_SECOND) > self.max_seconds:
                    raise AccuracyError(f"gth would take about {seconds:.2g} seconds.")
                return FrontalFactors(rates, plan)
            except Underflow as failure:
                root = failure.state
        raise AccuracyError(
            "gth cannot hold the rates between parts of this chain: they are below 1e-290. "
            "Solve the parts as separate models."
        )
