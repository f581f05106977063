"""Prove from the shifts alone that a box is filled, or that its states all communicate.

If every state but the first of some order is entered by a shift that goes forward in that order, then all states are
reachable from the first. Likewise all reach the last, if every other is left by such a shift. A short walk joins
those corners to each other and to the start. A failed proof says nothing: the states are then searched.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence

from evmarkov.compiler.logic import never
from evmarkov.compiler.states.layout import Layout, along_the_flow, declared, mirrored
from evmarkov.compiler.states.shifts import Shift
from evmarkov.compiler.table import State
from evmarkov.language.evaluation import evaluate
from evmarkov.language.expressions import TRUE, Variable, all_of, any_of, walk

_LONGEST_WALK = 20_000
_MOST_OPERATIONS = 200_000


def fills_box(variables: Sequence[Variable], shifts: Sequence[Shift], start: State) -> bool:
    return any(_leads(variables, shifts, start, root) for root in _corners(variables, shifts, entering=True))


def is_irreducible(variables: Sequence[Variable], shifts: Sequence[Shift]) -> bool:
    root = next(_corners(variables, shifts, entering=True), None)
    if root is None:
        return False
    return any(_leads(variables, shifts, sink, root) for sink in _corners(variables, shifts, entering=False))


def goes_forward(shift: Shift, layout: Layout) -> bool:
    return next(axis.sign * shift.delta[axis.variable] for axis in layout if axis.variable in shift.delta) > 0


def flow_layout(variables: Sequence[Variable], shifts: Sequence[Shift]) -> tuple[Layout, int]:
    return along_the_flow(variables, ({v: (d, d) for v, d in shift.delta.items()} for shift in shifts))


def all_reach_last(layout: Layout, shifts: Sequence[Shift]) -> bool:
    elsewhere = any_of(axis.variable != axis.last for axis in layout)
    return never(elsewhere & all_of(~shift.condition for shift in shifts if goes_forward(shift, layout)))


def _first_reaches_all(layout: Layout, shifts: Sequence[Shift]) -> bool:
    elsewhere = any_of(axis.variable != axis.first for axis in layout)
    return never(elsewhere & all_of(~shift.arrival for shift in shifts if goes_forward(shift, layout)))


def _corners(variables: Sequence[Variable], shifts: Sequence[Shift], *, entering: bool) -> Iterator[State]:
    """Corners from which all states are reachable, or which all states reach."""
    orders = [declared(variables), declared(reversed(variables)), flow_layout(variables, shifts)[0]]
    for layout in (order for plain in orders for order in (plain, mirrored(plain))):
        if (_first_reaches_all if entering else all_reach_last)(layout, shifts):
            corner = {axis.variable: axis.first if entering else axis.last for axis in layout}
            yield tuple(corner[v] for v in variables)


def _leads(variables: Sequence[Variable], shifts: Sequence[Shift], start: State, goal: State) -> bool:
    """Look for a path, nearest to the goal first, and by the longest stride that a shift's region allows."""
    place = {v: k for k, v in enumerate(variables)}
    seen = {start}
    frontier = [(0, start)]
    size = sum(1 for _ in walk(*(shift.rest for shift in shifts)))
    size += len(shifts) * len(variables) // 8  # writing down a target costs about one operation for eight variables
    for _ in range(min(_LONGEST_WALK, _MOST_OPERATIONS // max(size, 1))):
        if goal in seen or not frontier:
            break
        _, state = heapq.heappop(frontier)
        for shift in shifts:
            if not all(low <= state[place[v]] <= high for v, (low, high) in shift.region.items()):
                continue
            if shift.rest is not TRUE and not evaluate(shift.rest, dict(zip(variables, state))):
                continue
            room = min((shift.region[v][d > 0] - state[place[v]]) // d for v, d in shift.delta.items()) + 1
            for times in {1, int(room) if shift.rest is TRUE else 1}:
                target = tuple(x + times * shift.delta.get(v, 0) for v, x in zip(variables, state))
                if target not in seen:
                    seen.add(target)
                    heapq.heappush(frontier, (sum(abs(x - g) for x, g in zip(target, goal)), target))
    return goal in seen
