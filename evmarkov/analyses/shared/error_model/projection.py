"""The error of the mean of a function f at the time t, where only a part of the states is followed.

A path is dropped at a time s <= t in a state y: because y has next to no probability, or lies outside a fixed set. The
paths that are kept give x f. Each of the others would have added the mean of f after the time t - s from y, so

    error = numerical error  +  sum over y of  dropped(y) * G(y),     where  G(y) >= |E_y f(X(r))| for all r <= t.

    f                 G(y)                                                                    is
    bounded           the greatest |f|                                                        a bound
    |f| <= a V        a exp(c t) (V(y) + d t), where the formulas show that Q V <= c V + d    a bound
    any other         a V(y), or |f(y)|; the error also gets the change since a coarser run   an estimate, with a note

The second follows from Dynkin's formula and Gronwall's inequality. They are applied up to the first exit from a finite
set, and Fatou's lemma lets that set grow. Since V tends to infinity, the inequality also rules out an explosion.

An average up to t has the same error, since no more has been dropped at any earlier time. On a fixed set the numerical
error is that of transient.py. On a sliding window it is `window_rounding` times x |f|, which is an estimate.

tests/analyses/transient/test_projection.py compares the errors with closed forms, also at tolerances so loose that
what is dropped is all of the error.
"""

from __future__ import annotations

import math

from evmarkov.runtime.floats import EPSILON

# The roundings of a stride outside its steps: its length, the Poisson weights and the sum over the steps. As many again
# are allowed once, for the sum over the states.
_STRIDE_ROUNDINGS = 8

# The Poisson tails over the threshold. They are charged to every state of a stride, and the threshold only to those on
# its edge. It is a choice that lets the two weigh about the same.
_TAIL_SHARE = 1e-2

# No float holds exp of more.
_LARGEST_EXPONENT = 700

LEAST_THRESHOLD = 1e-304
"""Below this, the Poisson tails would be subnormal numbers, which have lost digits."""


def window_rounding(steps: int, strides: int) -> float:
    """The relative error of each probability. Nothing is subtracted, so it is as in `uniformization_rounding`."""
    return EPSILON * (steps + _STRIDE_ROUNDINGS * (strides + 1))


def poisson_tail(threshold: float) -> float:
    """The probability of the numbers of steps that a stride leaves out.

    A path with too few steps is dropped where it ends, and one with too many where its last step that counts begins.
    Either is a state that the stride has kept, so it is enough to count this much as dropped in each of those.
    """
    return _TAIL_SHARE * threshold


def growth_factor(rate: float, time: float) -> float:
    """exp(c t), or infinity."""
    if rate * time > _LARGEST_EXPONENT:
        return math.inf
    return math.exp(rate * time)


def omitted_by_drift(mass: float, weighted: float, rate: float, offset: float, time: float) -> float:
    """The sum of dropped(y) * G(y) for f = V, given those of dropped(y) and dropped(y) * V(y). `offset` is d."""
    if mass == 0:
        return 0.0
    return growth_factor(rate, time) * (weighted + mass * offset * time)


def still_to_arrive(ever: float, ever_error: float, within: float, earlier: float) -> float:
    """The probability of the dropped paths that go on to reach a target, where most of them escape.

    It is `ever`, the probability of reaching it at all, less that of doing so `within` a set of states. The error of
    the first would swamp a small density. So it is replaced by the gain over a set of half the size, which reached the
    target with the probability `earlier`, if that is less. This makes it an estimate.
    """
    return max(ever - ever_error - within, 0.0) + min(2 * ever_error, abs(within - earlier))
