"""What the paths that were dropped could have added to the means of some functions. See `error_model.projection`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import projection as error_model
from evmarkov.analyses.transient.projection.drift import Drift, Inequality, Level, levels, size_at
from evmarkov.analyses.transient.projection.runaways import runaways
from evmarkov.compiler.algebra import bind, conjuncts, range_within
from evmarkov.compiler.growth import CONSTANT, Order
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.table import Table
from evmarkov.language import intervals
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Variable, variables_in, walk
from evmarkov.language.operations import COMPARISONS

# An inequality is of no use if it lets V grow by more than exp of this. It is a choice: to make up for exp(60), a
# window must reach twice as far out in a geometric tail.
_LARGEST_EXPONENT = 60

# With a higher power, the binomial coefficients alone use up the range of floats.
_HIGHEST_POWER = 200

# Far out, a drift that is linear in the level leaves Q V / V below this, for any rates that can be followed. One with
# the power 1.5 is above it.
_EXPLOSIVE_RATE = 1e6

_BEYOND_THRESHOLDS = 2.0**60


class _Bound(NamedTuple):
    """|f| <= factor * V, where V has this order in this level."""

    factor: float
    order: Order = CONSTANT
    level: Level | None = None
    drift: Drift | None = None

    @property
    def holds_later(self) -> bool:
        """Whether the growth of V over time is bounded too."""
        return self.order == CONSTANT or self.drift is not None


class Omission:
    """For functions without parameters, at times up to about `time`. For a later time it is still right."""

    def __init__(self, table: Table, functions: Sequence[Expression], time: float) -> None:
        self.weight_count = 1 + len(functions)
        self._table = table
        self._functions = functions
        self._time = time if time > 0 else 1.0
        self._levels: list[Level] = []
        self._drifts: dict[tuple[Level, Order], Drift] = {}
        self._inequalities: dict[tuple[Drift, float], Inequality] = {}
        self._bounds = [self._bound(function) for function in functions]
        self.unbounded = [
            function for function, bound in zip(functions, self._bounds) if bound is None or not bound.holds_later
        ]
        """The functions whose growth the formulas do not bound, so that what is omitted is only estimated."""

    def weights(self, space: Space) -> Array:
        """A row of ones, and a row for each function, against which the dropped probability is summed."""
        weights = np.ones((self.weight_count, space.size))
        for row, function, bound in zip(weights[1:], self._functions, self._bounds):
            if bound is None:
                row[:] = abs(space.evaluate(function).astype(float))
            elif bound.level is not None:
                row[:] = size_at(bound.order, bound.level.values(space.columns(self._table.unbounded)))
        return weights

    def bounds(self, losses: Array, time: float) -> Array:
        """What each mean lacks at a time, given those sums up to then."""
        mass, *sums = losses.tolist()
        omitted = []
        for weighted, bound in zip(sums, self._bounds):
            if bound is None or mass == 0:
                omitted.append(weighted)
            elif bound.drift is None or time == 0:
                omitted.append(bound.factor * weighted)
            else:
                rate, offset = self._inequality(bound.drift, time)
                omitted.append(bound.factor * error_model.omitted_by_drift(mass, weighted, rate, offset, time))
        return np.array(omitted)

    def amplification(self) -> float:
        """Roughly, the most that a dropped probability of 1 adds to a mean."""
        return float(self.bounds(np.ones(self.weight_count), self._time).max(initial=1))

    def objection(self, highest: Mapping[Variable, float] | None = None) -> str | None:
        """Why an estimate cannot stand in for a bound, if the variables were followed up to the `highest` values."""
        if not self.unbounded or not self._levels:
            return None
        level = self._levels[0]
        for function in self.unbounded:
            if level.order_of(function) is None and _has_variable_exponent(function):
                return f"`{function}` grows so fast that its mean may be infinite"
        name = f"`{self.unbounded[0]}`"
        if len(level.weights) == 1 and Drift(level, Order(0, 1)).far_rates()[0] > _EXPLOSIVE_RATE:
            (variable,) = level.weights
            return f"far out {variable.name} rises faster than in proportion, so the mean of {name} may be infinite"
        for variables in runaways(self._table):
            for function in self.unbounded:
                if set(variables) & set(variables_in(function)):
                    names = " + ".join(variable.name for variable in variables)
                    return (
                        f"far out {names} rises faster than in proportion, so the mean of `{function}` may be infinite"
                    )
        for comparison in self._comparisons(highest or {}):
            return f"no bound on the growth of {name} could be shown, and `{comparison}` changes far out"
        return None

    def _comparisons(self, highest: Mapping[Variable, float]) -> Iterator[Expression]:
        """Those that change beyond the highest values, but for the conditions that only switch a move off there."""
        formulas = list(self.unbounded)
        for move in self._table.moves:
            formulas += [bind(move.rate, self._table.values), *move.update.values()]
            for condition in conjuncts(move.guard):
                reached = {variable: (value, value) for variable, value in highest.items()}
                if range_within(condition, reached) != (1, 1):
                    formulas.append(condition)
        for part in walk(*formulas):
            variables = [variable for variable in variables_in(part) if variable in highest]
            if part.op not in COMPARISONS or not variables:
                continue
            beyond = range_within(part, {variable: (highest[variable], math.inf) for variable in variables})
            far = range_within(part, dict.fromkeys(variables, (_BEYOND_THRESHOLDS, math.inf)))
            if far[0] == far[1] and beyond != far:
                yield part

    def _bound(self, function: Expression) -> _Bound | None:
        if intervals.is_finite(function.bounds):
            return _Bound(intervals.magnitude(function.bounds))
        if not self._table.unbounded:
            return None
        if not self._levels:
            self._levels = levels(self._table, self._time)

        best = None
        least_exponent = math.inf
        for level in self._levels:
            order = level.order_of(function)
            if order is None or order.power > _HIGHEST_POWER:
                continue
            factor = level.factor(function, order)
            if factor == math.inf:
                continue
            if order == CONSTANT:
                return _Bound(factor)
            if (level, order) not in self._drifts:
                self._drifts[level, order] = Drift(level, order)
            drift = self._drifts[level, order]
            inequality = self._inequality(drift, self._time)
            exponent = inequality.exponent(self._time) + order.power * math.log(max(level.weights.values()))
            if inequality.rate * self._time <= _LARGEST_EXPONENT and exponent < least_exponent:
                best = _Bound(factor, order, level, drift)
                least_exponent = exponent
            elif best is None:
                best = _Bound(factor, order, level)  # V shows what a small term of the function becomes far out
        return best

    def _inequality(self, drift: Drift, time: float) -> Inequality:
        """Any inequality holds for all times. One is made for each doubling of the time."""
        horizon = self._time * 2.0 ** max(math.ceil(math.log2(time / self._time)), 0)
        if (drift, horizon) not in self._inequalities:
            self._inequalities[drift, horizon] = drift.inequality(horizon)
        return self._inequalities[drift, horizon]


def _has_variable_exponent(function: Expression) -> bool:
    """Whether an unbounded variable stands in an exponent."""
    for part in walk(function):
        if part.op in ("exp", "pow") and any(variable.high == math.inf for variable in variables_in(part.args[-1])):
            return True
    return False
