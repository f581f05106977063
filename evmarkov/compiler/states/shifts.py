"""Moves as shifts by a constant vector, the form that box storage needs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.compiler.algebra import conjuncts, simplify, tighten

#  Shift
from evmarkov.compiler.table import Move, Table
from evmarkov.language.evaluation import evaluate, evaluate_all
from evmarkov.language.expressions import FALSE, Expression, Variable, all_of, substitute, variables_in

MAX_SHIFTS_PER_MOVE = 16  # a reset of a long variable has one for each value, and no kernel repays that
_LARGEST_GRID = 1 << 20  # combinations of values on which a formula is tried: a few milliseconds and megabytes
_PLAIN_DEPTH = 2  # a formula as shallow as `x < 5` is a range already

Region = Mapping[Variable, tuple[float, float]]  # the least and the greatest value of some variables


@attrs.frozen(eq=False)
class Shift:
    """From the states within `region` that meet `rest`, move number `move` adds `delta`."""

    move: int
    delta: Mapping[Variable, int]
    region: Region
    rest: Expression

    @property
    def condition(self) -> Expression:
        """The condition that this shift leaves the state."""
        return _inside(self.region) & self.rest

    def at_source(self, formula: Expression) -> Expression:
        """A formula in the state that this shift comes from, written in the state where it arrives."""
        return substitute(formula, {variable: variable - step for variable, step in self.delta.items()})

    def arrival_region(self) -> dict[Variable, tuple[float, float]]:
        """The region, moved by `delta`."""
        moved = {}
        for variable, (low, high) in self.region.items():
            step = self.delta.get(variable, 0)
            moved[variable] = (low + step, high + step)
        return moved

    @property
    def arrival(self) -> Expression:
        """The condition that this shift leads to the state."""
        return _inside(self.arrival_region()) & self.at_source(self.rest)


class _Case(NamedTuple):
    """One change that a move can make, and where it makes it."""

    delta: dict[Variable, int]
    condition: Expression


def within(variable: Variable, low: float, high: float) -> Expression:
    """low <= variable <= high, without the sides that its own range implies."""
    sides = []
    if low > variable.low:
        sides.append(variable >= low)
    if high < variable.high:
        sides.append(variable <= high)
    return all_of(sides)


def _inside(region: Region) -> Expression:
    return all_of(within(variable, low, high) for variable, (low, high) in region.items())


def as_shifts(table: Table) -> tuple[Shift, ...] | None:
    """All moves but self-loops as shifts, or None if some move changes the state in too many ways."""
    shifts = []
    for number, move in enumerate(table.moves):
        cases = _cases(move)
        if cases is None:
            return None
        for delta, condition in cases:
            sources = _staying_in_range(delta)
            if not delta or any(low > high for low, high in sources.values()):
                continue
            region, rest = tighten(_as_ranges(condition), sources)
            if rest is not FALSE:
                shifts.append(Shift(number, delta, region, rest))
    return tuple(shifts)


def _staying_in_range(delta: Mapping[Variable, int]) -> dict[Variable, tuple[float, float]]:
    """The region from which this change leads to a state of the box."""
    region: dict[Variable, tuple[float, float]] = {}
    for variable, step in delta.items():
        region[variable] = (variable.low - min(step, 0), variable.high - max(step, 0))
    return region


def _cases(move: Move) -> list[_Case] | None:
    """None if they are too many, or if the move holds a Python function that no kernel can call."""
    if "call" in move.guard.uses | move.rate.uses:
        return None
    bounds, _ = tighten(move.guard, {})
    changes = {variable: simplify(value - variable, bounds) for variable, value in move.update.items()}
    varying = {variable: change for variable, change in changes.items() if change.op != "const"}
    combinations = _combinations(list(varying.values()), bounds)
    if combinations is None or len(combinations) > MAX_SHIFTS_PER_MOVE:
        return None

    cases = []
    for combination in combinations:
        steps = {variable: change.value for variable, change in changes.items()}
        steps.update(zip(varying, combination))
        delta = {variable: int(step) for variable, step in steps.items() if step}
        equations = [change == step for change, step in zip(varying.values(), combination)]
        cases.append(_Case(delta, move.guard & all_of(equations)))
    return cases


def _combinations(changes: Sequence[Expression], bounds: Region) -> list[list[float]] | None:
    """The whole values that some formulas take together within these bounds, or None if that is too dear to find."""
    if not changes:
        return [[]]
    ranges = {variable: bounds.get(variable, variable.bounds) for variable in variables_in(*changes)}
    if any("call" in change.uses for change in changes) or not _is_small(ranges):
        return None
    axes = [np.arange(low, high + 1) for low, high in ranges.values()]
    grid = dict(zip(ranges, np.meshgrid(*axes, indexing="ij")))
    rows = np.column_stack([column.ravel() for column in evaluate_all(changes, grid)])
    # Any other value is a fault of the model, if its state can be reached. That is looked for elsewhere.
    whole = np.isfinite(rows) & (rows == np.floor(rows))
    return np.unique(rows[whole.all(axis=1)], axis=0).tolist()


def _is_small(ranges: Region) -> bool:
    return len(ranges) > 0 and math.prod(high - low + 1 for low, high in ranges.values()) <= _LARGEST_GRID


def _as_ranges(condition: Expression) -> Expression:
    """Replace each part that reads one variable, and holds on one run of its values, by that run."""
    parts = []
    for part in conjuncts(condition):
        parts.append(_as_range(part))
        if parts[-1] is FALSE:
            return FALSE
    return all_of(parts)


def _as_range(part: Expression) -> Expression:
    variables = variables_in(part)
    if len(variables) != 1 or part.depth <= _PLAIN_DEPTH:
        return part
    (variable,) = variables
    if not _is_small({variable: variable.bounds}):
        return part
    values = np.arange(variable.low, variable.high + 1)
    holding = values[evaluate(part, {variable: values})]
    if holding.size == 0:
        return FALSE
    has_gaps = holding[-1] - holding[0] >= holding.size
    if has_gaps:
        return part
    return within(variable, int(holding[0]), int(holding[-1]))


def live_shifts(shifts: Sequence[Shift], rates: Sequence[Expression]) -> list[Shift]:
    """The shifts, each only where its rate is positive. `rates` has one entry for each move."""
    live = []
    for shift in shifts:
        positive = simplify(rates[shift.move] > 0, shift.region)
        rest = shift.rest & positive
        if rest is not FALSE:
            live.append(attrs.evolve(shift, rest=rest))
    return live
