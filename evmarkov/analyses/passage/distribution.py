"""The distribution of a passage time as users ask for it: values at times, and quantiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import attrs

from evmarkov.analyses.passage.absorption import Absorption, DistributionPoint
from evmarkov.analyses.shared.error_model.passage import QUANTILE_RTOL, quantile_error
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import check_times
from evmarkov.errors import UsageError
from evmarkov.output.estimates import Estimate, missing

# Brent's method needs an absolute tolerance above 0. This one leaves the relative tolerance in charge at any scale.
_QUANTILE_ATOL = 1e-300

# Enough for bisection alone to come down from 1 to that absolute tolerance.
_MAX_ITERATIONS = 1000

# In discrete time the cdf often equals the probability exactly, as 1/2 does. A slot that falls short of it by no more
# than this share of the smaller tail is taken to reach it, so that rounding does not move the quantile by a slot.
_TIE = 1e-14


@attrs.frozen(eq=False)
class TimeDistribution:
    """An absorption time whose errors include `lost_probability`, the probability that a truncation may have lost."""

    absorption: Absorption
    measures: Mapping[str, Estimate]  # those of `Absorption.measures`
    tolerance: Tolerance
    lost_probability: float

    def at(self, times: list[float]) -> list[DistributionPoint]:
        """The cdf and the density at each time."""
        check_times(times, discrete=self.absorption.discrete)
        points = self.absorption.distribution(times, self.tolerance)
        return [DistributionPoint(*map(self._with_loss, point)) for point in points]

    def laplace(self, s: float) -> Estimate:
        return self._with_loss(self.absorption.laplace(s))

    def quantile(self, probability: float) -> Estimate:
        """The first time at which the cdf reaches a probability."""
        if not 0 <= probability < 1:
            raise UsageError(f"A quantile takes a probability of at least 0 and below 1, not {probability:g}.")
        if probability <= self.absorption.at_once:
            return Estimate(0, 0)
        ever = self.measures["probability"].value
        if probability >= ever:
            return missing("infinite", f"it happens at all with a probability of only {ever:.6g}", math.inf)

        # Near 1 the cdf has lost the digits that the upper tail still has.
        use_upper_tail = probability > 0.5 and ever == 1

        def overshoot(time: float) -> float:
            """cdf(time) - probability."""
            (point,) = self.at([time])
            if use_upper_tail:
                return (1 - probability) - point.undecided.value
            return point.cdf.value - probability

        low, high = self._bracket(overshoot)
        if self.absorption.discrete:
            tie = _TIE * min(probability, 1 - probability)
            return Estimate(_first_slot(overshoot, low, high, tie), 0)

        time = _root(overshoot, low, high)
        (point,) = self.at([time])
        tail = point.undecided if use_upper_tail else point.cdf
        return Estimate(time, quantile_error(time, tail.error, point.pdf.value))

    def _bracket(self, overshoot: Callable[[float], float]) -> tuple[float, float]:
        """A time before the quantile and one that is not, by doubling from the mean of the finite times."""
        low = 0.0
        high = self.measures.get("conditional_mean", self.measures["mean"]).value
        if self.absorption.discrete:
            high = float(math.ceil(high))
        while overshoot(high) < 0:
            low = high
            high = 2 * high
        return low, high

    def _with_loss(self, estimate: Estimate) -> Estimate:
        return attrs.evolve(estimate, error=estimate.error + self.lost_probability)


def _first_slot(overshoot: Callable[[float], float], low: float, high: float, tie: float) -> float:
    """By bisection, the first whole time after `low` at which a rising function is at least -`tie`."""
    while high - low > 1:
        middle = (low + high) // 2
        if overshoot(middle) >= -tie:
            high = middle
        else:
            low = middle
    return high


def _root(overshoot: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq  # slow to import, and only quantiles need it

    return brentq(overshoot, low, high, xtol=_QUANTILE_ATOL, rtol=QUANTILE_RTOL, maxiter=_MAX_ITERATIONS)
