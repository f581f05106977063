"""The error of a simulated measure: the half-width of a 95 % confidence interval.

A run gives independent samples: batches of a few long streams, or groups of many paths. Then

    streams:  error = max(jackknife, unseen, rounding)
    paths:    error = max(unseen / 2 + hypot(jackknife, unseen / 2) + unsettled, rounding)

    jackknife   the scatter of the samples. An estimate: it is exact for a mean of normal samples.
    unseen      how far the measure would move if what the run never showed had the probability 3 / n, and took each
                function to an end of its range. For n paths that is a bound at 95 % confidence. For the n events of
                streams, which are not independent, it is an estimate, applied only to functions that never varied.
    unsettled   the same, for the share of paths that are known not to have reached a closed class. An estimate, since
                that share comes from a sample.
    rounding    of the long sums in a sample. A bound to first order if their terms are of like size, and else an
                estimate.

Where the chain is small it is also solved, and an interval that plainly misses the solved value is widened.

Evidence for the whole, in tests/analyses/simulation: `test_intervals_cover_the_exact_values_as_often_as_they_claim`
requires that 91 to 98.5 % of the intervals of 300 runs of streams hold the solved value. `test_intervals_cover`
requires at least 89 % of 100 runs of paths, for each measure of 22 models with rare classes, absorbing states and long
transients. The figures for single terms are from tests/analyses/shared/error_model/test_simulation_errors.py.
"""

from __future__ import annotations

import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# A two-sided interval of 95 % leaves 2.5 % in each tail.
UPPER_QUANTILE = 0.975

# An outcome of probability p is missed by n independent trials with the probability (1 - p)^n < exp(-p n). That is
# below 5 % once p n > -log(0.05) = 2.996.
RULE_OF_THREE = 3

# The relative rounding of an average, for each term in its sums. It is all the error there is where a function is
# constant in the long run. Adding the k-th of n like terms rounds by at most k / n times EPSILON / 2 of the whole sum,
# which comes to n EPSILON / 4 in all, and an average is a ratio of two such sums. The errors do not cancel, since the
# same terms recur. On constant costs, in runs of 10^7 to 10^8 events, the true error was at most 0.23 of this.
ROUNDING_PER_TERM = EPSILON / 2

# The least relative rounding that is reported, which is that of 90,000 terms: more than a batch of a default run has.
# Averages that differ by less count as equal.
LEAST_ROUNDING = 1e-11

# An interval is widened if it misses the solved value by more than this many half-widths. With the 32 samples of a
# default run that is 5.1 standard errors, by which a valid interval misses about once in 60,000 runs; with 8 samples,
# once in 1,700. A lower limit would widen valid intervals, with a misleading note, and a higher one would let more
# invalid ones stand.
PLAIN_MISS = 2.5

# The relative error allowed to the solve that checks a run. It is the default tolerance of `solve`.
SOLVE_RTOL = 1e-9


def jackknife_half_widths(left_out_values: Array) -> Array:
    """The jackknife term (Tukey, 1958). Entry (i, j) is measure i, computed from all samples but j.

    With n samples the variance of a measure is n - 1 times that of its row, and the interval is Student's.
    """
    from scipy.special import stdtrit

    degrees_of_freedom = left_out_values.shape[1] - 1
    standard_errors = np.sqrt(degrees_of_freedom * left_out_values.var(axis=1))
    return stdtrit(degrees_of_freedom, UPPER_QUANTILE) * standard_errors


def unseen_probability(trials: int) -> float:
    """The greatest probability, at 95 % confidence, of something that so many trials never showed."""
    return RULE_OF_THREE / trials


def assumed_ceiling(low: int, highest_seen: int) -> int:
    """Where an unbounded variable is taken to end, for a function that has no bound otherwise.

    It is given twice as many values as up to `highest_seen`. That is a choice, since no finite range is safe.
    """
    return 2 * highest_seen - low + 1


def assumed_ranges(whole: Array, below_ceilings: Array) -> Array:
    """The range of each function, from its `whole` range and that below the assumed ceilings. Each has two rows.

    A ceiling stands in only for a bound that is infinite. Nor does it for a function that is constant below it, such as
    max(n - 20, 0) in a run that stays under 10: that would get an interval of no width.
    """
    low, high = below_ceilings
    return np.where(np.isinf(whole) & (low < high), below_ceilings, whole)


def greatest_deviations(means: Array, ranges: Array) -> Array:
    """How far each function can lie below and above its mean, as two rows like `ranges`.

    A function without a bound is taken to deviate by the size of its mean, or by 1 if that is more. That is a choice:
    an infinite deviation would leave every such measure without an interval.
    """
    without_bound = np.sign(ranges) * np.maximum(abs(means), 1)
    deviations = np.where(np.isfinite(ranges), ranges - means, without_bound)
    deviations[abs(deviations) <= rounding_errors(means)] = 0
    return deviations


def rounding_errors(means: Array, terms: int = 0) -> Array:
    """The rounding term of averages whose sums have so many terms. Without `terms`, the least that it can be."""
    return max(LEAST_ROUNDING, ROUNDING_PER_TERM * terms) * abs(means)


def stream_errors(jackknife: Array, unseen: Array) -> Array:
    """The half-widths from long streams."""
    return np.maximum(jackknife, unseen)


def path_errors(jackknife: Array, unseen: Array) -> Array:
    """The half-widths from many paths that have settled.

    This has the form of Wilson's interval (1927). It is the rule of three for a class that no path found, and the
    jackknife's for one that many found. It also covers for one that few found. Over all chances of a class, the least
    coverage is 96.3 % with 16 paths and 95.3 % with 1,000. The greater of the two terms would give only 87 %, and the
    jackknife alone 1 %.
    """
    half_unseen = unseen / 2
    return half_unseen + np.hypot(jackknife, half_unseen)


def is_consistent(value: float, half_width: float, solved_value: float) -> bool:
    """Whether an interval is near enough to the solved value to stand. One that is NaN is not."""
    miss = abs(value - solved_value)
    return miss <= PLAIN_MISS * half_width + SOLVE_RTOL * abs(solved_value)


def widened_error(value: float, half_width: float, solved_value: float) -> float:
    """A half-width about `value` that holds the solved value, with the run's own half-width to spare."""
    miss = abs(value - solved_value)
    return miss + half_width + SOLVE_RTOL * abs(solved_value)
