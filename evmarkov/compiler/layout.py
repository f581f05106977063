"""Orders of the states: which variable counts most, and in which direction each one runs."""

from __future__ import annotations

import collections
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
    undecided = list(drifts)
    layout: list[Axis] = []
    left = dict.fromkeys(variables)
    backwards = 0
    while undecided and left:
        opposed: dict[tuple[Variable, bool], int] = {}
        for changes in undecided:
            for v, (low, high) in changes.items():
                opposed[v, False] = opposed.get((v, False), 0) + (low < 0)
                opposed[v, True] = opposed.get((v, True), 0) + (high > 0)
        options = [(v, down) for v in left for down in (False, True) if (v, down) in opposed]
        if not options:
            break
        touched = collections.Counter(v for changes in undecided for v in changes)
        chosen, down = min(options, key=lambda option: opposed[option] / touched[option[0]])
        backwards += opposed[chosen, down]
        layout.append(Axis(chosen, down))
        del left[chosen]
        undecided = [c for c in undecided if c.get(chosen, (0, 0))[0] <= 0 <= c.get(chosen, (0, 0))[1]]
    return (*layout, *declared(left)), backwards


def smallest_type(low: float, high: float) -> type:
    return next(
        t for t in (np.int8, np.int16, np.int32, np.int64) if np.iinfo(t).min <= low and high <= np.iinfo(t).max
    )
