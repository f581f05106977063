"""The errors of a passage time T: of its probability, moments, distribution and quantiles, and what `response` adds.

The probability, the moments and the Laplace transform are each a mean s x, where s is the start and x solves
Q x + b = 0, with b >= 0, on the states that can still reach the target. With m the mean times to leave those states,

    error = (solve.rounding + start.rounding) * s x  +  solve.residual * s m  +  start.misplaced * max x

    solve.rounding   the relative error of every entry of x                              an estimate
    solve.residual   the largest residual r, with its own rounding; 0 for elimination    a bound, but for that rounding
    start.rounding   the relative error of every entry of s                              an estimate
    start.misplaced  the probability in s that may belong to any other state             an estimate

The second term holds since the error of x is (-Q)^-1 r, where (-Q)^-1 has no negative entry and its rows sum to m.

The variance and the conditional mean combine such means, and their errors to first order. The cdf and the density are
transient measures: they have the error of transient.py, and the two terms of the start. A quantile has the error of the
cdf over the density. In an unbounded model the probability and the moments also get the terms of truncation.py, and the
distribution those of projection.py.

A "ratio" below is the true error over the reported one, and must stay below 1. The ratios are the worst in
tests/analyses/shared/error_model/test_passage_errors.py, which compares with exact fractions and closed forms.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.floats import EPSILON


class StartError(NamedTuple):
    """The error of the distribution from which the time is counted."""

    rounding: float
    misplaced: float


class SolveError(NamedTuple):
    """The error of the solution of one linear system."""

    rounding: float
    residual: float


# The start

# A start that the user gives is exact, but for one rounding in each probability and one in its product with x.
GIVEN_START = StartError(rounding=EPSILON, misplaced=0.0)


def arrival_start_error(rounding: float, misplaced: float, relative_rate: float) -> StartError:
    """The error of the distribution that arrivals leave behind, given that of the stationary distribution p.

    That start is p a / sum(p a), where a is the rate of joining in each state. A relative error of p enters both the
    numerator and the denominator, so it counts twice. A misplaced probability weighs at most max(a) / sum(p a), and
    `relative_rate` is the reciprocal of that. Evidence: a ratio of 0.09.
    """
    return StartError(2 * rounding + GIVEN_START.rounding, misplaced / relative_rate)


# One linear system

# The roundings of an elimination that do not depend on the size of the chain.
_ELIMINATION_ROUNDINGS = 16

# An iteration's error is in its residual. This is for the sum over the start alone.
_ITERATION_ROUNDING = 4 * EPSILON

# A residual is the difference of two sums, each of about exit rate * x, and each is allowed one EPSILON.
_RESIDUAL_ROUNDING = 2 * EPSILON

# An elimination is trusted while no residual is over this multiple of its rounding. It is a choice: the test is there
# to catch overflow and underflow, which miss by far more, and a lower one would refuse sums of many terms.
_TRUSTED_RESIDUAL = 1e5

# Below this a residual says nothing: EPSILON times such a number is all but subnormal.
_UNDERFLOW = 1e-290

# The mean times have the relative error r / (1 - r), which from here on is as large as they are.
LARGEST_RESIDUAL = 0.5


def elimination_error(size: int, extents: Sequence[int]) -> SolveError:
    """The error of substitution or of GTH elimination, for `size` states whose variables take `extents` values.

    Neither subtracts, so an entry gathers about one rounding for each state on a path to the target. A path across the
    states is as long as the sum of the extents. The square root stands for the roundings of all other states, which add
    up like a random walk. Evidence: a ratio of 0.05 for substitution, and of 0.06 for elimination.
    """
    path_length = min(size, sum(extents) + int(size**0.5))
    return SolveError(rounding=EPSILON * (_ELIMINATION_ROUNDINGS + path_length), residual=0.0)


def residual_rounding(exit_rates: Array, x: Array) -> Array:
    """The rounding of each entry of a computed residual."""
    return _RESIDUAL_ROUNDING * exit_rates * abs(x)


def is_only_rounding(residual: Array, rounding: Array) -> bool:
    """Whether the absolute residuals of an elimination are small enough for `elimination_error` to apply."""
    return bool(np.all(residual <= _TRUSTED_RESIDUAL * rounding + _UNDERFLOW))


def iteration_error(residual: Array, rounding: Array) -> SolveError:
    """The error of any other solve, from its absolute residuals and their rounding. Evidence: a ratio of 0.03."""
    return SolveError(rounding=_ITERATION_ROUNDING, residual=float((residual + rounding).max()))


def mean_times_error(solve: SolveError) -> float:
    """The relative error of the mean times m, which solve Q m + 1 = 0.

    A residual r leaves an error of at most r m. The true m is at most the computed one over 1 - r.
    """
    return solve.rounding + solve.residual / (1 - solve.residual)


# The measures

# The conditional mean is w / p, where w solves a system whose right-hand side is the chances of success. The relative
# error of p stands for that of those chances too, so it counts twice. The third is a margin, since the chances from
# other states than the start may be less accurate. The ratios above include the conditional mean.
_CONDITIONAL_SAFETY = 3


def mean_error(mean: float, largest: float, solve: SolveError, start: StartError, mean_time: float) -> float:
    """The formula at the top, where `mean` is s x, `largest` is max x and `mean_time` is s m."""
    return (solve.rounding + start.rounding) * mean + solve.residual * mean_time + start.misplaced * largest


def mean_time_error(mean: float, largest: float, times_error: float, start: StartError) -> float:
    """The same for x = m, whose relative error `times_error` includes the residual."""
    return (times_error + start.rounding) * mean + start.misplaced * largest


def probability_error(later_error: float, at_once: float, start: StartError) -> float:
    """The error of a sum of two probabilities: that of starting in the target, and a mean for getting there later."""
    return later_error + start.rounding * at_once


def conditional_mean_error(mean: float, weighted_error: float, probability: Estimate) -> float:
    """The error of `mean` = w / p, where w is the mean of T over the paths that succeed, and 0 over the others."""
    return (weighted_error + _CONDITIONAL_SAFETY * mean * probability.error) / probability.value


def variance_error(mean: Estimate, half_moment: Estimate, times_error: float, *, discrete: bool) -> float:
    """The error of 2 h - mean^2, or in discrete time of 2 h - mean - mean^2, where h is `half_moment`.

    The right-hand side for h is the mean times, so h also has their relative error, `times_error`.
    """
    slope = 2 * mean.value
    if discrete:
        slope += 1
    return 2 * (half_moment.error + times_error * half_moment.value) + mean.error * slope


def distribution_error(value: float, transient_error: float, spread: float, start: StartError) -> float:
    """The error of the cdf or the density, which is the mean of a function whose range is `spread`."""
    return transient_error + start.rounding * value + start.misplaced * spread


# Quantiles

# The relative width to which a root is bracketed. It is a choice, of 45 EPSILON: Brent's method takes no less than 4,
# and below the rounding of the cdf further steps gain nothing.
QUANTILE_RTOL = 1e-14

# Keeps a density of 0 from being divided by. The error is then huge, and the quantile is refused.
_LEAST_DENSITY = 1e-300


def quantile_error(time: float, cdf_error: float, density: float) -> float:
    """The error of the root of cdf(t) = p, to first order. Evidence: a ratio of 0.04."""
    return QUANTILE_RTOL * time + cdf_error / max(density, _LEAST_DENSITY)
