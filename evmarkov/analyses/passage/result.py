"""What `passage` and `response` return: the distribution of a random time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.passage.distribution import TimeDistribution
from evmarkov.analyses.passage.moments import Question
from evmarkov.analyses.shared.answers import Answer, Heading
from evmarkov.analyses.shared.arguments import as_points
from evmarkov.analyses.shared.results import Curve
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.expressions import is_list
from evmarkov.output.estimates import Estimate, Point
from evmarkov.output.pictures import Curves, Picture
from evmarkov.runtime.stopwatch import Stopwatch

# A result without times is drawn at so many, over the range that holds this share of the finite times.
_PLOTTED_TIMES = 101
_PLOTTED_SHARE = 0.995


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Passage(Curve):
    """The distribution of a random time T, as `ev.passage` and `ev.response` return it.

    Its measures are `probability` (that T is finite), `mean` and `variance`. If T may be infinite there is also
    `conditional_mean`, the mean of the finite times. Each of the call's `quantiles` is a measure such as
    `quantile_0.95`, and each of its `times` a point with the measures `cdf` and `pdf`. Where times or quantiles
    were asked for, a probability or a moment that could not be had is NaN, with the status "failed" and a reason.

    The methods compute further values on demand, to the tolerance of the call that made this.
    """

    _distribution: TimeDistribution

    @property
    def probability(self) -> float:
        """The probability that it ever happens."""
        return self["probability"]

    @property
    def mean(self) -> float:
        """The mean time: infinite if it may never happen."""
        return self["mean"]

    @property
    def variance(self) -> float:
        """The variance of the time."""
        return self["variance"]

    def cdf(self, time: Any, /) -> Any:
        """The probability that it has happened by a time: P(T <= time).

        Args:
            time: a time or a list of times, none below 0. In discrete time, whole numbers of slots.

        Returns:
            A number, or for a list an array.

        Raises:
            UsageError: if a time is not valid.
            AccuracyError: if a value misses the tolerance.

        Example:
            The life of a part that fails at the rate 2 has the cdf 1 - exp(-2 t).

            >>> import evmarkov as ev
            >>> model = ev.Model("part")
            >>> down = model.variable("down", 0, 1)
            >>> _ = model.event("fail", {down: 1}, down == 0, 2)
            >>> ev.passage(model, until=down == 1).cdf([0, 0.5, 1]).round(6).tolist()
            [0.0, 0.632121, 0.864665]
        """
        times = as_points(time, "time")
        estimates = [point.cdf for point in self._distribution.at(times)]
        return self._checked_values(estimates, "time", times, as_array=is_list(time))

    def pdf(self, time: Any, /) -> Any:
        """The density at a time. In discrete time it is the probability of exactly that slot.

        Args:
            time: a time or a list of times, none below 0. In discrete time, whole numbers of slots.

        Returns:
            A number, or for a list an array. In continuous time it leaves out the probability that T is 0.

        Raises:
            UsageError: if a time is not valid.
            AccuracyError: if a value misses the tolerance.

        Example:
            The life of a part that fails at the rate 2 has the density 2 exp(-2 t).

            >>> import evmarkov as ev
            >>> model = ev.Model("part")
            >>> down = model.variable("down", 0, 1)
            >>> _ = model.event("fail", {down: 1}, down == 0, 2)
            >>> round(ev.passage(model, until=down == 1).pdf(0.5), 6)
            0.735759
        """
        times = as_points(time, "time")
        estimates = [point.pdf for point in self._distribution.at(times)]
        return self._checked_values(estimates, "time", times, as_array=is_list(time))

    def quantile(self, probability: Any, /) -> Any:
        """The first time by which it has happened with a probability.

        Args:
            probability: a number of at least 0 and below 1, or a list of them.

        Returns:
            A time, or for a list an array. It is infinite where the cdf never reaches the probability.

        Raises:
            UsageError: if a probability is out of that range.
            AccuracyError: if a value misses the tolerance.

        Example:
            The median life of a part that fails at the rate 2 is log(2) / 2.

            >>> import evmarkov as ev
            >>> model = ev.Model("part")
            >>> down = model.variable("down", 0, 1)
            >>> _ = model.event("fail", {down: 1}, down == 0, 2)
            >>> round(ev.passage(model, until=down == 1).quantile(0.5), 6)
            0.346574
        """
        probabilities = as_points(probability, "probability")
        estimates = [self._distribution.quantile(value) for value in probabilities]
        return self._checked_values(estimates, "probability", probabilities, as_array=is_list(probability))

    def laplace(self, s: Any, /) -> Any:
        """The Laplace transform E exp(-s T), in which an infinite T counts for 0.

        Args:
            s: a real number of at least 0, or a list of them.

        Returns:
            A number, or for a list an array.

        Raises:
            UsageError: if s is negative, or the model is in discrete time.
            AccuracyError: if a value misses the tolerance.

        Example:
            The life of a part that fails at the rate 2 has the transform 2 / (2 + s).

            >>> import evmarkov as ev
            >>> model = ev.Model("part")
            >>> down = model.variable("down", 0, 1)
            >>> _ = model.event("fail", {down: 1}, down == 0, 2)
            >>> round(ev.passage(model, until=down == 1).laplace(3), 6)
            0.4
        """
        if self._distribution.discrete:
            raise UsageError("The Laplace transform does not apply in discrete time. Use cdf or pdf.")
        arguments = as_points(s, "s")
        if min(arguments) < 0:
            raise UsageError("The Laplace transform takes s >= 0.")
        estimates = [self._distribution.laplace(argument) for argument in arguments]
        return self._checked_values(estimates, "s", arguments, as_array=is_list(s))

    def _checked_values(self, estimates: list[Estimate], name: str, arguments: list[float], *, as_array: bool) -> Any:
        """The values of the estimates, if all meet the tolerance. `name` is what a message calls their arguments."""
        for argument, estimate in zip(arguments, estimates):
            self._require_tolerance({f"the value at {name} {argument:g}": estimate})
        if as_array:
            return np.array([estimate.value for estimate in estimates])
        return estimates[0].value

    def _require_tolerance(self, estimates: Mapping[str, Estimate]) -> None:
        tolerance = self._distribution.tolerance
        if tolerance.largest_excess(estimates) <= 1:
            return
        message = f"In this passage time, {tolerance.shortfall(estimates)}. {tolerance.advice(estimates)}"
        failure = self._distribution.failure
        if failure is None:
            raise AccuracyError(message, self)
        raise type(failure)(f"{failure} {message}", self)

    def _points_at(self, times: list[float]) -> tuple[Point, ...]:
        if not times:
            return ()
        points = []
        for time, values in zip(times, self._distribution.at(times)):
            points.append(Point({"time": time}, {"cdf": values.cdf, "pdf": values.pdf}))
        return tuple(points)

    def _picture(self, orders: Sequence[int] | None, simulated: Sequence[Point]) -> Picture:
        if self.points:
            return super()._picture(orders, simulated)
        if math.isnan(self.probability):
            raise UsageError("Without the probability there is no range of times to draw. Give some times.")
        end = self._distribution.quantile(_PLOTTED_SHARE * self.probability).value
        if end == 0:  # it happens at once or never
            end = 1
        times = np.linspace(0, end, _PLOTTED_TIMES)
        if self._distribution.discrete:
            times = np.unique(times.round())
        return Curves(self._points_at(times.tolist()))


def passage_result(
    question: Question,
    moments: Answer[Absorption] | AccuracyError,
    stopwatch: Stopwatch,
    times: list[float] | None,
    probabilities: Sequence[float],
) -> Passage:
    """The result with the times and the quantiles that were asked for, or else the moments, within the tolerance."""
    distribution = TimeDistribution(question, moments)
    if isinstance(moments, AccuracyError):
        heading = Heading(model=question.inputs.table.name, size=None, lumped_size=None, solver="", notes=())
    else:
        heading = moments.heading()
    result = Passage(
        **heading,
        seconds=stopwatch.seconds,
        measures=distribution.measures,
        axes={} if times is None else {"time": times},
        distribution=distribution,
    )
    if not times and not probabilities:
        if isinstance(moments, AccuracyError):
            raise moments
        result = attrs.evolve(result, measures=moments.groups[0])
        result._require_tolerance(result.measures)
        return result

    points = result._points_at(times or [])
    estimates = {}
    for point in points:
        for name, estimate in point.measures.items():
            estimates[f"{name}({point.at['time']:g})"] = estimate
    attrs.evolve(result, points=points)._require_tolerance(estimates)

    quantiles = {f"quantile_{probability:.12g}": distribution.quantile(probability) for probability in probabilities}
    result = attrs.evolve(
        result,
        measures={**result.measures, **quantiles},
        points=points,
        solver=", ".join(filter(None, [result.solver, *distribution.methods])),
        notes=tuple(dict.fromkeys([*result.notes, *distribution.notes])),
        seconds=stopwatch.lap("solve"),
    )
    result._require_tolerance(quantiles)
    return result
