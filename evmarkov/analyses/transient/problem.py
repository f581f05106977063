"""What the methods for transient measures are given, and what they return."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model.transient import correction_errors, mean_errors
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.limiting.memory import estimated_memory
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.solvers.auto import Auto

# The uniformization rate over the largest exit rate. At 1, the chance of staying, 1 - exit rate / uniformization rate,
# would lose all its digits, and the steps might be periodic and never settle. Each percent costs as many more steps.
_RATE_MARGIN = 1.02

# The uniformization rate of a chain in which nothing happens. It can be divided by, and asks for next to no steps.
_IDLE_RATE = 1e-300

# Sets the first aim of the solve for the limit, which is then improved as far as it goes.
_LIMIT_RTOL = 1e-11


class Limit(NamedTuple):
    """The distribution that the chain tends to."""

    vector: Array
    error: float  # an estimate of the 1-norm of its error
    solution: LimitingDistribution


@attrs.frozen(eq=False, slots=False)
class InitialValueProblem:
    """The equation x'(t) = x(t) Q, where x(0) is `start`: probabilities by state number.

    A discrete chain has Q = P - I, and its times are whole numbers of slots. With `averaged`, what is wanted is not
    x(t), but its average over the time from 0 to t.
    """

    chain: CompiledChain
    start: Mapping[int, float]
    averaged: bool = False

    @property
    def discrete(self) -> bool:
        return self.chain.table.discrete

    def initial(self) -> Array:
        """x(0), as a new vector."""
        x = np.zeros(self.chain.size)
        x[list(self.start)] = list(self.start.values())
        return x

    @functools.cached_property
    def uniformization_rate(self) -> float:
        """A rate q for which I + Q / q is a stochastic matrix. In discrete time a step is a slot."""
        if self.discrete:
            return 1.0
        fastest = float(self.chain.operator.exit_rates().max())
        if fastest == 0:
            return _IDLE_RATE
        return _RATE_MARGIN * fastest

    @functools.cached_property
    def limit(self) -> Limit:
        """The limit of x(t). Raises `AccuracyError` if it cannot be solved for."""
        solution = LimitingDistribution(self.chain, self.start, Auto(), _LIMIT_RTOL)
        approximation = solution.closest()
        return Limit(approximation.vector, approximation.distance(), solution)

    @functools.cached_property
    def memory(self) -> float:
        """For how long an irreducible chain remembers a disturbance. Raises `AccuracyError` if that cannot be had."""
        equilibrium = self.limit.solution.solves[0]
        return estimated_memory(equilibrium.problem, self.limit.vector, equilibrium.hitting_times())


class Means(NamedTuple):
    """The means of some functions at one time, or their averages up to it."""

    values: Array
    errors: Array
    likely_state: int  # the number of a state of high probability at that time


@attrs.frozen(eq=False)
class StateFunctions:
    """The functions of the state whose means are wanted."""

    moments: Callable[[Array], Array]
    """Sums a vector against each function, and then against those of their absolute values that differ from them."""
    absolute: Array
    """For each function, the place of its absolute value among the moments."""
    spreads: Array
    """For each function, its greatest value less its least."""

    def means(self, x: Array, rounding: float, misplaced: float, correction: Array | None) -> Means:
        """The means under the distribution x. The error model defines the three terms of its error."""
        means = self.from_moments(self.moments(x), rounding, misplaced, int(x.argmax()))
        if correction is None:
            return means
        magnitudes = self.moments(abs(correction))[self.absolute]
        return means._replace(errors=means.errors + correction_errors(magnitudes))

    def from_moments(self, moments: Array, rounding: float, misplaced: float, likely_state: int) -> Means:
        """The same, for a distribution of which only the moments were kept."""
        errors = mean_errors(rounding, moments[self.absolute], misplaced, self.spreads)
        return Means(moments[: len(self.spreads)], errors, likely_state)
