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

# The walk runs in Python, so it is given up after about a second. A search then does the work.
_LONGEST_WALK = 20_000  # states
_MOST_OPERATIONS = 200_000  # of formulas, over the whole walk
_VARIABLES_PER_OPERATION = 8  # writing down a target costs about one operation for so many variables


def fills_box(variables: Sequence[Variable], shifts: Sequence[Shift], start: State) -> bool:
    """Whether it is proven that every combination of values can be reached from the start."""
    return any(_leads(variables, shifts, start, root) for root in _roots(variables, shifts))


def is_irreducible(variables: Sequence[Variable], shifts: Sequence[Shift]) -> bool:
    """Whether it is proven that all states of the box communicate."""
    root = next(_roots(variables, shifts), None)
    if root is None:
        return False
    return any(_leads(variables, shifts, sink, root) for sink in _sinks(variables, shifts))


def goes_forward(shift: Shift, layout: Layout) -> bool:
    """Whether it leads to a later state. The first axis that it moves along decides."""
    axis = next(axis for axis in layout if axis.variable in shift.delta)
    return axis.sign * shift.delta[axis.variable] > 0


def flow_layout(variables: Sequence[Variable], shifts: Sequence[Shift]) -> tuple[Layout, int]:
    """An order in which few shifts go backwards, and how many may."""
    drifts = []
    for shift in shifts:
        drifts.append({variable: (step, step) for variable, step in shift.delta.items()})
    return along_the_flow(variables, drifts)


def all_reach_last(layout: Layout, shifts: Sequence[Shift]) -> bool:
    """Whether every state but the last is left by a shift that goes forward."""
    not_last = any_of(axis.variable != axis.last for axis in layout)
    forward = [shift for shift in shifts if goes_forward(shift, layout)]
    return never(not_last & all_of(~shift.condition for shift in forward))


def _first_reaches_all(layout: Layout, shifts: Sequence[Shift]) -> bool:
    """Whether every state but the first is entered by a shift that goes forward."""
    not_first = any_of(axis.variable != axis.first for axis in layout)
    forward = [shift for shift in shifts if goes_forward(shift, layout)]
    return never(not_first & all_of(~shift.arrival for shift in forward))


def _layouts(variables: Sequence[Variable], shifts: Sequence[Shift]) -> Iterator[Layout]:
    """The few orders in which a proof is tried."""
    along_flow, _ = flow_layout(variables, shifts)
    for layout in (declared(variables), declared(reversed(variables)), along_flow):
        yield layout
        yield mirrored(layout)


def _roots(variables: Sequence[Variable], shifts: Sequence[Shift]) -> Iterator[State]:
    """Corners from which all states can be reached."""
    for layout in _layouts(variables, shifts):
        if _first_reaches_all(layout, shifts):
            corner = {axis.variable: axis.first for axis in layout}
            yield tuple(corner[variable] for variable in variables)


def _sinks(variables: Sequence[Variable], shifts: Sequence[Shift]) -> Iterator[State]:
    """Corners that all states reach."""
    for layout in _layouts(variables, shifts):
        if all_reach_last(layout, shifts):
            corner = {axis.variable: axis.last for axis in layout}
            yield tuple(corner[variable] for variable in variables)


def _leads(variables: Sequence[Variable], shifts: Sequence[Shift], start: State, goal: State) -> bool:
    """Whether a path is found, by a search that takes the state nearest to the goal first."""
    operations = sum(1 for _ in walk(*(shift.rest for shift in shifts)))
    operations += len(shifts) * len(variables) // _VARIABLES_PER_OPERATION
    most_visits = min(_LONGEST_WALK, _MOST_OPERATIONS // max(operations, 1))

    seen = {start}
    frontier = [(0, start)]
    for _ in range(most_visits):
        if goal in seen or not frontier:
            break
        _, state = heapq.heappop(frontier)
        for target in _strides(dict(zip(variables, state)), shifts):
            if target in seen:
                continue
            seen.add(target)
            distance = sum(abs(value - wanted) for value, wanted in zip(target, goal))
            heapq.heappush(frontier, (distance, target))
    return goal in seen


def _strides(values: dict[Variable, int], shifts: Sequence[Shift]) -> Iterator[State]:
    """The states that one shift leads to, taken once, and taken as often as its region allows."""
    for shift in shifts:
        if not all(low <= values[variable] <= high for variable, (low, high) in shift.region.items()):
            continue
        if shift.rest is TRUE:
            repetitions = {1, _most_repetitions(shift, values)}
        elif evaluate(shift.rest, values):
            repetitions = {1}
        else:
            continue
        for times in repetitions:
            yield tuple(value + times * shift.delta.get(variable, 0) for variable, value in values.items())


def _most_repetitions(shift: Shift, values: dict[Variable, int]) -> int:
    """How often in a row the shift starts within its region."""
    further = []
    for variable, step in shift.delta.items():
        low, high = shift.region[variable]
        border = high if step > 0 else low
        further.append((border - values[variable]) // step)
    return int(min(further)) + 1
