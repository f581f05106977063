"""The error of the mean of a function f at a time, or of its average up to that time.

Each method computes a distribution x, and reports for the mean x f

    error = rounding * x |f|  +  misplaced * (max f - min f)  +  CORRECTION_SAFETY * |correction| |f|

`rounding` is a relative error of every entry of x. `misplaced` is a probability that may belong to any other state.
`correction` is a vector of about the size of the error of x, entry by entry.

    method          term        comes from                                          is
    uniformization  rounding    the number of steps                                 an estimate
                    misplaced   the Poisson probabilities that are left out         a bound
                                the distance to the limit, if it stops there        a bound, given the limit's error
    squaring        rounding    the number of states and of squarings               an estimate
                    misplaced   the end of the series, entries that are set to 0    an estimate
                    correction  a second run, at another uniformization rate        an estimate
    Krylov          rounding    a constant                                          an estimate
                    misplaced   the residuals of iterative solves                   an estimate
                                the corrections of earlier strides                  an estimate
                                the rounding in a space that cannot grow            an estimate
                    correction  the change over the last two Arnoldi steps          an estimate
                                the rounding of the basis vectors' weights          an estimate
                                the rounding of solves by elimination               an estimate

A "ratio" below is the true error over the reported one, and must stay below 1. The ratios are the worst in
tests/analyses/shared/error_model/test_transient_errors.py, which compares with matrix exponentials in 80 digits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# A correction is the difference of two approximations. If one of them has at most half the error of the other, then
# twice their difference covers the error of either.
CORRECTION_SAFETY = 2


def mean_errors(rounding: float, magnitudes: Array, misplaced: float, spreads: Array) -> Array:
    """The first two terms, for functions with the means of absolute values `magnitudes` and the ranges `spreads`."""
    return rounding * abs(magnitudes) + misplaced * spreads


def correction_errors(magnitudes: Array) -> Array:
    """The third term, given |correction| |f| for each function."""
    return CORRECTION_SAFETY * magnitudes


# Uniformization

# The Poisson probability that is left out, half of it on either side. A standard deviation takes the square root of an
# error, and that of this one is still far below EPSILON.
TAIL = 1e-40

# The same for a first try on a large chain. It is below EPSILON / 200, so it shows only in means that are tiny beside
# the range of their function. The steps beyond the mean grow as sqrt(-log(tail)), so it saves a third of them.
QUICK_TAIL = 1e-18

# The roundings outside the steps: the Poisson weights, the sum over the states and the sum over the steps.
_WEIGHTING_ROUNDINGS = 8


def uniformization_rounding(steps: int) -> float:
    """The relative error of each probability after so many steps.

    A step adds terms that are not negative, so relative errors add up and are never amplified. The worst case is half
    an EPSILON for each operation on an entry. They have both signs, and one EPSILON a step is allowed.
    Evidence: a ratio of 0.13, and of 0.39 with the quick tail and the stop at the limit.
    """
    return EPSILON * (_WEIGHTING_ROUNDINGS + steps)


def poisson_misplaced(mean_steps: float, tail: float, last_step: int, *, averaged: bool) -> float:
    """The weight that is lost by leaving out the Poisson tails, where `last_step` = K is the last count that is kept.

    In an average a count N weighs N / mean_steps, so the counts beyond K weigh P(N >= K), which is P(N = K) more than
    their probability. The weight of the start is exact, and all later steps together weigh less than `mean_steps`.
    """
    if mean_steps == 0:
        return 0.0
    if not averaged:
        return tail
    last_probability = math.exp(last_step * math.log(mean_steps) - mean_steps - math.lgamma(last_step + 1))
    return tail + min(last_probability, mean_steps)


def distance_after_settling(distance: float, limit_error: float) -> float:
    """The probability that any later step can move, given the 1-norm `distance` to a computed limit.

    The distance d to the true limit is at most this sum, and no step increases it. So a later distribution is within
    2 d of the present one in the 1-norm, which is to say that a probability of at most d has moved.
    """
    return distance + limit_error


# Squaring

# The terms of the series for a time of at most one step on average. Those left out sum to about 1 / (e 36!) = 1e-42.
SERIES_TERMS = 36

# Entries below this are set to 0. The product of two that remain is at least 1e-300, and so never a subnormal number,
# with which processors are very slow.
_NEGLIGIBLE_ENTRY = 1e-150

# The second run has this multiple of the uniformization rate. Any factor above 1 will do that is no power of 2, which
# would repeat the same roundings.
SECOND_RATE_FACTOR = 1.37

# The roundings of one squaring that do not depend on the size. The first squaring inherits those of the series.
_SQUARING_ROUNDINGS = 16

# Added to the number of steps, so that even the shortest time is charged two squarings.
_LEAST_STEPS = 4


def squaring_rounding(size: int, mean_steps: float) -> float:
    """The relative error of each probability, for a chain of `size` states and a time of `mean_steps` steps.

    There are log2(mean_steps) squarings. In each an entry is a sum of `size` terms that are not negative, whose
    roundings add up like a random walk. Evidence, with the correction: a ratio of 0.05.
    """
    squarings = math.log2(_LEAST_STEPS + mean_steps)
    return EPSILON * (_SQUARING_ROUNDINGS + math.sqrt(size)) * squarings


def negligible_entry(size: int, mean_steps: float) -> float:
    """The entries that may be set to 0, in a matrix of `size` states that is followed for `mean_steps` steps.

    A row loses less than `size` such entries each time that its matrix is applied, and the squares together stand for
    at most `mean_steps` applications. Over a very long time the threshold is lowered, to keep that loss below TAIL.
    """
    return min(_NEGLIGIBLE_ENTRY, TAIL / (size * max(mean_steps, 1)))


def squaring_misplaced(time: float) -> float:
    """What the end of the series and the entries that are set to 0 may lose. At the time 0 neither is used."""
    if time > 0:
        return TAIL
    return 0.0


# Krylov steps. The constants are choices that are measured together. Evidence: a ratio of 0.23 with solves by
# elimination, and of 0.48 with iterative ones. The chains there are small, so it says little about strides.

# For combining the basis vectors into a distribution.
KRYLOV_ROUNDING = 16 * EPSILON

# Elimination does not subtract, so a solve is right to a few roundings relative to its right-hand side.
_ELIMINATION_ROUNDINGS = 8

# The error of a solve enters the Hessenberg matrix too, and so the weights of all basis vectors.
_SOLVE_SAFETY = 10

# The weights of the basis vectors come from a Schur form, an inverse and an exponential, all of which subtract. So a
# weight has an error relative to the length of x, however small it is itself. Most of that shows in the change of the
# weights, and the first constant is for the rest. A space that cannot grow has no change, and gets the second too.
# Without them the ratio is 1e12, for a probability of 1e-13.
_WEIGHT_ROUNDINGS = 16
_EXHAUSTED_ROUNDINGS = 128


def elimination_error(rhs_norm: float) -> float:
    """The 1-norm of the error of v A by elimination, given that of v. A is stochastic, so it amplifies nothing."""
    return _ELIMINATION_ROUNDINGS * EPSILON * rhs_norm


def iteration_error(residual_norm: float, memory: float) -> float:
    """The 1-norm of the error of v A by iteration, given that of its residual r.

    The error is r (g - Q)^-1, so with `memory` = 1 / g this is a bound. A residual that sums to 0 dies away within the
    chain's own memory, and with that as `memory` it is an estimate: see `error_model.memory`.
    """
    return memory * residual_norm


def misplaced_by_solves(solve_error: float) -> float:
    """What the solves misplace, given the sum of their errors, each times the weight of its basis vector."""
    return _SOLVE_SAFETY * solve_error


def weight_rounding(start_length: float, basis: Sequence[Array]) -> Array:
    """What the roundings of the weights do to each entry, taken as independent. `start_length` is the 2-norm of x."""
    squares = np.zeros(len(basis[0]))
    for vector in basis:
        squares += vector * vector
    return _WEIGHT_ROUNDINGS * EPSILON * start_length * np.sqrt(squares)


def misplaced_when_exhausted(start_length: float, basis_sums: Sequence[float]) -> float:
    """What rounding misplaces in a space that cannot grow, given the 1-norm of each basis vector."""
    return _EXHAUSTED_ROUNDINGS * EPSILON * start_length * sum(basis_sums)


def correction_with_elimination(change: Array, solve_error: float, envelope: Array) -> Array:
    """A correction that includes the errors of solves by elimination.

    Their rounding stays in the states where it arises. So it is not misplaced, but shared out in proportion to
    `envelope`, the sum of the absolute values of the terms that make up the distribution.
    """
    total = envelope.sum()
    if total == 0:
        return abs(change)
    return abs(change) + misplaced_by_solves(solve_error) * envelope / total
