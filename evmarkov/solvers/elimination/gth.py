"""State reduction: the method of Grassmann, Taksar and Heyman."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np
import scipy.sparse

from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import FLOPS_PER_SECOND, refusal_for_factors
from evmarkov.solvers.elimination import dissection
from evmarkov.solvers.elimination.dense_gth import DenseFactors, Underflow
from evmarkov.solvers.elimination.frontal_gth import FrontalFactors
from evmarkov.solvers.problem import ChainLike, Problem, state_to_pin
from evmarkov.solvers.state import Factors, state_of

# Up to this many states, the matrix is dense and NumPy does the work, so that small models wait for no compiler.
# That is a matrix of 18 MB, and about 2e9 operations.
MAX_DENSE_STATES = 1500

# Rounding in a right-hand side is multiplied by the time to reach the root, which is long for a rare one. A root with
# less than this share of the highest probability is replaced. A higher share would factor more chains twice.
_RARE_ROOT = 1e-2

# After an underflow, the state at fault becomes the root. That cannot help where several likely parts lie far apart, so
# only so many roots are tried.
_MOST_ROOTS = 4


_ENDLESS = (
    "From some states the time is too long for floating point. Ask for a nearer target, or for the cdf at some times."
)


class EndlessTimeError(AccuracyError):
    """The time until absorption overflows, so no other method could find it either."""

    def __init__(self, message: str = _ENDLESS) -> None:
        super().__init__(message)


@attrs.frozen(kw_only=True)
class Gth:
    """Gaussian elimination without subtractions, so that every probability is right to rounding, however small.

    This is the state reduction of Grassmann, Taksar and Heyman (1985). It solves every kind of problem. Choose it for
    small chains, for one or two long variables, for tiny probabilities, and for rates that lie far apart.

    It follows the band of the matrix where that is narrow, and nested dissection otherwise. The cost is about the cube
    of the number of states that cut the chain in two: fine for a million states in two dimensions, or some 100,000 in
    three. One factorisation serves every later problem on the chain.

    It raises `LimitError` if the factors do not fit in memory, and `AccuracyError` if it would take too long, or if the
    rates between parts of the chain are below 1e-290.

    max_seconds: it does not begin an elimination that it expects to take longer. The time is estimated from the number
        of operations, and not by a clock. Chains of up to 1,500 states are always eliminated.

    A queue at load 0.1 has 40 customers with the probability 0.9 * 0.1**40:

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 40)
    >>> _ = m.event("arrive", {n: n + 1}, n < 40, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 10)
    >>> result = ev.solve(m, solver=ev.solvers.Gth())
    >>> print(f"{result.distribution[40]:.6e}")
    9.000000e-41
    """

    name: ClassVar[str] = "gth"
    max_seconds: float = math.inf

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return refusal_for_factors(chain, bytes_per_entry=8)  # the fronts are dense, so an entry needs no index

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        state = state_of(problem)
        if state.gth_factors is None:
            state.gth_factors = self._factor(problem, _first_root(problem))

        if problem.absorbing is None:
            if state.exact_distribution is None:
                x = state.gth_factors.stationary()
                state.exact_distribution = x / x.sum()
            distribution = state.exact_distribution
            if problem.rhs is None:
                return distribution.copy()
            if distribution[state.gth_factors.root] < _RARE_ROOT * distribution.max():
                state.gth_factors = None  # to free their memory first
                state.gth_factors = self._factor(problem, int(distribution.argmax()))

        assert problem.rhs is not None
        x = state.gth_factors.solve(np.asarray(problem.rhs, float), problem.side)
        if problem.absorbing is not None and not np.isfinite(x.sum()):
            raise EndlessTimeError
        return x

    def _factor(self, problem: Problem, root: int) -> Factors:
        """Eliminate all states but `root`, or but a likelier one if the rate of reaching `root` underflows."""
        rates = problem.chain.compiled.operator.rates()
        for _ in range(_MOST_ROOTS):
            try:
                return self._eliminate(problem.chain, rates, root)
            except Underflow as failure:
                if problem.absorbing is not None:  # no other state can be the root
                    raise EndlessTimeError from None
                root = failure.state
        raise AccuracyError(
            "gth cannot hold the rates between parts of this chain: they are below 1e-290. "
            "Solve the parts as separate models."
        )

    def _eliminate(self, chain: ChainLike, rates: scipy.sparse.csr_array, root: int) -> Factors:
        if chain.size <= MAX_DENSE_STATES:
            return DenseFactors(rates, root)
        plan = dissection.plan_elimination(chain.compiled, rates, root)
        seconds = plan.flops.sum() / FLOPS_PER_SECOND
        if seconds > self.max_seconds:
            raise AccuracyError(f"gth would take about {seconds:.2g} seconds.")
        return FrontalFactors(rates, plan)


def _first_root(problem: Problem) -> int:
    """The state to leave for last, by what is known before anything is solved."""
    if problem.guess is None:
        return state_to_pin(problem)
    return state_to_pin(problem, default=int(problem.guess.argmax()))
