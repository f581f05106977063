"""How fast a function of the level can grow in the mean: an inequality Q V <= c V + d, shown from the formulas.

The level is a weighted sum of the unbounded variables, each less its lower bound. V is 1 + level^p, or exp(r level).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.growth import CONSTANT, LEVEL, Growth, Order, Stretch
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import ZERO, Expression, Variable, as_expression, make, total, variables_in
from evmarkov.language.intervals import Interval

# These constants are choices that decide how sharp the inequality is. It holds whatever they are.
_FAR = 4.0**30  # a level beyond all thresholds that whole numbers can name exactly
_STRETCH_FACTOR = 4  # the last level of a stretch over its first
_MOST_CELLS = 48  # into which the states of one level are divided
_PROBE = 1 << 20  # the value at which the slope of a drift is taken
_HEAVIEST = 1e12  # weight of one variable in the level

Cell = Mapping[Variable, Interval]
"""For each unbounded variable its share of the level, and for each other its values."""


class Inequality(NamedTuple):
    """Q V <= rate V + offset, in all states."""

    rate: float
    offset: float

    def exponent(self, time: float) -> float:
        """The logarithm of the factor by which it lets V grow from 1."""
        return self.rate * time + math.log1p(self.offset * time)


NO_INEQUALITY = Inequality(math.inf, math.inf)


class Level:
    """The sum of weight * (variable - lower bound) over the unbounded variables. The weights are whole numbers."""

    def __init__(self, table: Table, weights: Mapping[Variable, int]) -> None:
        self.table = table
        self.weights = weights
        self.whole: Cell = {
            variable: (0, 1) if variable in weights else variable.bounds for variable in table.variables
        }

    def values(self, columns: Mapping[Variable, Array]) -> Array:
        terms = [float(weight) * (columns[variable] - variable.low) for variable, weight in self.weights.items()]
        return np.sum(terms, axis=0)

    def jump(self, update: Mapping[Variable, Expression]) -> Expression:
        """By how much an update changes the level."""
        changed = [variable for variable in update if variable in self.weights]
        return simplify(total(self.weights[variable] * simplify(update[variable] - variable) for variable in changed))

    def enclose(self, formulas: Sequence[Expression], stretch: Stretch | None, cell: Cell) -> list[Growth]:
        """The formulas in a cell, as functions of the level. Without a stretch, the level is 0."""
        variables: dict[Expression, Growth] = {}
        for variable, (low, high) in cell.items():
            if variable not in self.weights:
                variables[variable] = Growth.between(low, high)
                continue
            variables[variable] = Growth.between(variable.low, variable.low)
            if stretch is not None:
                others = [cell[other] for other in self.weights if other is not variable]
                low = max(low, 1 - sum(share[1] for share in others))
                high = min(high, 1 - sum(share[0] for share in others))
                weight = self.weights[variable]
                variables[variable] += Growth.between(low / weight, high / weight) * LEVEL
        return (stretch or Stretch(1, 1)).enclose(formulas, variables)

    def order_of(self, function: Expression) -> Order | None:
        """That of a V which the function does not outgrow, or None if its formula shows none."""
        far = Stretch(_FAR, math.inf)
        (growth,) = self.enclose([function], far, self.whole)
        order, coefficient = far.leading(growth)
        if not np.isfinite([*order, *coefficient]).all():
            return None
        if order <= CONSTANT:
            return CONSTANT
        if order.rate == 0:
            return Order(0, math.ceil(order.power))
        if order.power > 0:
            return Order(order.rate * (1 + 1 / 64), 0)  # any greater rate will do
        return Order(order.rate, 0)

    def factor(self, function: Expression, order: Order) -> float:
        """A number a with |function| <= a V, which may be infinite."""
        (growth,) = self.enclose([function], None, self.whole)
        factor = _magnitude(Stretch(1, 1).range(growth))
        far = self._relative_size(function, Stretch(_FAR, math.inf), order)
        first = 1.0
        while True:
            rest = self._relative_size(function, Stretch(first, math.inf), order)
            if rest <= _STRETCH_FACTOR * max(factor, far) or first >= _FAR:
                return max(factor, rest)
            factor = max(factor, self._relative_size(function, Stretch(first, _STRETCH_FACTOR * first), order))
            first *= _STRETCH_FACTOR

    def _relative_size(self, function: Expression, stretch: Stretch, order: Order) -> float:
        (growth,) = self.enclose([function], stretch, self.whole)
        return _magnitude(stretch.relative(growth, order))


def levels(table: Table, time: float) -> list[Level]:
    """The plain sum, and one in which a variable weighs as much as it can make of the others within the time."""
    variables = table.unbounded
    plain = Level(table, dict.fromkeys(variables, 1))
    if len(variables) == 1 or table.untraced():
        return [plain]

    # In the state j the variable j is far out. The others are just above their lower bounds, or at their upper ones.
    columns = {variable: np.full(len(variables), variable.high) for variable in table.variables}
    for variable, unit in zip(variables, np.eye(len(variables), dtype=np.int64)):
        columns[variable] = variable.low + 1 + _PROBE * unit
    drifts = evaluate_all([bind(table.drift(variable), table.values) for variable in variables], columns)
    slopes = np.array([np.broadcast_to(drift, len(variables)) for drift in drifts]) / _PROBE
    slopes = np.clip(np.nan_to_num(slopes), 0, _HEAVIEST)
    np.fill_diagonal(slopes, 0)

    weights = np.ones(len(variables))
    for _ in variables:
        weights = np.minimum(1 + min(time, _HEAVIEST) * (weights @ slopes), _HEAVIEST)
    powers_of_two = [1 << round(math.log2(weight / weights.min())) for weight in weights]  # which divide exactly
    if max(powers_of_two) == 1:
        return [plain]
    return [plain, Level(table, dict(zip(variables, powers_of_two)))]


def size_at(order: Order, levels: Array | float) -> Array:
    """V at some levels."""
    with np.errstate(over="ignore"):
        if order.rate > 0:
            return np.exp(order.rate * np.asarray(levels, float))
        return 1 + np.asarray(levels, float) ** order.power


class Drift:
    """Q V / V, for the V of one order."""

    def __init__(self, level: Level, order: Order) -> None:
        self._level = level
        self._order = order
        table = level.table
        jumps = []
        for move in table.moves:
            jump = level.jump(move.update)
            low, high = jump.bounds
            if len(level.weights) > 1 and low < high <= 0:
                continue  # it can only lower V, and intervals would not show that
            if (low, high) != (0, 0):
                jumps.append((move.guard, bind(move.rate, table.values), jump))

        def summed(terms: Sequence[Expression]) -> Expression:
            return total(make("where", guard, rate * term, ZERO) for (guard, rate, _), term in zip(jumps, terms))

        if order.rate > 0:
            rate = as_expression(float(order.rate))
            self._formulas = [summed([make("exp", rate * jump) - 1 for _, _, jump in jumps])]
        else:  # the moments of the jumps, for the binomial theorem
            powers = range(1, int(order.power) + 1)
            self._formulas = [summed([(1.0 * jump) ** power for _, _, jump in jumps]) for power in powers]

    def far_rates(self) -> Interval:
        """Bounds on Q V / V far out."""
        return self._ratio(Stretch(_FAR, math.inf), self._level.whole)

    def inequality(self, time: float) -> Inequality:
        """One that lets V grow little within a time above 0."""
        cells, far_rate = self._cells(time)
        if far_rate == math.inf:
            return NO_INEQUALITY

        # For stretches of levels: a bound on Q V / V, and the greatest V.
        stretches = [(self._greatest(None, cells), 1.0)]
        first = 1.0
        while True:
            least_rate = max(self._greatest(Stretch(first, math.inf), cells), 0)
            if (least_rate - max(far_rate, 0)) * time <= max(self._order.power, 1) or first >= _FAR:
                break
            last = _STRETCH_FACTOR * first
            stretches.append((self._greatest(Stretch(first, last), cells), float(size_at(self._order, last))))
            first = last

        candidates = []
        for rate in {least_rate, *(ratio for ratio, _ in stretches if ratio > least_rate)}:
            offset = max(((ratio - rate) * size for ratio, size in stretches if ratio > rate), default=0.0)
            candidates.append(Inequality(rate, offset))
        return min(candidates, key=lambda candidate: candidate.exponent(time))

    def _cells(self, time: float) -> tuple[list[Cell], float]:
        """Cells that cover a level, and the greatest Q V / V far out. The worst is halved while that may help."""
        far = Stretch(_FAR, math.inf)
        whole = self._level.whole
        variables = [variable for variable in variables_in(*self._formulas) if variable not in self._level.weights]
        if len(self._level.weights) > 1:
            variables += self._level.weights
        rated = [(self._ratio(far, whole), whole)]
        for _ in range(_MOST_CELLS):
            rated.sort(key=lambda entry: entry[0][1])
            (low, high), cell = rated[-1]
            halves = self._halves(cell, variables)
            if (high - max(low, 0)) * time <= 1 or not halves:
                break
            rated[-1:] = [(self._ratio(far, half), half) for half in halves]
        return [cell for _, cell in rated], max(high for (_, high), _ in rated)

    def _halves(self, cell: Cell, variables: Sequence[Variable]) -> list[Cell]:
        """The cell cut across its widest side, without a half that is empty. There are none if it is a point."""
        level = self._level

        def width(variable: Variable) -> float:
            return (cell[variable][1] - cell[variable][0]) / max(np.ptp(level.whole[variable]), 1)

        widest = max(variables, key=width, default=None)
        if widest is None or width(widest) == 0:
            return []
        low, high = cell[widest]
        if widest in level.weights:
            parts = [(low, (low + high) / 2), ((low + high) / 2, high)]
        else:
            parts = [(low, (low + high) // 2), ((low + high) // 2 + 1, high)]
        halves: list[Cell] = []
        for part in parts:
            half = {**cell, widest: part}
            least, most = np.sum([half[variable] for variable in level.weights], axis=0)
            if least <= 1 <= most:
                halves.append(half)
        return halves

    def _greatest(self, stretch: Stretch | None, cells: Sequence[Cell]) -> float:
        return max(self._ratio(stretch, cell)[1] for cell in cells)

    def _ratio(self, stretch: Stretch | None, cell: Cell) -> Interval:
        """Bounds on Q V over exp(r level) or level^p. At the level 0 they are on Q V."""
        growths = self._level.enclose(self._formulas, stretch, cell)
        if stretch is None:
            return Stretch(1, 1).range(growths[-1])
        if self._order.rate > 0:
            return stretch.range(growths[0])
        power = len(growths)
        change = Growth.between(0, 0)
        for k, moment in enumerate(growths, 1):  # by Horner's rule
            change = change * LEVEL + Growth.between(math.comb(power, k), math.comb(power, k)) * moment
        return stretch.relative(change, self._order)


def _magnitude(interval: Interval) -> float:
    return max(abs(interval[0]), abs(interval[1]))
