"""Find a state that meets a condition, or show that there is none, without visiting the states."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

from evmarkov.compiler.algebra import Bounds, as_range, tighten
from evmarkov.language.expressions import FALSE, TRUE, Expression, Variable, variables_in, walk

_BUDGET = 400


class Undecided(Exception):
    """The search gave up."""


@functools.lru_cache(maxsize=4096)
def _search(condition: Expression) -> Mapping[Variable, int] | type[Undecided] | None:
    """Branch and bound: tighten the bounds by the condition, then split the range of one variable."""
    if condition.uses & {"call", "param"}:
        return Undecided
    pending: list[tuple[Expression, Bounds]] = [(condition, {})]
    for _ in range(_BUDGET):
        if not pending:
            return None
        bounds, rest = tighten(*pending.pop())
        if rest is TRUE:
            return {variable: int(low) for variable, (low, _) in bounds.items()}
        if rest is not FALSE:
            if not variables_in(rest):
                return Undecided
            variable, cut = _cut(rest, bounds)
            low, high = bounds.get(variable, variable.bounds)
            pending += [(rest, {**bounds, variable: half}) for half in ((cut + 1, high), (low, cut))]
    return Undecided


def _cut(condition: Expression, bounds: Bounds) -> tuple[Variable, float]:
    """Where to split: at a threshold that the condition names, or else in the middle of the widest range."""
    for part in walk(condition):
        if found := as_range(part, bounds):
            variable, first, last = found
            low, high = bounds.get(variable, variable.bounds)
            if first <= last and (low < first or last < high):
                return variable, first - 1 if low < first else last
    ranges = {v: bounds.get(v, v.bounds) for v in variables_in(condition)}
    variable = max(ranges, key=lambda v: ranges[v][1] - ranges[v][0])
    low, high = ranges[variable]
    return variable, low + max(abs(low), 8) if high == math.inf else (low + high) // 2


def find_state(condition: Expression) -> Mapping[Variable, int] | None:
    """Values within the variables' ranges that meet the condition; one that is left out may take its lowest.

    Raises Undecided where that takes too long.
    """
    found = _search(condition)
    if isinstance(found, type):
        raise Undecided
    return found


def never(condition: Expression) -> bool:
    """True if the condition is proven false throughout the variables' ranges."""
    return _search(condition) is None
