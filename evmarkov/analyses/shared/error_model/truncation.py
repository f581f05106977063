"""The error of an answer that is computed on a cut of an unbounded model.

    error of a mean    = its error on the cut + SAFETY * (beyond(f) + |mean| * beyond(1))
    error of a measure = what follows from those + |its change since the cut before| * min(1, SHRINK_SAFETY * shrink)

`beyond(f)` is the sum of |f| times the probability over the states that the cut lacks. For a birth-death chain the
ladder bounds it, and then the first line is a bound even without SAFETY: the cut chain has exactly the true
probabilities, scaled up. With phases the ladder leaves out how their weights change from rung to rung, and with several
variables the shells are extrapolated, so there it is an estimate.

Other chains also feel the cut further in, since a blocked path goes on from another state than that to which it would
have come back. That effect is in proportion to the flow through the exits. So the second line takes the change between
two cuts, and scales it by `shrink`, the ratio of those flows.

In test_truncation_errors.py the worst ratio of the true error to this one is below 0.4, for geometric, Poisson and
power tails, with batches and phases, and in networks.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import Estimate, missing

SAFETY = 4
"""A choice. On a geometric tail it costs 1.4 mean lengths of the tail."""

# The effect of a cut on the k-th moment has a factor (its depth)^k beside the flow, and a cut is about twice as deep as
# the one before. This covers the third moment. Higher ones are dominated by what lies beyond.
_SHRINK_SAFETY = 10

STEEPEST_DECAY = 1e3
"""In place of an infinite exponent of decay. The exponential of its negative is 0 as a float."""

NEGLIGIBLE_MASS = 1e-17
"""So little probability does not change a sum of 1."""

EXHAUSTED_MASS = 1e-315
"""Below this a probability has hardly any digits, so a deeper cut shows nothing more."""

# A weight may have underflowed, so it counts as at least this: a few of the smallest floats.
_LEAST_WEIGHT = 2e-323


def log_flow(weights: Array, rates: Array) -> float:
    """The logarithm of the flow through some exits, given the weight of the state that each one leaves."""
    return float(np.logaddexp.reduce(np.log(np.maximum(weights, _LEAST_WEIGHT)) + np.log(rates)))


def mean_error(mean: float, beyond: float, mass_beyond: float) -> float:
    """What the states beyond the cut add to the error of a mean."""
    return SAFETY * (beyond + (abs(mean) * mass_beyond if mean else 0))


def second_moment_error(time_beyond: float, squared_time: float, time_scale: float) -> float:
    """That of E T^2, where T lacks excursions with this total mean length and this total mean square.

    Each also multiplies the time before it and the time after it, of which `time_scale` is the longest mean, with the
    later excursions.
    """
    return SAFETY * (squared_time + 4 * time_beyond * time_scale)


def share_of_change(flow: float, previous_flow: float, *, has_saddle: bool) -> float:
    """How much of the change between two cuts may still be to come, given the flows through their exits.

    A path that leaves on its way over a saddle is nearer to the other mode the further out it is, so the effect falls
    more slowly than the flow. In two queues in series it fell as its power 0.7, and the square root is a choice.
    """
    if flow == 0:
        return 0.0
    share = min(_SHRINK_SAFETY * flow / previous_flow, 1) if previous_flow > 0 else 1.0
    return math.sqrt(share) if has_saddle else share


def with_change(estimate: Estimate, previous: Estimate | None, share: float) -> Estimate:
    """The estimate, with a share of its change since the previous cut added to its error."""
    if estimate.status or share == 0:
        return estimate
    if previous is None or previous.status or not math.isfinite(previous.value):
        return missing("failed", "it changes with the cut")
    return attrs.evolve(estimate, error=estimate.error + share * abs(estimate.value - previous.value))
