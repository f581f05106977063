"""The proven error of the mean x f of a function f, for any vector x over a finite chain.

    error = distance * (max f - min f + 2 function_error)     x is not the stationary distribution
          + 2 summation_error * x |f|                         the sums x f and x 1 are rounded
          + function_error                                    so is f itself
          + underflow

Every term is a bound. Let v be 0 in a state s and have Q v <= -c < 0 elsewhere, so that v / c bounds the mean time to
reach s. The solution h of Q h = pi f - f with h(s) = 0 then has |h| <= (max f - min f) v / c, and x f - pi f is
-(x Q) h for any distribution x. So

    distance = sum(|x Q| v) / c.

Nothing is assumed about where x and v came from. Each product is bounded with its rounding, by the standard model of
floating-point arithmetic (Higham, 2002, chapter 3): a sum of n products is off by at most n EPSILON / 2 times the sum
of their absolute values, to first order. Counting a whole EPSILON for each term covers the higher orders.

In test_proof_errors.py, on vectors that are wrong in the worst way, the true error reaches 0.999998 of this bound.
"""

from __future__ import annotations

import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# A product that underflows is off by less than 2.3e-308, even if it is flushed to 0. This covers 1e17 of them.
_UNDERFLOW = 1e-290

# The bounds are computed in floating point too, as sums of positive terms. One of 2**32 terms is off by at most
# 2**32 * EPSILON = 9.5e-7 of itself.
_SLACK = 1 + 1e-6

# Keeps a divisor positive. The quotient is then so large that the proof is refused.
_LEAST_DIVISOR = 1e-300


def summation_error(states: int) -> float:
    """The relative error of a sum over the states, in any order. The 32 is room for the few operations around it."""
    return EPSILON * (states + 32)


def product_error(terms: int) -> float:
    """The error of an entry of x Q or Q v, relative to the sum of the absolute values of its terms.

    `terms` is the most that a row or a column of Q has. They count twice, since the diagonal is a rounded sum of as
    many rates. The 8 is room for the few operations that join the two sums.
    """
    return EPSILON * (2 * terms + 8)


def formula_error(first_order_error: float) -> float:
    """The error of a formula. `running_errors` gives a finite first order only where the higher ones are smaller."""
    return 2 * first_order_error


def descent_bounds(drift: Array, times: Array, exit_rates: Array, relative_error: float, rate_error: float) -> Array:
    """A lower bound on -Q v in each state, given the computed `drift` Q v of the `times` v.

    `relative_error` is the `product_error`. `rate_error` bounds the sum of the errors of the rates out of any state,
    each of which multiplies a difference of two times.
    """
    longest_time = float(np.max(abs(times)))
    # The sum of the absolute terms of a product is at most the product itself, plus twice its diagonal term.
    return -drift - relative_error * (abs(drift) + 2 * exit_rates * abs(times)) - 2 * rate_error * longest_time


def widen_residual(residual: Array, x: Array, exit_rates: Array, relative_error: float) -> None:
    """Turn the computed |x Q| into an upper bound on the true one, in place."""
    residual += relative_error * (residual + 2 * exit_rates * x) + _UNDERFLOW * (1 + exit_rates)


def class_distance(weighted_residual: float, rate_error: float, longest_time: float, least_descent: float) -> float:
    """The `distance` in an irreducible chain. `weighted_residual` is sum(|x Q| v), and `least_descent` is c.

    An error in a rate moves flow between two states, whose values of h differ by at most (max f - min f) max(v) / c.
    """
    return _SLACK * (weighted_residual + rate_error * longest_time) / least_descent


def weights_distance(restart_distance: float, class_shares: Array, weights: Array, summation: float) -> float:
    """What the chances of ending in each of several closed classes add to the `distance`.

    The chances are in proportion to `class_shares`, which are probabilities in a chain whose own distance is
    `restart_distance`. The numerator and the denominator of a chance can each be off by that much. `weights` are the
    probabilities that x really gives to the classes.
    """
    share_error = restart_distance + summation
    total_share = class_shares.sum()
    quotient_error = 2 * share_error / max(total_share - share_error, _LEAST_DIVISOR)
    mismatch = abs(weights - class_shares / total_share).sum()
    return quotient_error + mismatch + summation


def mean_errors(
    distance: float, low: Array, high: Array, magnitudes: Array, function_errors: Array, summation: float
) -> Array:
    """The error of each function's mean. `low` and `high` bound its computed values, and `magnitudes` holds x |f|."""
    from_vector = distance * (high - low + 2 * function_errors)
    from_sums = 2 * summation * magnitudes
    from_underflow = np.where(high > low, _UNDERFLOW, 0.0)
    return _SLACK * (from_vector + from_sums + function_errors + from_underflow)
