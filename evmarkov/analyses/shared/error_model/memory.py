"""The memory of a chain: the factor by which a solve magnifies a residual. Series and Krylov steps use it.

A residual r that sums to 0 leaves the error r Z, where Z is the integral of exp(t Q) - 1 pi over all times. So the
probability that it moves is at most sum(|r|) times the largest half-sum of the absolute entries of a row of Z.

    memory = min(longest time to the likely state,           a bound on that factor
                 the larger of two extra times)              an estimate of it

The bound is that of `stationary.missed_probability`. It holds the time that it takes to find one state among many, and
so is far too large for a large chain that mixes fast.

With m[i, s] the mean time from i to s, the extra time of a state s is

    max over i of m[i, s] - (pi m)[s] = max over i of -Z[i, s] / pi[s].

That of the likeliest state shows one column of Z, which a slow mode can leave alone: if all parts of the chain are
equally far from that state, it falls short by a factor of up to 1 / pi[s]. But each row of Z sums to 0, so for a state
that is drawn from pi the extra time is on average

    sum over s of max over i of -Z[i, s] >= max over i of sum(|Z[i]|) / 2,

which covers the factor. So the second extra time is that of such a state. One draw is no bound. It overlooks a slow
mode if it falls among states that are equally far from all parts. If those have the probability p, the chance of that
is p, and their extra time is still about p times the time to reach them.

The evidence is from the hubs of test_hub_errors.py, with 487 to 13,123 states. With the first extra time alone, the
true error is up to 15 times the reported one for a series, and 14 times for Krylov steps. With both, the worst ratios
are 0.3 and 0.02. On kitting with 59,049 states the second raises the errors by a factor of up to 2, where the bound
would raise them by up to 17.
"""

from __future__ import annotations

from evmarkov.compiler import vectors
from evmarkov.language.evaluation import Array

# A bound within this factor of the first extra time is used as it is. A choice: with more, errors grow by as much, and
# with less, a second state is solved for even where the first has nearly all the probability and any other is rare.
_SHARP_FACTOR = 2


def extra_time(distribution: Array, hitting_times: Array) -> float:
    """How much longer it takes to reach a state from the worst start than from equilibrium."""
    return float(hitting_times.max() - vectors.dot(distribution, hitting_times))


def is_sharp(longest_time: float, likely_extra_time: float) -> bool:
    """Whether the bound is so near the first estimate that a second could gain little."""
    return longest_time <= _SHARP_FACTOR * likely_extra_time


def memory(longest_time: float, likely_extra_time: float, typical_extra_time: float) -> float:
    """The memory, from the times to the likeliest state and to one that is drawn by its probability."""
    return min(longest_time, max(likely_extra_time, typical_extra_time))
