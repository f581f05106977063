"""The error of a stationary vector x, and of the mean x f of a function f under it.

    error = rounding * x |f|                     an estimate
          + 2 |e f| + |e| |f| / 10               an estimate
          + misplaced * (max f - min f)          a bound on the distance from (x + e) f to pi f

Here e is the correction: an approximation of pi - x, for the true distribution pi. Where elimination is affordable, e
is the difference from its answer and nothing is misplaced. Elsewhere e comes from an iteration on e Q = -x Q, and
`misplaced` is the probability that this iteration may have missed. A function that is 0 wherever x or e has any
weight is spared the last term.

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

# A state of probability p takes at least about 1 / p jumps to find, however fast the chain mixes, and a few times that
# on a lattice. So many times that is not held against the chain. A choice: with less, chains of many millions of
# equally likely states are refused, and with more, a slower exchange between two parts of a chain can go unseen.
_SEARCH_ALLOWANCE = 16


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


def iteration_rounding(mixing_time: float, longest_time: float, likely_probability: float, jump_rate: float) -> float:
    """The relative error that a correction cannot see, since the residual x Q is itself rounded.

    Rounding makes or loses up to EPSILON / 2 of the flow through each state, and the chain remembers that for its
    mixing time. Roundings of both signs partly cancel, so only half of that worst case is counted.

    The mixing time can overlook a slow mode, which `longest_time`, the longest time to reach the likely state, cannot:
    see `missed_probability`. So that time counts too, as far as the rarity of that state does not explain it. It counts
    in full, since a tiny rate that is added to like exit rates is rounded the same way in all of them. What the rarity
    excuses comes to an error of at most 8 EPSILON / `likely_probability`.

    Worst ratio: 0.57, on queues and on weakly joined clusters, iterated until only rounding is left. On the hub of 487
    states in test_hub_errors.py, whose slow mode is excused, it is 1.5, at a true error of 2e-14.
    """
    unexplained_jumps = longest_time * jump_rate - _SEARCH_ALLOWANCE / likely_probability
    roundings = max(mixing_time * jump_rate / 4, unexplained_jumps / 2)
    return EPSILON * (_BASE_ROUNDINGS + roundings)


def missed_probability(longest_time: float, residual_sum: float) -> float:
    """A bound on the probability that x + e still has in the wrong states, but for the rounding of its residual r.

    `residual_sum` is the sum of |r|, for r = (x + e) Q. `longest_time` is max v, for a vector v that is 0 in a state s
    and has Q v <= -1/2 elsewhere, so that no mean time m to reach s is above 2 max v.

    Take any set of states A, and let h solve Q h = pi(A) - 1_A with h(s) = 0. In each state, h is the mean time spent
    in A on the way to s, less pi(A) m. So it lies between -pi(A) max m and (1 - pi(A)) max m, an interval of length
    max m. The error in the probability of A is -r h, and r sums to 0, so that is at most

        sum(|r|) max m / 2 <= sum(|r|) max v.

    Two weakly joined clusters attain the left side as the one with s gets most of the probability. The mixing time
    cannot stand in for max v, with any constant factor. It is taken from the times to reach s alone, and so overlooks
    a slow exchange between two parts of the chain that are equally far from s.
    """
    return longest_time * residual_sum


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
