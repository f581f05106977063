"""The error of a mean at a point of a sweep that is interpolated. A point that is solved has the error of a solve.

The fitted vector is x = sum of y_j x_j, over the vectors x_j that were solved at the support points. The mean of a
function f under it has

    error = max(interpolation + inherited, residual)

    interpolation = SAFETY * misfit * amplification                      an estimate, from the support points
    inherited     = sqrt(sum of (y_j error_j)^2) + rounding of the sum   an estimate
    residual      = (max f - min f) * sum(|x Q| w)                       an estimate in the form of a bound

If f itself holds the swept parameter, its mean is not interpolated but summed over x, and

    error = residual + rounding of the sum over the states               the latter an estimate

The misfit is what the least squares problem of sweep/interpolation.py leaves. The amplification is the error per unit
of misfit at nearby support points, when each is left out of the fit.

The residual term comes from x f - pi f = -(x Q) h, where h solves Poisson's equation for f. From state i to a likely
state, h changes by at most the range of f times the mean time v[i] to get there (see stationary/proof.py). With w = v
the term would thus be a bound, however rare the states that f counts. It is an estimate because v is approximate, and
is taken from the support points on either side.

The evidence below is from tests/analyses/shared/error_model/test_sweep_errors.py, which compares with exact fractions.
It sweeps five birth-death chains, among them a sharp step, a travelling peak and rates over twelve orders of magnitude,
at rtol 1e-3 and 1e-9. At 296 interpolated points the true error was at most 0.1 of the reported one.
"""

from __future__ import annotations

import numpy as np

from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# The amplification at a point is the largest among this many support points nearest to it: about two on either side.
# With fewer, one lucky support point would decide; with more, a hard stretch of the line would cost solves in an easy
# one. The evidence for SAFETY holds for this choice.
NEIGHBOURS = 4

# The amplification is sampled only at support points, and can be larger between them.
# With the residual term left out, the true error at rtol 1e-3 was at most 0.062 of the reported one. With a factor of 1
# that could have been 0.62, which leaves no room for a harder model.
SAFETY = 10

# The latest support point lies where the fit was worst, and no later solve has confirmed what it gained. So it is
# credited with reducing the misfit by at most this factor. This is a choice: 1 would ignore the latest solve and so
# waste one on each line, and without a limit one lucky solve could end the fit.
MOST_IMPROVEMENT = 10

# Stands in for the amplification until there are enough support points to measure it. It fails any useful tolerance,
# but unlike infinity it keeps the points in the order of their misfits.
UNCALIBRATED_AMPLIFICATION = 1e100

# The rounding of a mean that is combined from those of the support points, per unit of the sum of |y_j mean_j|. A sum
# of n products rounds by at most n EPSILON / 2 of that, and by about sqrt(n) EPSILON / 2 if the errors are independent
# (Higham, 2002, chapter 3). This is the bound for 8 support points, and the likely error for 64.
COMBINATION_ROUNDING = 4 * EPSILON

# A sum over n states is given (SUMMATION_FLOOR + sqrt(n)) EPSILON max|f|. The root is twice the likely rounding of the
# additions, as above. The floor is for what does not grow with n: evaluating f, and the rounding in the entries of x.
# The floor is a choice that was measured only together with the residual term: the worst ratio was 0.096.
SUMMATION_FLOOR = 16

# Hitting times v are solved until Q v <= -1/2 in every state but the likely one (see limiting/equilibrium.py).
SOLVED_DRIFT = -0.5

# Between support points half of that is required, or the error is infinite. By Foster's criterion a return then takes
# at most 4 v. Asking for all of SOLVED_DRIFT would leave no room for the interpolation of v.
REQUIRED_DRIFT = -0.25

# A state is exempt from REQUIRED_DRIFT if the flow out of it is this many times the whole residual. Its balance
# equation then holds to three digits, so the fit resolves it, and it is no hidden trap. The likely states need this
# exemption, since their drift is positive.
RESOLVED_FLOW = 1e3

# Keeps a ratio from being 0 / 0 where all solved vectors are the same.
_TINY = 1e-300


def leave_one_out_errors(mean_misses: Array, mean_spreads: Array, vector_miss: float, vector_spread: float) -> Array:
    """The errors of the means at a support point that was left out of the fit.

    A mean may fit there by accident. So it is taken to miss by at least the same share of its spread over the support
    points as the whole vector does.
    """
    relative_vector_miss = vector_miss / (vector_spread + _TINY)
    return np.maximum(mean_misses, relative_vector_miss * mean_spreads)


def uncalibrated_errors(misfits: Array, functions: int) -> Array:
    """The interpolation term of a fit with at most NEIGHBOURS support points."""
    return np.outer(misfits, np.full(functions, UNCALIBRATED_AMPLIFICATION))


def interpolation_errors(misfits: Array, earlier_misfits: Array, amplifications: Array, gaps: Array) -> Array:
    """The interpolation term, with a row for each point and a column for each function.

    `earlier_misfits` are those without the latest support point. `amplifications` has a row for each support point,
    and `gaps` has the distance from each point to each of them.
    """
    credible_misfits = np.maximum(misfits, earlier_misfits / MOST_IMPROVEMENT)
    neighbours = np.argsort(gaps, axis=1)[:, :NEIGHBOURS]
    return SAFETY * credible_misfits[:, None] * amplifications[neighbours].max(axis=1)


def inherited_errors(weights: Array, support_means: Array, support_errors: Array) -> Array:
    """What the errors of the solves, taken as independent, and the rounding of their combination contribute."""
    from_solves = np.sqrt(weights**2 @ support_errors**2)
    rounding = (COMBINATION_ROUNDING * abs(weights)) @ abs(support_means)
    return from_solves + rounding


def residual_weights(times_below: Array, times_above: Array) -> Array:
    """The weights w of the residual, from the hitting times at the support points on either side.

    They count in full. A mixing time cannot cap them, since it overlooks a slow exchange between parts that are equally
    far from the likely state. With such a cap the ratio in test_hub_errors.py is 1.5 and not 0.27, and it reaches 39 on
    a hub of 25,001 states. A fit converges geometrically, so the cap would save few solves: 2 of 33 and 3 of 38 in
    tests/benchmarks/series.py.
    """
    return np.maximum(times_below, times_above)


def interpolated_mean_errors(fit_errors: Array, weighted_residual: float, ranges: Array) -> Array:
    """The errors of interpolated means. `fit_errors` are the interpolation and inherited terms together."""
    return np.maximum(fit_errors, weighted_residual * ranges)


def summed_mean_errors(weighted_residual: float, low: Array, high: Array, states: int) -> Array:
    """The errors of means that are summed over a fitted vector, for functions between `low` and `high`."""
    magnitudes = np.maximum(-low, high)
    rounding = EPSILON * (SUMMATION_FLOOR + states**0.5) * magnitudes
    return weighted_residual * (high - low) + rounding
