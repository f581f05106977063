"""Find a state that meets a condition, or show that there is none, without visiting the states.

The method is branch and bound on intervals. A part of the box is narrowed by what the condition says about single
variables. If the condition is then neither true nor false throughout, the part is cut in two along one variable.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

from evmarkov.compiler.algebra import tighten
from evmarkov.compiler.linear import Bounds, as_range
from evmarkov.language.expressions import FALSE, TRUE, Expression, Variable, variables_in, walk

# How many parts of the box one search looks at. A choice: with more, a hopeless search takes longer, and with fewer,
# callers more often fall back on visiting the states.
_MOST_PARTS = 400

# An unbounded range has no middle. It is cut |low| above its lower end, so that the cuts grow geometrically, and at
# least this far, so that they get going from 0.
_LEAST_UNBOUNDED_STEP = 8


class Undecided(Exception):
    """The search gave up."""


class _NoState(enum.Enum):
    """Why a search returns no state. Giving up is a value here, since a cache does not keep exceptions."""

    IMPOSSIBLE = enum.auto()
    UNDECIDED = enum.auto()


class _Cut(NamedTuple):
    """The division of a range into variable <= last and variable > last."""

    variable: Variable
    last: float


def find_state(condition: Expression) -> Mapping[Variable, int] | None:
    """Values within the variables' ranges that meet the condition, or None if there are none.

    A variable that is left out may take its lowest value. Raises Undecided where the search takes too long, and for a
    condition that holds a parameter or an untraced Python function.
    """
    result = _search(condition)
    if result is _NoState.UNDECIDED:
        raise Undecided
    if result is _NoState.IMPOSSIBLE:
        return None
    return result


def never(condition: Expression) -> bool:
    """True if the condition is proven false throughout the variables' ranges. False proves nothing."""
    return _search(condition) is _NoState.IMPOSSIBLE


@functools.lru_cache(maxsize=4096)
def _search(condition: Expression) -> Mapping[Variable, int] | _NoState:
    """Search depth first, and the lower side of each cut first."""
    if "call" in condition.uses or "param" in condition.uses:
        return _NoState.UNDECIDED

    pending: list[tuple[Expression, Bounds]] = [(condition, {})]
    for _ in range(_MOST_PARTS):
        if not pending:
            return _NoState.IMPOSSIBLE
        rest, wider_bounds = pending.pop()
        bounds, rest = tighten(rest, wider_bounds)
        if rest is TRUE:
            return {variable: int(low) for variable, (low, _) in bounds.items()}
        if rest is FALSE:
            continue
        if not variables_in(rest):  # a constant without a value, such as 1 / 0 > 2
            return _NoState.UNDECIDED

        cut = _cut_at_comparison(rest, bounds)
        if cut is None:
            cut = _cut_widest_range(rest, bounds)
        low, high = bounds.get(cut.variable, cut.variable.bounds)
        pending.append((rest, bounds | {cut.variable: (cut.last + 1, high)}))
        pending.append((rest, bounds | {cut.variable: (low, cut.last)}))
    return _NoState.UNDECIDED


def _cut_at_comparison(condition: Expression, bounds: Bounds) -> _Cut | None:
    """A cut where a comparison of one variable with a constant changes its value, if the condition has one."""
    for part in walk(condition):
        allowed = as_range(part, bounds)
        if allowed is None or allowed.low > allowed.high:
            continue
        variable = allowed.variable
        low, high = bounds.get(variable, variable.bounds)
        if low < allowed.low:
            return _Cut(variable, allowed.low - 1)
        if allowed.high < high:
            return _Cut(variable, allowed.high)
    return None


def _cut_widest_range(condition: Expression, bounds: Bounds) -> _Cut:
    def width(variable: Variable) -> float:
        low, high = bounds.get(variable, variable.bounds)
        return high - low

    variable = max(variables_in(condition), key=width)
    low, high = bounds.get(variable, variable.bounds)
    if high == math.inf:
        return _Cut(variable, low + max(abs(low), _LEAST_UNBOUNDED_STEP))
    return _Cut(variable, (low + high) // 2)
