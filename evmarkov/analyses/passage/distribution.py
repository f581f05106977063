"""The distribution of a passage time as users ask for it: values at times, and quantiles."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from evmarkov.analyses.passage.absorption import Absorption, DistributionPoint
from evmarkov.analyses.passage.moments import MissingTail, Question, passage_moments
from evmarkov.analyses.passage.projected import ProjectedPassage, entrance_rate
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.error_model.passage import QUANTILE_RTOL, quantile_error
from evmarkov.analyses.shared.error_model.truncation import EXHAUSTED_MASS
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import LONGEST, check_times
from evmarkov.analyses.transient.projection.extent import rival_seconds
from evmarkov.compiler.algebra import bind
from evmarkov.errors import AccuracyError, LimitError, UsageError
from evmarkov.language.evaluation import evaluate
from evmarkov.language.expressions import total
from evmarkov.output.estimates import Estimate, missing
from evmarkov.runtime.stopwatch import Stopwatch

# Brent's method needs an absolute tolerance above 0. This one leaves the relative tolerance in charge at any scale.
_QUANTILE_ATOL = 1e-300

# Enough for bisection alone to come down from 1 to that absolute tolerance.
_MAX_ITERATIONS = 1000

# In discrete time the cdf often equals the probability exactly, as 1/2 does. A slot that falls short of it by no more
# than this share of the smaller tail is taken to reach it, so that rounding does not move the quantile by a slot.
_TIE = 1e-14

# The absolute error that a projection is allowed on the way to a quantile, over rtol times the smaller tail. It is a
# choice: the quantile's own error is found afterwards.
_TAIL_SHARE = 0.01

# A start is made to lack this much less than it may, so that a search for a quantile seldom needs another. A choice.
_TAIL_MARGIN = 100


class TimeDistribution:
    """The distribution of a question's time, given its moments or the error that they ended in.

    On a finite chain it comes from the moments' `Absorption`, unless a projection is quicker. In an unbounded model
    that is a cut which was made for the moments alone, so there it always comes from a projection.
    """

    def __init__(self, question: Question, moments: Answer[Absorption] | AccuracyError) -> None:
        self.discrete = question.inputs.table.discrete
        self.tolerance = question.tolerance
        self._question = question
        self._moments = moments
        self._projection: ProjectedPassage | None = None
        self._has_given_way = False  # whether a projection has proved slower than the whole chain

        self._whole: Answer[Absorption] | None = None
        if isinstance(moments, AccuracyError):
            failed = missing("failed", str(moments))
            self.measures = dict.fromkeys(("probability", "mean", "variance"), failed)
        else:
            self.measures = self.tolerance.judged(moments.groups[0])
            if not question.inputs.table.unbounded:
                self._whole = moments

    @property
    def methods(self) -> list[str]:
        """Those of the projection, if there is one."""
        return [] if self._projection is None else self._projection.methods

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of the projection, unless the whole chain has them already."""
        if self._projection is None or self._whole is not None:
            return ()
        return self._projection.notes

    @property
    def failure(self) -> AccuracyError | None:
        """What kept the latest values from being better, unless that was rounding."""
        if self._projection is None or self._whole is not None:
            return None
        return self._projection.failure

    def at(self, times: list[float], tolerance: Tolerance | None = None) -> list[DistributionPoint]:
        """The cdf and the density at each time."""
        check_times(times, discrete=self.discrete)
        tolerance = tolerance or self.tolerance
        while True:
            points = self._from_start(times, tolerance)
            tail = self._question.missing_tail
            if tail is None:
                return points
            allowed = _allowed_tail(points, self._spreads, tolerance)
            if tail.probability <= allowed or not self._deepen(tail, allowed):
                return [_with_tail(point, self._spreads, tail.probability) for point in points]

    @functools.cached_property
    def _spreads(self) -> tuple[float, float, float]:
        """How much each field of a point may depend on the start."""
        return 1, _greatest_density(self._question), 1

    def _deepen(self, tail: MissingTail, allowed: float) -> bool:
        """Go on to a start that lacks less. Returns whether there is one."""
        question = tail.deeper(allowed / _TAIL_MARGIN)
        if question.missing_tail is not None and not question.missing_tail.probability < tail.probability:
            return False
        self._question = question
        self._projection = None
        if self._whole is not None:
            self._whole = None if question.inputs.table.unbounded else passage_moments(question, Stopwatch())
        return True

    def _from_start(self, times: list[float], tolerance: Tolerance) -> list[DistributionPoint]:
        if self._whole is None:
            return self._projected(max(times)).distribution(times, tolerance)

        rival = rival_seconds(self._question.inputs.table, self._whole.chain, max(times))
        if rival is not None and not self._has_given_way and not self._projected(max(times)).is_estimating:
            with contextlib.suppress(AccuracyError):
                points = self._projected(max(times)).distribution(times, tolerance, rival)
                if all(tolerance.largest_excess(point._asdict()) <= 1 for point in points):
                    return points
            self._has_given_way = True
            self._projection = None
        return self._whole.solution.distribution(times, self.tolerance)

    def _projected(self, time: float) -> ProjectedPassage:
        if self._projection is None:
            self._projection = ProjectedPassage(self._question, self.measures["probability"], time)
        return self._projection

    def laplace(self, s: float) -> Estimate:
        if isinstance(self._moments, AccuracyError):
            raise type(self._moments)(f"The Laplace transform needs the equations of the moments. {self._moments}")
        estimate = self._moments.solution.laplace(s)
        return attrs.evolve(estimate, error=estimate.error + self._moments.edge_probability)

    def quantile(self, probability: float) -> Estimate:
        """The first time at which the cdf reaches a probability."""
        if not 0 <= probability < 1:
            raise UsageError(f"A quantile takes a probability of at least 0 and below 1, not {probability:g}.")
        if probability <= self._at_once():
            return Estimate(0, 0)
        ever = self.measures["probability"].value
        if probability >= ever:  # which it is not if that has failed, and is NaN
            return missing("infinite", f"it happens at all with a probability of only {ever:.6g}", math.inf)

        # A projection drops as much as it may, so it is told how little that is beside the smaller tail.
        rtol = self.tolerance.rtol
        atol = _TAIL_SHARE * max(rtol, _TIE) * min(probability, 1 - probability)
        if self.discrete:
            return self._quantile(probability, Tolerance(rtol, min(atol, _TIE * min(probability, 1 - probability))))
        quantile = self._quantile(probability, Tolerance(rtol, atol))
        if self.tolerance.excess(quantile) > 1 and self._projection is not None:
            return self._quantile(probability, Tolerance(0, atol / max(self.tolerance.excess(quantile), 1)))
        return quantile

    def _at_once(self) -> float:
        """P(T = 0)."""
        if self._whole is not None:
            return self._whole.solution.at_once
        return self._projected(self._first_guess()).distribution([0.0], self.tolerance)[0].cdf.value

    def _quantile(self, probability: float, tolerance: Tolerance) -> Estimate:
        # Near 1 the cdf has lost the digits that the upper tail still has.
        use_upper_tail = probability > 0.5 and self.measures["probability"].value == 1

        def overshoot(time: float) -> float:
            """cdf(time) - probability."""
            (point,) = self.at([time], tolerance)
            if self.failure is not None and self.tolerance.excess(point.cdf) > 1:
                raise type(self.failure)(f"The quantile {probability:g} needs the cdf at {time:g}. {self.failure}")
            if use_upper_tail:
                return (1 - probability) - point.undecided.value
            return point.cdf.value - probability

        low = 0.0
        high = self._first_guess()
        while overshoot(high) < 0:
            low = high
            high = 2 * high
            if high > LONGEST and self._whole is None:
                raise LimitError(f"The cdf is still below {probability:g} at the time {low:g}. Ask for a lower one.")
        if self.discrete:
            tie = _TIE * min(probability, 1 - probability)
            slot = _first_slot(overshoot, low, high, tie)
            if self._whole is not None:
                return Estimate(slot, 0)
            # What a projection omits can only add to the cdf, so it might reach the probability some slots earlier.
            before, point = self.at([slot - 1, slot], tolerance)
            tail = before.undecided if use_upper_tail else before.cdf
            return Estimate(slot, math.floor(quantile_error(0, tail.error, point.pdf.value)))

        time = _root(overshoot, low, high)
        (point,) = self.at([time], tolerance)
        tail = point.undecided if use_upper_tail else point.cdf
        return Estimate(time, quantile_error(time, tail.error, point.pdf.value))

    def _first_guess(self) -> float:
        """A time from which to look for a quantile by doubling: on a whole chain, the mean of the finite times.

        A projection costs more the later the time is, and a heavy tail puts the mean far beyond most quantiles. So it
        starts from the mean stay in the likeliest state of the start.
        """
        time = self.measures.get("conditional_mean", self.measures["mean"]).value
        if self._whole is None or not 0 < time < math.inf:
            table = self._question.inputs.table
            state = dict(zip(table.variables, max(table.start, key=table.start.__getitem__)))
            exit_rate = float(evaluate(total(move.flow for move in table.moves), table.at(state)))
            time = 1 / exit_rate if 0 < exit_rate < math.inf else 1.0
        return float(math.ceil(time)) if self.discrete else time


