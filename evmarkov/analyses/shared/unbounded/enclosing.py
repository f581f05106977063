"""Bounds on functions of the state at the far levels of one variable, and on their sums against falling weights."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.growth import LEVEL, Growth, Order, Stretch
from evmarkov.errors import EvmarkovError
from evmarkov.language import intervals
from evmarkov.language.evaluation import evaluate, undefined
from evmarkov.language.expressions import Expression, Variable, substitute, variables_in

Phase = tuple[int, ...]
"""The values of all variables but the level."""

FARTHEST = 2**60
"""No level beyond this is told from another. It is the last power of 2 whose double a 64-bit integer holds."""

# A Python function that could not be traced is called at so many levels of a stretch. A choice, for speed.
_SAMPLES = 65

_UNKNOWN = Growth.between(-math.inf, math.inf)


class Encloser:
    """Bounds on formulas without parameters, for one phase and a stretch of levels.

    A formula that calls a Python function is only sampled, and nothing is known of it on a stretch without end.
    """

    def __init__(self, level: Variable, others: Sequence[Variable]) -> None:
        self.level = level
        self._column_of = {variable: column for column, variable in enumerate(others)}
        self._read_by: dict[Expression, list[Variable]] = {}
        self._in_phase: dict[tuple[Expression, Phase], Expression] = {}
        self._growths: dict[tuple[Expression, Stretch], Growth] = {}

    def __call__(self, formula: Expression, phase: Phase, stretch: Stretch) -> Growth:
        formula = self.in_phase(formula, phase)
        if (formula, stretch) not in self._growths:
            self._growths[formula, stretch] = self._enclosed(formula, stretch)
        return self._growths[formula, stretch]

    def in_phase(self, formula: Expression, phase: Phase) -> Expression:
        """The formula as a function of the level alone. Phases that it cannot tell apart share the work."""
        if formula not in self._read_by:
            self._read_by[formula] = [variable for variable in variables_in(formula) if variable is not self.level]
        variables = self._read_by[formula]
        values = tuple(phase[self._column_of[variable]] for variable in variables)
        if (formula, values) not in self._in_phase:
            self._in_phase[formula, values] = simplify(substitute(formula, dict(zip(variables, values))))
        return self._in_phase[formula, values]

    def _enclosed(self, formula: Expression, stretch: Stretch) -> Growth:
        if "var" not in formula.uses:
            return self._sampled(formula, Stretch(stretch.first, stretch.first))
        if "call" not in formula.uses:
            return stretch.enclose([formula], {self.level: LEVEL})[0]
        if stretch.last == math.inf:
            return _UNKNOWN
        return self._sampled(formula, stretch)

    def _sampled(self, formula: Expression, stretch: Stretch) -> Growth:
        count = int(min(stretch.last - stretch.first + 1, _SAMPLES))
        levels = {self.level: np.linspace(stretch.first, stretch.last, count).astype(np.int64)}
        try:
            values = evaluate(formula, levels).astype(float)
            if np.isnan(values).any() or evaluate(undefined(formula), levels).any():
                return _UNKNOWN
        except EvmarkovError:
            return _UNKNOWN
        return Growth.between(float(values.min()), float(values.max()))


def log_sum(stretch: Stretch, growth: Growth, decay: float, factor: Order) -> float:
    """The logarithm of a bound on the sum over a stretch of |growth| * factor * exp(-decay * (n - first))."""
    order, coefficient = stretch.leading(growth)
    size = intervals.magnitude(coefficient)
    if size == 0:
        return -math.inf
    if not size < math.inf:
        return math.inf
    order = order.times(factor)
    at_first = math.log(size) + order.log_at(stretch.first)
    return at_first + _log_relative_sum(stretch, decay - order.rate, order.power)


def _log_relative_sum(stretch: Stretch, decay: float, power: float) -> float:
    """That of the sum of exp(-decay * x) * (1 + x / first)^power, for x from 0 to the width of the stretch."""
    first = stretch.first
    width = stretch.last - first
    bounds = [math.inf]
    if width < math.inf:
        bounds.append(_log_peak(first, width, decay, power) + math.log1p(width))
    if decay >= 0 and power < -1:  # the first term, and the integral of the power
        bounds.append(math.log1p(first / (-power - 1)))
    if decay > 0:  # a share of the decay holds the power down, and the rest gives a geometric series
        spent = min(max(power, 0) / first, decay / 2)
        bounds.append(_log_peak(first, width, spent, power) - math.log(-math.expm1(spent - decay)))
    return min(bounds)


def _log_peak(first: float, width: float, decay: float, power: float) -> float:
    """That of the largest of those terms."""
    places = [0.0]
    if width < math.inf:
        places.append(width)
    if decay != 0 and 0 < power / decay - first < width:
        places.append(power / decay - first)
    return max(power * math.log1p(x / first) - (decay * x if x else 0) for x in places)
