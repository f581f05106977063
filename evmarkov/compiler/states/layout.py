"""Orders of the states: which variable counts most, and in which direction each one runs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.algebra import simplify, tighten
from evmarkov.compiler.table import Move
from evmarkov.language.expressions import Variable

Drift = Mapping[Variable, tuple[float, float]]  # the range of the change that a move makes to each variable


class Axis(NamedTuple):
    """One digit of a state's number. Its counter runs from 0, while the variable runs up or down."""

    variable: Variable
    descending: bool = False

    @property
    def length(self) -> int:
        return int(self.variable.high - self.variable.low + 1)

    @property
    def sign(self) -> int:
        return -1 if self.descending else 1

    @property
    def first(self) -> int:
        return int(self.variable.high if self.descending else self.variable.low)

    @property
    def last(self) -> int:
        return self.first + self.sign * (self.length - 1)

    def __str__(self) -> str:
        return f"{self.variable.name} {'falling' if self.descending else 'rising'}"


Layout = tuple[Axis, ...]


def declared(variables: Iterable[Variable]) -> Layout:
    return tuple(Axis(v) for v in variables)


def mirrored(layout: Layout) -> Layout:
    return tuple(Axis(axis.variable, not axis.descending) for axis in layout)


def volume(variables: Iterable[Variable]) -> int:
    return math.prod(Axis(v).length for v in variables)


def drift(move: Move) -> Drift:
    bounds, _ = tighten(move.guard, {})
    changes = {v: simplify(value - v, bounds).bounds for v, value in move.update.items()}
    return {v: change for v, change in changes.items() if change != (0, 0)}


def along_the_flow(variables: Sequence[Variable], drifts: Iterable[Drift]) -> tuple[Layout, int]:
    """An order in which few moves go backwards, and how many may.

    Takes the variable and direction that the least share of its undecided moves oppose, again and again. Where some
    order has no backward move, this finds one, since a choice that no move opposes never hurts a later choice.
    """
    undecided = dict(enumerate(drifts))
    touching: dict[Variable, list[int]] = {v: [] for v in variables}
    for number, changes in undecided.items():
        for v in changes:
            touching[v].append(number)

    def best(v: Variable) -> tuple[float, bool, int]:
        """The share of its moves that oppose the better direction, whether that is downwards, and their number."""
        changes = [undecided[number][v] for number in touching[v] if number in undecided]
        opposed, down = min((sum(low < 0 for low, _ in changes), False), (sum(high > 0 for _, high in changes), True))
        return opposed / len(changes) if changes else math.inf, down, opposed

    left = {v: best(v) for v in variables}
    layout: list[Axis] = []
    backwards = 0
    while left and left[chosen := min(left, key=lambda v: left[v][0])][0] < math.inf:
        _, down, opposed = left.pop(chosen)
        layout.append(Axis(chosen, down))
        backwards += opposed
        sure = [
            k
            for k in touching[chosen]
            if k in undecided and not undecided[k][chosen][0] <= 0 <= undecided[k][chosen][1]
        ]
        freed = {v for number in sure for v in undecided.pop(number) if v in left}
        left.update({v: best(v) for v in freed})
    return (*layout, *declared(left)), backwards


def smallest_type(low: float, high: float) -> type:
    return next(
        t for t in (np.int8, np.int16, np.int32, np.int64) if np.iinfo(t).min <= low and high <= np.iinfo(t).max
    )
