"""Orders of the states: which variable counts most, and in which direction each one runs."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.algebra import simplify, tighten
from evmarkov.compiler.table import Move
from evmarkov.language.evaluation import Array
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
        """The variable's value where the counter is 0."""
        if self.descending:
            return int(self.variable.high)
        return int(self.variable.low)

    @property
    def last(self) -> int:
        return self.first + self.sign * (self.length - 1)

    def values_at(self, counters: Array) -> Array:
        """The variable's values at these counters, in the smallest type that holds them."""
        values = self.sign * counters
        values += self.first
        return values.astype(smallest_type(*self.variable.bounds))

    def __str__(self) -> str:
        direction = "falling" if self.descending else "rising"
        return f"{self.variable.name} {direction}"


Layout = tuple[Axis, ...]  # the first axis counts most, as in a number


def declared(variables: Iterable[Variable]) -> Layout:
    """These variables in this order, each rising."""
    return tuple(Axis(variable) for variable in variables)


def mirrored(layout: Layout) -> Layout:
    """The same states from last to first."""
    return tuple(Axis(axis.variable, not axis.descending) for axis in layout)


def volume(variables: Iterable[Variable]) -> int:
    """The number of combinations of their values."""
    return math.prod(Axis(variable).length for variable in variables)


def drift(move: Move) -> Drift:
    """The range of the change to each variable that a move may change, where it is enabled."""
    bounds, _ = tighten(move.guard, {})
    changes = {}
    for variable, value in move.update.items():
        change = simplify(value - variable, bounds).bounds
        if change != (0, 0):
            changes[variable] = change
    return changes


class _Candidate(NamedTuple):
    """A variable's better direction, should it become the next axis."""

    descending: bool
    opposed: int
    """How many of the undecided moves may go against it."""
    share: float
    """Their share of the undecided moves that change the variable, or infinity if none does."""


def along_the_flow(variables: Sequence[Variable], drifts: Iterable[Drift]) -> tuple[Layout, int]:
    """An order in which few moves go backwards, and how many may.

    A move is undecided until an axis is taken that it surely changes. This takes the variable and direction that the
    least share of its undecided moves oppose, again and again. Where some order has no backward move, it finds one,
    since a choice that no move opposes never hurts a later choice.
    """
    undecided = dict(enumerate(drifts))
    moves_changing: dict[Variable, list[int]] = {variable: [] for variable in variables}
    for move, changes in undecided.items():
        for variable in changes:
            moves_changing[variable].append(move)

    def undecided_changes(variable: Variable) -> dict[int, tuple[float, float]]:
        return {move: undecided[move][variable] for move in moves_changing[variable] if move in undecided}

    candidates = {variable: _candidate(undecided_changes(variable).values()) for variable in variables}
    layout: list[Axis] = []
    backwards = 0
    while candidates:
        chosen = min(candidates, key=lambda variable: candidates[variable].share)
        if candidates[chosen].share == math.inf:  # no undecided move changes any of the rest
            break
        candidate = candidates.pop(chosen)
        layout.append(Axis(chosen, candidate.descending))
        backwards += candidate.opposed

        affected: set[Variable] = set()
        for move, (low, high) in undecided_changes(chosen).items():
            if not low <= 0 <= high:
                affected.update(undecided.pop(move))
        for variable in affected & candidates.keys():
            candidates[variable] = _candidate(undecided_changes(variable).values())
    return (*layout, *declared(candidates)), backwards


def _candidate(changes: Collection[tuple[float, float]]) -> _Candidate:
    if not changes:
        return _Candidate(descending=False, opposed=0, share=math.inf)
    falling = sum(low < 0 for low, _ in changes)
    rising = sum(high > 0 for _, high in changes)
    opposed = min(falling, rising)
    return _Candidate(descending=rising < falling, opposed=opposed, share=opposed / len(changes))


def smallest_type(low: float, high: float) -> type:
    """The narrowest signed integer of NumPy's that holds this range."""
    for kind in (np.int8, np.int16, np.int32):
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
            return kind
    return np.int64
