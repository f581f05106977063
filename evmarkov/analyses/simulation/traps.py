"""Regions that a chain provably never leaves, read from its moves by interval arithmetic."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from evmarkov.compiler.algebra import bind, range_within, simplify, tighten
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, Expression, Variable

Region = Mapping[Variable, tuple[float, float]]  # a variable that is left out may have any value

_FEW_VALUES = 12  # of such a variable every value is tried as a trap; of others, the two ends
_EXACT_ROUNDS = 6  # after these, a bound that still moves goes to the end of its range
_MOST_IMAGES = 2000  # of moves, for one closure: about a third of a second


class Traps:
    def __init__(self, table: Table) -> None:
        self._variables = table.variables
        enabled = ((simplify(move.guard & (bind(move.rate, table.values) > 0)), move.update) for move in table.moves)
        self._moves = [(guard, update) for guard, update in enabled if update and guard is not FALSE]

    def of_single_variables(self) -> list[Region]:
        """Runs of one variable's values that no move leaves, whatever the other variables are."""
        writers: dict[Variable, list[tuple[Expression, Expression]]] = {v: [] for v in self._variables}
        for guard, update in self._moves:
            for v, new in update.items():
                writers[v].append((guard, new))
        return [
            {v: (low, high)}
            for v in self._variables
            for low, high in dict.fromkeys(_runs(v))
            if all(_keeps(guard, v, new, low, high) for guard, new in writers[v])
        ]

    def closure(self, states: Array) -> Region:
        """A trap around these states, as small as a few rounds find it."""
        region: dict[Variable, tuple[float, float]]
        region = dict(zip(self._variables, zip(states.min(axis=0).tolist(), states.max(axis=0).tolist())))
        for turn in range(_MOST_IMAGES // max(len(self._moves), 1)):
            before = dict(region)
            for guard, update in self._moves:
                where, rest = tighten(guard, region)
                if rest is not FALSE:
                    for v, new in update.items():
                        region[v] = _widened(region, v, guard, new, range_within(new, where), turn >= _EXACT_ROUNDS)
            if region == before:
                return region
        return {v: v.bounds for v in self._variables}

    def holds(self, region: Region, states: Array) -> Array:
        """Which of these states lie in a region."""
        columns = dict(zip(self._variables, states.T))
        inside = np.ones(len(states), bool)
        for v, (low, high) in region.items():
            inside &= (low <= columns[v]) & (columns[v] <= high)
        return inside


def meet(a: Region, b: Region) -> bool:
    return all(low <= b[v][1] and b[v][0] <= high for v, (low, high) in a.items() if v in b)


def _runs(v: Variable) -> Iterator[tuple[float, float]]:
    if v.high - v.low >= _FEW_VALUES:
        yield from ((v.low, v.low), (v.low + 1, v.high))
        if v.high < math.inf:
            yield from ((v.high, v.high), (v.low, v.high - 1))
        return
    for value in range(v.low, int(v.high)):
        yield from ((v.low, value), (value, value), (value + 1, v.high))


def _keeps(guard: Expression, v: Variable, new: Expression, low: float, high: float) -> bool:
    inside = guard & (v >= low)
    if high == math.inf:
        return never(inside & (new < low))
    return never(inside & (v <= high) & ((new < low) | (new > high)))


def _widened(
    region: Region, v: Variable, guard: Expression, new: Expression, image: tuple[float, float], fully: bool
) -> tuple[float, float]:
    """The range of v with this image in it. A bound that must move goes as far as repeating the move could take it."""
    low, high = region[v]
    falls, rises = image[0] < low, image[1] > high
    if not (falls or rises):
        return low, high
    farthest = (v.low if falls else low, v.high if rises else high)
    if fully:
        return farthest
    least, most = range_within(new, tighten(guard, {**region, v: farthest})[0])
    least, most = max(min(least, image[0]), v.low), min(max(most, image[1]), v.high)
    return min(low, math.ceil(least)), max(high, most if most == math.inf else math.floor(most))
