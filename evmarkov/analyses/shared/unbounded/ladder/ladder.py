"""A *ladder*: the rungs above a cut, and the bounds that they give on what lies behind some of its exits.

The weight of a far level is the flow through the exits, times the decay on each rung up to it, times the stay there.
`error_model.truncation` says how far that can be trusted.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from evmarkov.analyses.shared.error_model import truncation as error_model
from evmarkov.analyses.shared.unbounded.cut import Fate, Transitions
from evmarkov.analyses.shared.unbounded.enclosing import FARTHEST, Phase, log_sum
from evmarkov.analyses.shared.unbounded.ladder.decay import Decay, equilibrium, is_ring
from evmarkov.analyses.shared.unbounded.ladder.rungs import POWER_ROUNDING, Rung
from evmarkov.analyses.shared.unbounded.ladder.steps import Undecidable
from evmarkov.analyses.shared.unbounded.ladder.survey import Survey, Surveyor
from evmarkov.compiler.growth import CONSTANT, Growth, Order, Stretch
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ONE, Expression
from evmarkov.language.library_intervals import total_exp
from evmarkov.output.estimates import Estimate, missing
from evmarkov.runtime.floats import EPSILON

# A function that is only sampled is followed until the weights have fallen by exp of this, which no float makes up for.
_LOG_NOTHING = -750

# An escape is followed down through these shares of the cut, for as long as the drift is outwards. A choice.
_RETURN_SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4)

_PHASE_ROUNDING = 1e3 * EPSILON  # of a mean over the phases, whose equilibrium is found by plain elimination


class Ladder:
    """What lies behind exits into the levels from `first` on. They land no higher than `landing`.

    `base` is the lowest level that can be told from others, which is at least 1.
    """

    is_surveyed = True

    def __init__(self, surveyor: Surveyor, exits: Transitions, first: int, landing: int, base: int) -> None:
        self._surveyor = surveyor
        self._exits = exits
        self._landing = landing
        self._base = base
        self._enclose = surveyor.stepper.enclose
        self.first = first
        self._finer = surveyor.surveys(first, set(surveyor.stepper.phases_of(exits.targets)))
        self._surveys = [next(self._finer)]
        self.survey = self._surveys[0]
        self.fate = self.survey.fate
        self.rests = any(rung.rests for rung in self.survey.rungs)

    @property
    def reason(self) -> str:
        last = self.survey.rungs[-1]
        name = self._enclose.level.name
        where = f"from {name} = {int(last.stretch.first):,} on"
        if self.fate is Fate.ESCAPES:
            return f"{where} the drift of {name} is upwards"
        return f"{where} {name} drifts up and down at the same rate, or so nearly that its excursions have no mean"

    @property
    def is_open(self) -> bool:
        """Whether it is certain that a path can climb to the last rung."""
        return all(rung.is_passable for rung in self.survey.rungs[:-1])

    @property
    def is_proven(self) -> bool:
        return self.survey.horizon is None and (self.fate is Fate.RETURNS or self.is_open)

    @property
    def returns_surely(self) -> bool:
        return self.fate in (Fate.RETURNS, Fate.LINGERS) and not self.rests

    def integral(self, function: Expression, weights: Array) -> float:
        return total_exp(self.log_flow(weights) + self.log_integral(function))

    def at_rest(self, function: Expression, weights: Array) -> float:
        if not self.rests:
            return 0.0
        return total_exp(self.log_flow(weights) + self.log_integral(function, resting=True))

    def squared_time(self, weights: Array) -> float:
        """The way back from level n takes at most n^2 stays, times all that the weights rise on the way."""
        last = self.survey.rungs[-1]
        if last.stretch.last == math.inf and last.inward is None and self.is_open:
            assert last.powers is not None
            if any(most + 2 * walk.slowest().power <= 3 + POWER_ROUNDING for walk, _, most in last.powers):
                return math.nan
        log_rise = 0.0
        for rung in self.survey.rungs[:-1]:
            log_rise -= min(rung.slope.exponent, 0) * _width(rung.stretch)
        log_stay = max(rung.log_stay + _slope(rung).log_spread for rung in self.survey.rungs)
        return total_exp(self.log_flow(weights) + log_rise + log_stay + self.log_integral(ONE, returning=True))

    def return_chances(self, states: Array) -> Array:
        """A path that does not escape must come down through the stretch below the exits, where nothing rests."""
        levels = self._surveyor.stepper.levels_of(states)
        log_chances = np.zeros(len(states))
        if self.rests or any(rung.outward is None for rung in self.survey.rungs):
            return np.exp(log_chances)
        last = math.inf if self.survey.horizon is None else self.first
        for share in _RETURN_SHARES:
            lowest = self.first - max(int(share * (self.first - self._base)), 1)
            rung = self._surveyor.rung(lowest, last, self.survey.rungs[-1].steps.phases)
            if rung is None or rung.rests or rung.outward is None:
                break
            exponent = min(rung.outward.exponent, error_model.STEEPEST_DECAY)
            log_chances = np.minimum(log_chances, rung.outward.log_spread - exponent * np.maximum(levels - lowest, 0))
        return np.exp(log_chances)

    def may_rest_where(self, condition: Expression) -> bool:
        for rung in self.survey.rungs:
            phases = itertools.compress(rung.steps.phases, rung.steps.resting)
            if any(growth.terms for growth in self._growths(condition, phases, rung.stretch)):
                return True
        return False

    def divergence(self, function: Expression) -> int:
        """It is shown for a power tail, and for the geometric tail of a birth-death chain."""
        farthest = self._surveyor.rung(FARTHEST, math.inf, self.survey.rungs[-1].steps.phases)
        if (
            farthest is None
            or self.survey.horizon
            or not self.is_open
            or (farthest.steps.labels != 0).any()
            or not farthest.is_tight
        ):
            return 0
        steps = farthest.steps
        if farthest.inward is None and farthest.powers is not None:
            weight = Order(0, -farthest.powers[0][2] - POWER_ROUNDING / 2)
        elif farthest.inward is not None and is_ring(steps) and steps.least.all():
            weight = Order(-farthest.inward.exponent * (1 + POWER_ROUNDING), 0)
        else:
            return 0
        leading = [steps.stretch.leading(growth) for growth in self._growths(function, steps.phases, steps.stretch)]
        least_order = min(order for order, _ in leading).times(weight).over(steps.slowest())
        if least_order < Order(0, -1 - POWER_ROUNDING):
            return 0
        return all(low > 0 for _, (low, _) in leading) - all(high < 0 for _, (_, high) in leading)

    def limit(self, function: Expression) -> Estimate:
        last = self.survey.rungs[-1]
        farthest = self._surveyor.rung(FARTHEST, math.inf, last.steps.phases)
        unknown = missing("failed", "its limit along the paths that escape is not known")
        if farthest is None or farthest.powers is None or not self.is_open:
            return unknown
        stretch = farthest.stretch
        phases = [phase for walk, _, _ in farthest.powers for phase in walk.phases]
        growths = [self._enclose(function, phase, stretch) for phase in phases]
        leading = [stretch.leading(growth) for growth in growths]
        for sign in (1, -1):
            grows = [order > CONSTANT and min(sign * low, sign * high) > 0 for order, (low, high) in leading]
            keeps_sign = [min(sign * end for end in stretch.range(growth)) > -math.inf for growth in growths]
            is_one_scale = len(farthest.powers) == 1 and len(set(farthest.steps.orders)) == 1
            if all(grows) or (any(grows) and all(keeps_sign) and is_one_scale):
                return missing("infinite", "it grows without bound on the paths that escape", sign * math.inf)

        lows, highs = np.transpose([stretch.range(growth) for growth in growths])
        if not np.isfinite(highs - lows).all():
            return unknown
        walk, _, _ = farthest.powers[0]
        shares = None
        if len(farthest.powers) == 1 and len(set(walk.orders)) == 1 and np.allclose(walk.least, walk.most, EPSILON):
            shares = equilibrium(walk, walk.most)
        if shares is None:
            return Estimate((lows.min() + highs.max()) / 2, (highs.max() - lows.min()) / 2)
        rounding = _PHASE_ROUNDING * (highs.max() - lows.min())
        return Estimate(shares @ (lows + highs) / 2, shares @ (highs - lows) / 2 + rounding)

    def log_flow(self, weights: Array) -> float:
        return error_model.log_flow(weights[self._exits.sources], self._exits.rates)

    def log_integral(
        self, function: Expression, *, resting: bool = False, returning: bool = False, start: float = 0
    ) -> float:
        """That of |function| over the levels from `start` on, for a flow of 1 through the exits.

        resting: count the paths that come to rest, and not the time.
        returning: weigh each level by its square over its rates, for the way back from there.
        """
        if not self.converges(function, resting=resting, returning=returning):
            return math.inf
        for survey in self._refined():
            if survey.rungs[-1].stretch.last == math.inf and survey.rungs[-1].stretch.first < start:
                continue
            *terms, tail = self._terms(survey, function, resting, returning, start)
            if tail < math.inf:
                return float(np.logaddexp.reduce([*terms, tail]))
        return math.inf

    def converges(self, function: Expression, *, resting: bool = False, returning: bool = False) -> bool:
        """Whether the function is outrun by the weights in the end. That is assumed of one that is only sampled."""
        last = self.survey.rungs[-1]
        if last.stretch.last < math.inf or "call" in function.uses:
            return True
        if self.survey.horizon is None:
            last = self._surveyor.rung(FARTHEST, math.inf, last.steps.phases) or last
        return last.fate is not None and self._term(last, function, resting, returning) < math.inf

    def _refined(self) -> Iterator[Survey]:
        for number in itertools.count():
            if number == len(self._surveys):
                try:
                    finer = next(self._finer, None)
                except Undecidable:
                    finer = None
                if finer is None:
                    return
                self._surveys.append(finer)
            yield self._surveys[number]

    def _terms(
        self, survey: Survey, function: Expression, resting: bool, returning: bool, start: float
    ) -> Iterator[float]:
        """The logarithm of the sum on each rung."""
        log_weight = 0.0
        for rung in survey.rungs:
            stretch = rung.stretch
            exponent = min(_slope(rung).exponent, error_model.STEEPEST_DECAY)
            if stretch.last == math.inf and rung.inward is None:
                log_weight += max(rung.power, 0) * math.log(max(self._landing / stretch.first, 1))
            # Nothing has fallen off before the highest landing.
            log_weight += max(exponent, 0) * max(min(self._landing, stretch.last + 1) - stretch.first, 0)
            is_spent = "call" in function.uses and log_weight < _LOG_NOTHING
            term = -math.inf if is_spent or stretch.last < start else self._term(rung, function, resting, returning)
            yield term if math.isinf(term) else log_weight + term
            if stretch.last < math.inf:
                log_weight -= exponent * _width(stretch)

    def _term(self, rung: Rung, function: Expression, resting: bool, returning: bool) -> float:
        """The logarithm of the sum on one rung, if its first level has the weight 1."""
        steps = rung.steps
        phases = [phase for phase, rests in zip(steps.phases, steps.resting) if rests == resting]
        exponent, log_factor = _slope(rung)
        factor = CONSTANT
        if not resting:
            factor = steps.slowest().raised(-1)
            log_factor += rung.log_stay
        if returning:
            factor = factor.raised(2).times(Order(0, 2))
        if rung.stretch.last == math.inf and rung.inward is None:
            if rung.power == -math.inf:
                return math.inf
            factor = factor.times(Order(0, -rung.power))
            log_factor += rung.power * math.log(rung.stretch.first)

        exponent = min(exponent, error_model.STEEPEST_DECAY)
        growths = self._growths(function, phases, rung.stretch)
        if exponent == -math.inf:
            return math.inf
        total = max((log_sum(rung.stretch, growth, exponent, factor) for growth in growths), default=-math.inf)
        return total if math.isinf(total) else total + log_factor

    def _growths(self, function: Expression, phases: Iterable[Phase], stretch: Stretch) -> set[Growth]:
        return {self._enclose(function, phase, stretch) for phase in phases}

    @functools.cached_property
    def highest_trap(self) -> float:
        """The highest level from which there may be no way down, or 0."""
        traps = [rung for rung in self.survey.rungs if _slope(rung).exponent == -math.inf]
        return max((rung.stretch.last for rung in traps), default=0)


def _slope(rung: Rung) -> Decay:
    """The exponential part of the decay, which is none on a last rung that does not drift inwards."""
    if rung.stretch.last == math.inf:
        return rung.inward or Decay(0.0)
    return rung.slope


def _width(stretch: Stretch) -> float:
    return stretch.last - stretch.first + 1
