"""Poisson probabilities, without the two tails that do not matter.

SciPy's go through logarithms, and lose digits in proportion to the mean. These are products of ratios from the mode
outwards, as in Fox and Glynn (1988).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model.transient import TAIL
from evmarkov.language.evaluation import Array


class Weights(NamedTuple):
    """A weight for each of a run of steps, which starts with the step `first`."""

    first: int
    values: Array

    @property
    def last(self) -> int:
        return self.first + len(self.values) - 1


def first_step(mean: float, tail: float) -> int:
    """A count that a Poisson variable N falls short of with a probability of at most `tail` / 2.

    It solves Chernoff's bound, P(N <= mean - d) <= exp(-d^2 / (2 mean)), for d.
    """
    exponent = -math.log(tail / 2)
    distance = math.sqrt(2 * exponent * mean)
    return max(math.floor(mean - distance), 0)


def last_step(mean: float, tail: float = TAIL) -> float:
    """A count that a Poisson variable N exceeds with a probability of at most `tail` / 2.

    It solves Bernstein's inequality, P(N >= mean + d) <= exp(-d^2 / (2 mean + 2 d / 3)), for d.
    """
    if mean == 0:
        return 0.0
    exponent = -math.log(tail / 2)
    return mean + exponent / 3 + math.sqrt(exponent**2 / 9 + 2 * exponent * mean)


def poisson(mean: float, tail: float = TAIL) -> Weights:
    """The probabilities of all counts but some on either side, which together have a probability of about `tail`."""
    if mean == 0:
        return Weights(0, np.ones(1))
    first = first_step(mean, tail)
    mode = int(mean)
    last = math.ceil(last_step(mean, tail))

    # Relative to the mode, whose own probability has the factor exp(-mean), which may underflow.
    above = np.cumprod(mean / np.arange(mode + 1, last + 1))
    below = np.cumprod(np.arange(mode, first, -1) / mean)
    relative = np.concatenate([below[::-1], [1.0], above])
    total = relative.sum()

    # Bernstein's inequality is generous, and each count at the upper end costs a step of the chain.
    upper_tails = relative[::-1].cumsum()
    kept = len(relative) - np.searchsorted(upper_tails, tail / 2 * total)
    return Weights(first, relative[:kept] / total)


def time_shares(mean: float, tail: float) -> Weights:
    """For each k, the mean share of the time that a Poisson process spends at the count k.

    If it has made N steps by the end, and `mean` is not 0, that share is P(N > k) / mean.
    """
    first, probabilities = poisson(mean, tail)
    at_least = probabilities[::-1].cumsum()[::-1]
    more_than = np.concatenate([np.ones(first), at_least[1:], [0.0]])
    shares = more_than / mean
    shares[0] = -math.expm1(-mean) / mean  # right even if the mean is so small that only the count 0 was kept
    return Weights(0, shares)
