"""The levels at which the formulas of a model's moves change their form."""

from __future__ import annotations

import itertools
import math

from evmarkov.analyses.shared.unbounded.levels import first_level
from evmarkov.compiler.algebra import bind, range_within, simplify
from evmarkov.compiler.table import State, Table
from evmarkov.language.expressions import Expression, Variable, substitute, variables_in, walk
from evmarkov.language.operations import COMPARISONS


def thresholds(table: Table, near: State) -> dict[Variable, int]:
    """For each unbounded variable, its highest threshold, with the other unbounded ones as in this state."""
    formulas = [formula for move in table.moves for formula in (move.guard, move.rate, *move.update.values())]
    conditions: list[Expression] = []
    for part in walk(*(bind(formula, table.values) for formula in formulas)):
        if part.op in COMPARISONS:
            conditions.append(part)
        elif part.op in ("min", "max"):
            conditions += [a < b for a, b in itertools.combinations(part.args, 2)]
        elif part.op == "abs":
            conditions.append(part.args[0] < 0)

    values = {variable: value for variable, value in zip(table.variables, near) if variable.high == math.inf}
    highest = {variable: variable.low for variable in values}
    for condition in dict.fromkeys(conditions):
        for variable in values.keys() & set(variables_in(condition)):
            others = {other: value for other, value in values.items() if other is not variable}
            level = _settled_from(simplify(substitute(condition, others)), variable)
            highest[variable] = max(highest[variable], level)
    return highest


def _settled_from(condition: Expression, variable: Variable) -> int:
    """The level from which a condition no longer changes, or the lowest if intervals show none."""

    def is_constant_from(level: int) -> bool:
        low, high = range_within(condition, {variable: (level, math.inf)})
        return low == high

    level = first_level(is_constant_from, variable.low)
    return variable.low if level is None else level
