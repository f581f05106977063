"""Traps: regions that a chain provably never leaves, read from its moves by interval arithmetic."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.algebra import bind, range_within, simplify, tighten
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, Expression, Variable

Interval = tuple[float, float]
Region = Mapping[Variable, Interval]
"""The least and the greatest value of some variables. One that is left out may have any value."""

# A variable with at most so many values is tried for a trap at each of them. Any other is tried only at its two ends,
# since each try is a proof about every move that changes it.
_FEW_VALUES = 12
# After so many passes over the moves, a bound of a closure that still moves goes to the end of its variable's range.
# Otherwise two variables that push each other up could take a pass for each of their values.
_CAREFUL_PASSES = 6
# The moves that are applied to find one closure: about a third of a second.
_MOST_IMAGES = 2000


class _PossibleMove(NamedTuple):
    """A move without its rate. The guard includes that the rate is positive."""

    guard: Expression
    update: Mapping[Variable, Expression]


class TrapFinder:
    """Finds traps of one table, at its parameter values."""

    def __init__(self, table: Table) -> None:
        self._variables = table.variables
        self._moves: list[_PossibleMove] = []
        for move in table.moves:
            has_rate = bind(move.rate, table.values) > 0
            guard = simplify(move.guard & has_rate)
            if move.update and guard is not FALSE:
                self._moves.append(_PossibleMove(guard, move.update))

    def single_variable_traps(self) -> list[Region]:
        """Intervals of one variable's values that no move leaves, whatever the other variables are."""
        writers: dict[Variable, list[_PossibleMove]] = {variable: [] for variable in self._variables}
        for move in self._moves:
            for variable in move.update:
                writers[variable].append(move)

        traps: list[Region] = []
        for variable in self._variables:
            for interval in dict.fromkeys(_candidate_intervals(variable)):
                if all(_stays_within(move, variable, interval) for move in writers[variable]):
                    traps.append({variable: interval})
        return traps

    def closure(self, states: Array) -> Region:
        """A trap around these states, which bounds every variable. It holds all that can be reached from them.

        The states' bounding box is grown until no move leaves it. This is abstract interpretation over intervals, with
        widening (Cousot and Cousot, 1977).
        """
        lows = states.min(axis=0).tolist()
        highs = states.max(axis=0).tolist()
        region: dict[Variable, Interval] = dict(zip(self._variables, zip(lows, highs)))
        most_passes = _MOST_IMAGES // max(len(self._moves), 1)
        for passes in range(most_passes):
            before = dict(region)
            for move in self._moves:
                _grow(region, move, careful=passes < _CAREFUL_PASSES)
            if region == before:
                return region
        return {variable: variable.bounds for variable in self._variables}

    def contains(self, region: Region, states: Array) -> Array:
        """Which of these states lie in a region."""
        columns = dict(zip(self._variables, states.T))
        inside = np.ones(len(states), bool)
        for variable, (low, high) in region.items():
            values = columns[variable]
            inside &= (low <= values) & (values <= high)
        return inside


def overlap(first: Region, second: Region) -> bool:
    """Whether two regions have a state in common."""
    for variable, (low, high) in first.items():
        if variable in second:
            other_low, other_high = second[variable]
            if low > other_high or other_low > high:
                return False
    return True


def _candidate_intervals(variable: Variable) -> Iterator[Interval]:
    """The intervals that are tried as traps. Some may come twice."""
    low = variable.low
    high = variable.high
    if high - low < _FEW_VALUES:
        for value in range(low, int(high)):
            yield low, value
            yield value, value
            yield value + 1, high
        return
    yield low, low
    yield low + 1, high
    if high < math.inf:
        yield high, high
        yield low, high - 1


def _stays_within(move: _PossibleMove, variable: Variable, interval: Interval) -> bool:
    """Whether it can be proven that a move never takes a variable out of an interval."""
    low, high = interval
    new_value = move.update[variable]
    enabled_inside = move.guard & (variable >= low)
    if high == math.inf:
        return never(enabled_inside & (new_value < low))
    enabled_inside = enabled_inside & (variable <= high)
    leaves = (new_value < low) | (new_value > high)
    return never(enabled_inside & leaves)


def _grow(region: dict[Variable, Interval], move: _PossibleMove, *, careful: bool) -> None:
    """Grow a region in place, so that it holds all that a move leads to from it."""
    enabled_region, remaining_guard = tighten(move.guard, region)
    if remaining_guard is FALSE:
        return
    for variable, new_value in move.update.items():
        image = range_within(new_value, enabled_region)
        region[variable] = _widened(region, move, variable, image, careful=careful)


def _widened(region: Region, move: _PossibleMove, variable: Variable, image: Interval, *, careful: bool) -> Interval:
    """A variable's interval, grown to hold its image under a move.

    A bound that must move goes to the end of the variable's range. If `careful`, it goes only as far as repeating the
    move could take it.
    """
    low, high = region[variable]
    image_low, image_high = image
    falls = image_low < low
    rises = image_high > high
    if not (falls or rises):
        return low, high

    widest_low = variable.low if falls else low
    widest_high = variable.high if rises else high
    if not careful:
        return widest_low, widest_high

    enabled_region, _ = tighten(move.guard, {**region, variable: (widest_low, widest_high)})
    least, greatest = range_within(move.update[variable], enabled_region)
    least = max(min(least, image_low), variable.low)
    greatest = min(max(greatest, image_high), variable.high)
    if greatest != math.inf:
        greatest = math.floor(greatest)
    return min(low, math.ceil(least)), max(high, greatest)
