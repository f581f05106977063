"""The time T until a chain first enters a set of states, the target: a phase-type distribution (Neuts, 1981).

A state is *hopeless* if it cannot reach the target, and *undecided* if it can but is not in it. With Q the generator on
the undecided states, s the start there, and a the rates from them into the target,

    P(0 < T < inf) = s h       where  Q h + a = 0,
    E T            = s m       where  Q m + 1 = 0,
    E T^2 / 2      = s u       where  Q u + m = 0.

In discrete time, where Q = P - I, the last is E T (T + 1) / 2.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.analyses.passage.equations import AbsorbingEquations, StateValues
from evmarkov.analyses.shared.error_model import passage as error_model
from evmarkov.analyses.shared.error_model.passage import GIVEN_START, StartError
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import Evolution
from evmarkov.analyses.transient.problem import InitialValueProblem, Means, StateFunctions
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.matrices import with_exits
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import Estimate, missing
from evmarkov.solvers.problem import Solver

# The second moment is at least the square of the mean, which beyond this is no float.
_LARGEST_MEAN = math.sqrt(sys.float_info.max)


class DistributionPoint(NamedTuple):
    """The distribution of T at one time."""

    cdf: Estimate
    pdf: Estimate
    undecided: Estimate  # the probability of an undecided state: 1 - cdf without subtraction, if none is hopeless


class _MeanTimes(NamedTuple):
    """The mean time from each undecided state until the chain leaves them all."""

    values: Array
    relative_error: float


class Absorption:
    """The probability, the moments and the distribution of T.

    `start` gives probabilities by state number, and `target` is a mask over the states.
    """

    def __init__(
        self,
        chain: CompiledChain,
        start: Mapping[int, float],
        target: Array,
        solver: Solver,
        *,
        start_error: StartError = GIVEN_START,
    ) -> None:
        self.discrete = chain.table.discrete
        self.method = "substitution"  # that of the latest solve
        self._chain = chain
        self._solver = solver
        self._start_error = start_error

        rates = _stopped_rates(chain, target)
        self._initial = np.zeros(chain.size)
        self._initial[list(start)] = list(start.values())
        self.at_once = float(self._initial[target].sum())  # P(T = 0)

        visited = reachable(rates, np.flatnonzero(self._initial))
        hopeful = reachable(rates.T.tocsr(), np.flatnonzero(target))
        self.hopeless = visited & ~hopeful
        self._undecided = np.flatnonzero(visited & hopeful & ~target)

        # All of these have a row for each undecided state.
        self._start = self._initial[self._undecided]
        self._rates_to_all = rates[self._undecided]
        self._rates_within = self._rates_to_all[:, self._undecided]
        self._success_rates = self._rates_to_all @ target
        self._failure_rates = self._rates_to_all @ self.hopeless
        self._equations = self._equations_with(discount_rate=0.0)

    def measures(self) -> dict[str, Estimate]:
        """`probability`, `mean` and `variance`, and also `conditional_mean` if the target may be missed."""
        if not self.hopeless.any():
            return {"probability": Estimate(1, 0), **self._moments()}

        chances = self._solve(self._equations, self._success_rates)
        success = self._plus_at_once(self._mean_over_start(chances))
        probability = Estimate(min(success.value, 1), success.error)

        infinite = missing("infinite", "with positive probability it never happens", math.inf)
        return {
            "probability": probability,
            "mean": infinite,
            "variance": infinite,
            "conditional_mean": self._conditional_mean(chances.x, probability),
        }

    def laplace(self, s: float) -> Estimate:
        """E exp(-s T), which is the chance to reach the target before an exponential time of rate s is over."""
        chances = self._solve(self._equations_with(discount_rate=s), self._success_rates)
        return self._plus_at_once(self._mean_over_start(chances))

    @property
    def longest_mean_time(self) -> float:
        """That until it is decided whether the target is reached, from the worst state."""
        return float(self._mean_times.values.max(initial=0))

    def greatest_count(self, rates: Array) -> float:
        """The mean number of firings of an event with these rates until the end, from the state with the most."""
        return float(self._solve(self._equations, rates[self._undecided]).x.max(initial=0))

    def distribution(self, times: Sequence[float], tolerance: Tolerance) -> list[DistributionPoint]:
        """The distribution at each time. In discrete time, `pdf` is the probability of exactly that slot."""
        if not self.discrete:
            return self._transient_points(times, tolerance)

        # The flow into the target in one slot is the chance of being there first in the next.
        slots_before = [max(time - 1, 0) for time in times]
        both = self._transient_points([*times, *slots_before], tolerance)
        points = []
        for time, point, before in zip(times, both, both[len(times) :]):
            pdf = before.pdf if time > 0 else point.cdf
            points.append(point._replace(pdf=pdf))
        return points

    # The moments

    def _moments(self) -> dict[str, Estimate]:
        """The mean and the variance, where the target is sure to be reached."""
        times, times_error = self._mean_times
        value = float(self._start @ times)
        error = error_model.mean_time_error(value, times.max(initial=0), times_error, self._start_error)
        mean = Estimate(value, error)
        if mean.value > _LARGEST_MEAN:
            raise AccuracyError(
                f"The mean time is {mean.value:.3g}, so its square is too large for floating point. "
                "Use a longer unit of time, or a nearer target."
            )

        half_moment = self._mean_integral(times)
        second_moment = 2 * half_moment.value
        if self.discrete:
            second_moment -= mean.value
        variance = max(second_moment - mean.value**2, 0)
        variance_error = error_model.variance_error(mean, half_moment, times_error, discrete=self.discrete)
        return {"mean": mean, "variance": Estimate(variance, variance_error)}

    def _conditional_mean(self, chances: Array, probability: Estimate) -> Estimate:
        """E(T | T is finite). The time in each state counts with the chance of success from there."""
        if probability.value == 0:
            return missing("undefined", "it never happens")
        weighted = self._mean_integral(chances)
        mean = weighted.value / probability.value
        return Estimate(mean, error_model.conditional_mean_error(mean, weighted.error, probability))

    @functools.cached_property
    def _mean_times(self) -> _MeanTimes:
        solution = self._solve(self._equations, np.ones(len(self._undecided)))
        if not solution.error.residual < error_model.LARGEST_RESIDUAL:  # also if it is NaN
            raise AccuracyError(
                f"{self.method} could not solve for the mean times: they are too long beside the fastest rates."
            )
        return _MeanTimes(solution.x, error_model.mean_times_error(solution.error))

    # Linear solves

    def _chain_with_exits(self, *exits: Array) -> CompiledChain:
        """The chain on the undecided states, and after them one absorbing state for each vector of rates."""
        rates = with_exits(self._rates_within, *exits)
        # The new states borrow the variables' values of any other.
        lender = self._undecided[-1] if len(self._undecided) else 0
        return self._chain.with_matrix(rates, np.append(self._undecided, np.full(len(exits), lender)))

    def _equations_with(self, discount_rate: float) -> AbsorbingEquations:
        """The equations on the undecided states, each of which is also left at the discount rate."""
        exit_rates = self._success_rates + self._failure_rates + discount_rate
        return AbsorbingEquations(self._chain_with_exits(exit_rates), self._solver)

    def _solve(self, equations: AbsorbingEquations, rhs: Array) -> StateValues:
        solution = equations.solve(rhs)
        if solution.method is not None:
            self.method = solution.method
        return solution

    def _mean_over_start(self, solution: StateValues) -> Estimate:
        mean = float(self._start @ solution.x)
        mean_time = 0.0
        if solution.error.residual != 0:  # only a residual needs the mean times, which take another solve
            mean_time = float(self._start @ self._mean_times.values)
        largest = solution.x.max(initial=0)
        return Estimate(mean, error_model.mean_error(mean, largest, solution.error, self._start_error, mean_time))

    def _mean_integral(self, values: Array) -> Estimate:
        """The mean integral of a function with these values in the undecided states, until the chain leaves them."""
        return self._mean_over_start(self._solve(self._equations, values))

    def _plus_at_once(self, later: Estimate) -> Estimate:
        """Add the probability of starting in the target to that of getting there later."""
        error = error_model.probability_error(later.error, self.at_once, self._start_error)
        return Estimate(self.at_once + later.value, error)

    # The distribution, as transient measures

    @functools.cached_property
    def _functions(self) -> StateFunctions:
        """The functions whose means are the fields of a `DistributionPoint`, on the chain of `_evolution`."""
        success = len(self._undecided)  # the number of the state that stands for the target
        entrances = np.flatnonzero(self._success_rates)
        entrance_rates = self._success_rates[entrances]
        moments = functools.partial(_distribution_moments, success, entrances, entrance_rates)  # which can be pickled
        spreads = np.array([1, self._success_rates.max(initial=0), 1])
        return StateFunctions(moments, absolute=np.arange(len(spreads)), spreads=spreads)  # none is negative

    @functools.cached_property
    def _evolution(self) -> Evolution:
        """That of the undecided states, followed by one state for the target and one for all hopeless states."""
        chain = self._chain_with_exits(self._success_rates, self._failure_rates)
        initial = np.append(self._start, [self.at_once, self._initial[self.hopeless].sum()])
        rows = np.flatnonzero(initial)
        start = dict(zip(rows.tolist(), initial[rows].tolist()))
        return Evolution(InitialValueProblem(chain, start), self._functions)

    def _transient_points(self, times: Sequence[float], tolerance: Tolerance) -> list[DistributionPoint]:
        def excess_of(time: float, means: Means) -> float:
            return tolerance.largest_excess(self._as_point(means)._asdict())

        return [self._as_point(means) for means in self._evolution(times, excess_of)]

    def _as_point(self, means: Means) -> DistributionPoint:
        values = np.maximum(means.values, 0)  # the Krylov method subtracts
        estimates = []
        for value, transient_error, spread in zip(values, means.errors, self._functions.spreads):
            error = error_model.distribution_error(value, transient_error, spread, self._start_error)
            estimates.append(Estimate(value, error))
        return DistributionPoint(*estimates)


def _distribution_moments(success: int, entrances: Array, entrance_rates: Array, x: Array) -> Array:
    """The fields of a `DistributionPoint`, from a distribution over the undecided states and then the target."""
    cdf = x[success]
    pdf = (x[entrances] * entrance_rates).sum()
    undecided = x[:success].sum()
    return np.array([cdf, pdf, undecided])


def _stopped_rates(chain: CompiledChain, target: Array) -> scipy.sparse.csr_array:
    """The chain's rates, without those out of the target."""
    outside = scipy.sparse.diags_array((~target).astype(float))
    rates = scipy.sparse.csr_array(outside @ chain.operator.rates())
    rates.eliminate_zeros()
    return rates
