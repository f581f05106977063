"""The error of a stationary vector x, and of the mean x f of a function f under it.

    error = rounding * x |f|                     an estimate
          + 2 |e f| + |e| |f| / 10               an estimate
          + misplaced * (max f - min f)          an estimate

Here e is the correction: an approximation of pi - x, for the true distribution pi. Where elimination is affordable, e
is the difference from its answer and nothing is misplaced. Elsewhere e comes from an iteration on e Q = -x Q, and
`misplaced` is the probability that this iteration may have missed.

Each "worst ratio" below is the largest true error over the reported one in test_stationary_errors.py.
"""

from __future__ import annotations

import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

SINGLE_STATE_ROUNDING = EPSILON
"""The vector (1) is exact. This is for the value of the function."""

SAME_VECTOR_RTOL = 4 * EPSILON
"""A vector this near to that of elimination needs no correction: the gap is a quarter of `_BASE_ROUNDINGS`."""

# The roundings that even the smallest chain has, in units of EPSILON: in the rates, in normalising the vector, and in
# the sum that makes a mean. A choice, whose evidence is that of the two functions that use it.
_BASE_ROUNDINGS = 16

# Multiplying a class's vector by its weight rounds once, by at most 1.1e-16 and mostly by far less.
_WEIGHTING_ROUNDING = 1e-16

# If e were exact, |e f| would be the error of x f itself. Doubling it lets e f fall short by half.
_CORRECTION_MARGIN = 2

# An e from an iteration may cancel in e f where the true error does not, so this share of |e| |f| counts whatever the
# signs. A choice: at 1, every mean of a function with both signs or a large offset would be held to the worst case.
_UNCANCELLED_SHARE = 0.1

# A state below this probability is taken to lie on no path that matters. A choice, far below any default tolerance.
_NEGLIGIBLE_PROBABILITY = 1e-30

_MISSED_SHARE = 1 / 8


def elimination_rounding(distribution: Array, extents: int) -> float:
    """The relative error in the probabilities from `gth`. `extents` is the sum of the lengths of the variables.

    Elimination subtracts nothing, so nothing amplifies its roundings (O'Cinneide, 1993). But each probability is
    computed from those before it, so they add up along a path through the chain, by up to EPSILON / 2 a step. The
    length of that path is estimated as one crossing of every variable's range, plus the square root of the number of
    states for the sums over them.

    Worst ratio: 0.1, on queues of up to 1,400 places and with probabilities down to 1e-259.
    """
    occupied_states = int(np.count_nonzero(distribution > _NEGLIGIBLE_PROBABILITY))
    path_length = min(occupied_states, extents + int(len(distribution) ** 0.5))
    return EPSILON * (_BASE_ROUNDINGS + path_length / 2)


def iteration_rounding(mixing_time: float, jump_rate: float) -> float:
    """The relative error that a correction cannot see, since the residual x Q is itself rounded.

    Rounding makes or loses up to EPSILON / 2 of the flow through each state, and the chain remembers that for its
    mixing time. Roundings of both signs mostly cancel, so only half of that worst case is counted.

    Worst ratio: 0.36, on queues and on two weakly joined clusters, iterated until only rounding is left.
    """
    return EPSILON * (_BASE_ROUNDINGS + mixing_time * jump_rate / 4)


def missed_probability(mixing_time: float, residual_sum: float) -> float:
    """The probability that a correction has missed, given the sum of the absolute values of its residual."""
    return mixing_time * residual_sum * _MISSED_SHARE


def mixture_rounding(class_rounding: float, weight_rounding: float) -> float:
    """The relative error of the closed classes' vectors, each multiplied by the chance of ending in its class.

    That chance is a quotient of two sums of probabilities, each of which has the relative error `weight_rounding`.
    """
    return class_rounding + 2 * weight_rounding + _WEIGHTING_ROUNDING


def rounding_term(rounding: float, magnitudes: Array) -> Array:
    """The first term, for each function. `magnitudes` holds x |f|."""
    return rounding * magnitudes


def correction_term(shifts: Array, spreads: Array, *, iterated: bool) -> Array:
    """The second term, for each function. `shifts` holds e f, and `spreads` holds |e| |f|."""
    term = _CORRECTION_MARGIN * abs(shifts)
    if iterated:
        term += _UNCANCELLED_SHARE * spreads
    return term


def misplaced_term(misplaced: float, widths: Array, magnitudes: Array, spreads: Array) -> Array:
    """The third term, for each function. `widths` holds max f - min f.

    A function that is 0 wherever x or e has any weight is taken to be 0 in the long run.
    """
    return np.where(magnitudes + spreads > 0, misplaced * widths, 0)