def _greatest_density(question: Question) -> float:
    """That of the time from a state like those of the start. It is at most the rate at which that state is left."""
    table = question.inputs.table
    columns = dict(zip(table.variables, np.array(list(table.start)).T))
    exit_rates = evaluate(total(move.flow for move in table.moves), table.at(columns))
    return min(float(exit_rates.max()), entrance_rate(table, bind(question.target, table.values)).bounds[1])


def _allowed_tail(points: list[DistributionPoint], spreads: Sequence[float], tolerance: Tolerance) -> float:
    """The probability that the start may lack: what fits in the tolerance, or at most doubles a larger error."""
    allowed = 1.0
    for point in points:
        for estimate, spread in zip(point, spreads):
            if not estimate.status and estimate.value > 0 and spread > 0:
                room = tolerance.atol + tolerance.rtol * estimate.value - estimate.error
                allowed = min(allowed, (room if room > 0 else estimate.error) / spread)
    return max(allowed, _TAIL_MARGIN * EXHAUSTED_MASS)


def _with_tail(point: DistributionPoint, spreads: Sequence[float], probability: float) -> DistributionPoint:
    widened = [attrs.evolve(one, error=one.error + probability * spread) for one, spread in zip(point, spreads)]
    return DistributionPoint(*widened)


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
