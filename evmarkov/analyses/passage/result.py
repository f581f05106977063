"""What `passage` and `response` return: the distribution of a random time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.arguments import as_points
from evmarkov.analyses.shared.results import Curve
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import checked_times
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.expressions import is_list
from evmarkov.output.estimates import Estimate, Point, missing
from evmarkov.output.pictures import Curves, Picture
from evmarkov.runtime.stopwatch import Stopwatch


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Passage(Curve):
    """The distribution of a random time. Its measures are `probability` (that it is finite), `mean` and `variance`.

    Each method takes a number or a list, meets the tolerance of the call that made this, or raises `AccuracyError`.
    """

    _absorption: Absorption
    _tolerance: Tolerance
    _unseen: float  # probability that a truncation may have lost

    probability = property(lambda self: self["probability"], doc="The probability that it ever happens.")
    mean = property(lambda self: self["mean"], doc="The mean time: infinite if it may never happen.")
    variance = property(lambda self: self["variance"], doc="The variance of the time.")

    def cdf(self, time: Any, /) -> Any:
        """The probability that it has happened by this time."""
        return self._each(time, "time", lambda times: [point["cdf"] for point in self._distribution(times)])

    def pdf(self, time: Any, /) -> Any:
        """The density at this time; in discrete time, the probability of this slot."""
        return self._each(time, "time", lambda times: [point["pdf"] for point in self._distribution(times)])

    def quantile(self, probability: Any, /) -> Any:
        """The first time by which it has happened with this probability; infinite if there is none."""
        return self._each(probability, "probability", lambda levels: list(map(self._quantile, levels)))

    def laplace(self, s: Any, /) -> Any:
        """The Laplace transform E exp(-s T), for real s >= 0."""
        if self._absorption.discrete:
            raise UsageError("The Laplace transform does not apply in discrete time. Use cdf or pdf.")
        if min(as_points(s, "s")) < 0:
            raise UsageError("The Laplace transform takes s >= 0.")
        return self._each(s, "s", lambda values: [self._widened(self._absorption.laplace(value)) for value in values])

    def _each(self, given: Any, what: str, estimate: Callable[[list[float]], list[Estimate]]) -> Any:
        points = as_points(given, what)
        found = estimate(points)
        for point, e in zip(points, found):
            self._require({f"the value at {what} {point:g}": e})
        return np.array([e.value for e in found]) if is_list(given) else found[0].value

    def _require(self, estimates: dict[str, Estimate]) -> None:
        if self._tolerance.worst(estimates)[0] > 1:
            raise AccuracyError(
                f"In this passage time, {self._tolerance.shortfall(estimates)}. Loosen rtol and atol.", self
            )

    def _widened(self, e: Estimate) -> Estimate:
        return attrs.evolve(e, error=e.error + self._unseen)

    def _distribution(self, times: list[float]) -> list[dict[str, Estimate]]:
        found = self._absorption.distribution(checked_times(times, discrete=self._absorption.discrete), self._tolerance)
        return [{name: self._widened(e) for name, e in point.items()} for point in found]

    def _quantile(self, level: float) -> Estimate:
        from scipy.optimize import brentq

        if not 0 <= level < 1:
            raise UsageError(f"A quantile takes a probability of at least 0 and below 1, not {level:g}.")
        if level <= self._absorption.at_once:
            return Estimate(0, 0)
        if level >= self.probability:
            return missing("infinite", f"it happens at all with a probability of only {self.probability:.6g}", math.inf)
        upper = level > 0.5 and self.probability == 1  # the small side of the distribution is the accurate one

        def beyond(time: float) -> float:
            (point,) = self._distribution([time])
            return (1 - level) - point["open"].value if upper else point["cdf"].value - level

        low, high = 0.0, float(math.ceil(self._scale())) if self._absorption.discrete else self._scale()
        while beyond(high) < 0:
            low, high = high, 2 * high
        if self._absorption.discrete:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if beyond(middle) >= -1e-14 * min(level, 1 - level) else (middle, high)
            return Estimate(high, 0)
        time = brentq(beyond, low, high, xtol=1e-300, rtol=1e-14, maxiter=1000)
        (point,) = self._distribution([time])
        return Estimate(time, 1e-14 * time + point["open" if upper else "cdf"].error / max(point["pdf"].value, 1e-300))

    def _points(self, times: list[float]) -> tuple[Point, ...]:
        found = self._distribution(times) if times else []
        return tuple(Point({"time": t}, {name: p[name] for name in ("cdf", "pdf")}) for t, p in zip(times, found))

    def _picture(self, orders: Sequence[int] | None, simulated: Sequence[Point]) -> Picture:
        if self.points:
            return super()._picture(orders, simulated)
        return Curves(self._typical_points())

    def _typical_points(self) -> tuple[Point, ...]:
        """Over the range that holds nearly all of the distribution."""
        times = np.linspace(0, self._quantile(0.995 * self.probability).value or 1, 101)
        return self._points((np.unique(times.round()) if self._absorption.discrete else times).tolist())

    def _scale(self) -> float:
        return self["conditional_mean" if "conditional_mean" in self.measures else "mean"]


def passage_result(
    found: Answer[Absorption], tolerance: Tolerance, stopwatch: Stopwatch, times: Any, quantiles: Sequence[float]
) -> Passage:
    result = Passage(
        **found.heading(),
        seconds=stopwatch.seconds,
        measures=found.groups[0],
        axes={},
        absorption=found.solution,
        tolerance=tolerance,
        unseen=found.unseen,
    )
    at = [] if times is None else as_points(times, "times")
    levels = as_points(quantiles, "quantiles") if np.size(quantiles) else []
    points = result._points(at)
    measures = {**result.measures, **{f"quantile_{level:.12g}": result._quantile(level) for level in levels}}
    result = attrs.evolve(
        result, measures=measures, points=points, axes={"time": at} if at else {}, seconds=stopwatch.lap("solve")
    )
    result._require({**measures, **{f"{name}({p.at['time']:g})": e for p in points for name, e in p.measures.items()}})
    return result
